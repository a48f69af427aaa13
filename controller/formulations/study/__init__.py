"""Compares formulations with each other and with EPANET. Start with `run.py`."""
