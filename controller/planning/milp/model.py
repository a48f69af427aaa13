"""Puts the MILP together."""

from typing import Any

import pyomo.environ as pyo

from controller.planning.discretization import Layout
from controller.planning.milp import pump_constraints, tank_constraints
from controller.planning.milp.builder import Builder
from controller.planning.surrogate.coefficients import Response
from controller.planning.surrogate.snapshots import Effects


def build(layout: Layout, effects: Effects, response: Response, repeating: bool = False) -> Any:
    """With `repeating`, the start levels are free and the end levels equal them: the cheapest repeating day."""
    b, problem = Builder(layout, effects, response), layout.problem
    families = [
        pump_constraints.combinations,
        tank_constraints.tank_balance,
        tank_constraints.full_tanks,
        tank_constraints.tank_limits,
        tank_constraints.min_pressure,
    ]
    families += [tank_constraints.suction, pump_constraints.exclusive, pump_constraints.power_limits]
    if not repeating or problem.meters or problem.exclusive:
        families.append(pump_constraints.switching)
    if repeating:
        families.append(tank_constraints.repeating_day)
    else:
        families += [
            tank_constraints.tank_start,
            tank_constraints.tank_end,
            tank_constraints.tank_turnover,
            tank_constraints.source_allowance,
        ]
        families += [pump_constraints.max_starts, pump_constraints.run_and_rest, pump_constraints.steadiness]
    for family in families:
        family(b)
    energy = [hours * b.effect(t, response.steps[t].tariff) for t, hours in enumerate(b.hours)]
    b.model.cost = pyo.Expression(expr=pyo.quicksum([*energy, *b.costs]))
    b.model.objective = pyo.Objective(expr=b.model.cost + pyo.quicksum(b.penalties) - b.judge.loss_costs.unavoidable)
    return b.model
