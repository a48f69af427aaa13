"""Demand forecasts, price files and other time-series files. It does not depend on the controller.

Start with `demand/model.py` for the forecast, and `readers/table.py` for files.
"""
