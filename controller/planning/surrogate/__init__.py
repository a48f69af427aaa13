"""Affine models of the hydraulics, fitted to steady-state EPANET solves. Start with `snapshots.py`."""
