"""Reads time series from CSV and Excel files as people save them. Start with `table.py`."""
