"""The checks of `pumphouse check`: on the model and the site file, and on the live signals."""
