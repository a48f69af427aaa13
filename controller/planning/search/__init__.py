"""The local search, and the heuristics that give it new schedules. Start with `local_search.py`."""
