"""The demand forecast for each zone, and its error band. Start with `forecast.py`."""
