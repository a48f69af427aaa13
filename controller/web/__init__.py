"""The operator's page, the HTTP routes, the metrics and the HTML reports. Start with `app.py`."""
