"""The demo: the town of Hilltown, with its broker, daemon and page. Start with `run.py`."""
