"""The control cycle and all that it drives."""
