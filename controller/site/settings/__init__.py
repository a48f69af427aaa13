"""The definition of every key in a site file. Start with `root.py`."""
