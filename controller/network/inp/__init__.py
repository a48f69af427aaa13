"""EPANET input files. Start with `reader.py`."""
