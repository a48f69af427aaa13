"""The command line. `main.py` is the entry point, `commands/` has one module for each command."""
