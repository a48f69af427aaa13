"""Assembles the MILP from its families of constraints."""

from typing import Any

import pyomo.environ as pyo

from controller.planning.discretization import Discretization
from controller.planning.milp import pump_constraints, tank_constraints
from controller.planning.milp.builder import MilpBuilder
from controller.planning.surrogate.coefficients import AffineModel
from controller.planning.surrogate.snapshots import SnapshotSampler


def build(
    discretization: Discretization, sampler: SnapshotSampler, response: AffineModel, repeating: bool = False
) -> Any:
    """The Pyomo model. With `repeating`, start levels are free and end levels equal them: a periodic day."""
    b, problem = MilpBuilder(discretization, sampler, response), discretization.problem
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
        families += [pump_constraints.max_starts, pump_constraints.run_and_rest, pump_constraints.move_suppression]
    for family in families:
        family(b)
    energy = [hours * b.effect(t, response.steps[t].tariff) for t, hours in enumerate(b.hours)]
    b.model.cost = pyo.Expression(expr=pyo.quicksum([*energy, *b.costs]))
    b.model.objective = pyo.Objective(
        expr=b.model.cost + pyo.quicksum(b.penalties) - b.evaluator.unavoidable_costs.best_case_cost
    )
    return b.model
