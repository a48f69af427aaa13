"""The scheduling MILP in Pyomo. docs/planner.md gives each equation under the same name.

A *rung* is one place in a unit of identical pumps: rung j runs when at least j of them do. It is on or off at each
edge between steps, and so switches at most once in a step, at any minute.
"""
