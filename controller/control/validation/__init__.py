"""Fault detection: tests of each instrument and external input against evidence that it cannot change.

Start with `tank_monitor.py` for levels, and `link_tracking.py` for pumps.
"""
