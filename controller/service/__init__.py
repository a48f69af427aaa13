"""The daemon: it connects the controller to MQTT, timers, the solver's process and the database.

Start with `ControlLoop.step` in `control_loop.py`, and then `planning_loop.py`. `daemon.py` starts and stops them.
"""
