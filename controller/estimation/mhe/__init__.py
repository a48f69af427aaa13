"""Moving-horizon estimation (MHE). Start with `moving_horizon.py`."""
