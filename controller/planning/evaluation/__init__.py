"""The cost and the violations of a schedule, from its EPANET replay. Start with `objective.py`."""
