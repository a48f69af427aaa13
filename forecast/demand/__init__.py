"""The demand forecast: exponential smoothing, corrected by a regression. Start with `model.py`."""
