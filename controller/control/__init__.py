"""The fast loop: readings, orders and the time go in, and commands and alarms come out. It does no I/O.

Start with `Controller.step` in `core.py`. `validation/` checks the readings, `dispatch/` chooses each link's setpoint,
`alarms/` raises alarms, and `replan/` asks the slow loop for a new plan.
"""
