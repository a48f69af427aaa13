"""Alarms. `registry.py` lists their kinds, and `conditions.py` says when each is active."""
