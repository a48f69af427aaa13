"""Fits each pipe and pump to operating points from EPANET. Start with `parameters.py`."""
