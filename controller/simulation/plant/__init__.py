"""The plant: EPANET, its PLCs and its instruments. Start with `plant.py`."""
