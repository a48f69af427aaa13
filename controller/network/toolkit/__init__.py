"""Wrappers of the EPANET toolkit, in layers. Start with `session.py`.

`Project` is an open file, and `HydraulicSession` is a project set up for one run. The steady-state solvers and the
extended-period simulators are sessions.
"""
