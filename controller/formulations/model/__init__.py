"""The formulations' variables and constraints in Pyomo. Start with `build.py`."""
