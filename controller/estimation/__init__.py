"""State estimation and demand forecasting for the planner. Start with `estimator.py`.

`mhe/` estimates levels, demand and pump wear from recent readings. `demand/` forecasts each zone's demand.
"""
