"""Demand forecasts, tariffs and time-series files."""
