"""Fault detection: tests of each instrument and outside input against evidence that it cannot change.

Start with `tank.py`, which combines the tests of one tank's level. Nothing here uses what the estimator has learnt.
"""
