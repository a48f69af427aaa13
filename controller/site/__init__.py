"""The site file: its settings, and their checks against the network. Start with `model.py`, then `loader.py`."""
