"""Puts the MILP together."""

from typing import Any

import pyomo.environ as pyo

from controller.planning.effects import Effects
from controller.planning.layout import Layout
from controller.planning.milp import links, water
from controller.planning.milp.builder import Builder
from controller.planning.response import Response


def build(layout: Layout, effects: Effects, response: Response, repeating: bool = False) -> Any:
    """With `repeating`, the start levels are free and the end levels equal them: the cheapest repeating day."""
    b, problem = Builder(layout, effects, response), layout.problem
    families = [links.combinations, water.tank_balance, water.full_tanks, water.tank_limits, water.min_pressure]
    families += [water.suction, links.exclusive, links.power_limits]
    if not repeating or problem.meters or problem.exclusive:
        families.append(links.switching)
    if repeating:
        families.append(water.repeating_day)
    else:
        families += [water.tank_start, water.tank_end, water.tank_turnover, water.source_allowance]
        families += [links.max_starts, links.run_and_rest, links.steadiness]
    for family in families:
        family(b)
    energy = [hours * b.effect(t, response.steps[t].tariff) for t, hours in enumerate(b.hours)]
    b.model.cost = pyo.Expression(expr=pyo.quicksum([*energy, *b.costs]))
    b.model.objective = pyo.Objective(expr=b.model.cost + pyo.quicksum(b.penalties) - b.judge.loss_costs.unavoidable)
    return b.model
