"""Chooses each link's setpoint, and issues it as a lease. Start with `precedence.py`."""
