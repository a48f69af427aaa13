"""The site file: its settings, and their checks against the network."""
