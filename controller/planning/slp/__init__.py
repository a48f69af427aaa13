"""Sequential linear programming (SLP) on switch times and pump speeds. Start with `trust_region.py`."""
