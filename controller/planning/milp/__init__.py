"""The scheduling MILP in Pyomo. Start with `model.py`; docs/explanation/planner.md has each equation by name.

A *bank* is a set of identical pumps. Its *stage* j runs when at least j of its pumps do: the duty pump, the first
assist, and so on. A stage is on or off at each edge between steps, so it switches at most once in a step, at any
minute.
"""
