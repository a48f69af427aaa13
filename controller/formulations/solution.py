"""Builds one formulation, solves it, and reads the answer."""

import time
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo

from controller.formulations.balance import level_m
from controller.formulations.model import build_model
from controller.formulations.solvers import Outcome, Status, solve
from controller.formulations.system import System
from controller.network.schedule import Schedule
from controller.network.series import Floats, Series

_ANY_GAP = 0.5
_COMPLETION_SHARE = 0.3  # of the time left


@dataclass(frozen=True)
class Solution:
    """The model's own view of its schedule."""

    schedule: Schedule
    energy_cost: float
    levels_m: Mapping[str, tuple[float, ...]]  # at the steps' edges
    flow_lps: Floats  # a row for each step, and a column for each of `Network.links`


@dataclass(frozen=True)
class Attempt:
    outcome: Outcome
    binaries: int
    solution: Solution | None


def attempt(system: System, solver: str, gap: float, deadline: float, first: Schedule | None = None) -> Attempt:
    """`first` is a schedule to start from, should the model accept it."""
    model = build_model(system)
    # A pump's state only repeats its duty's binary.
    binaries = sum(not v.fixed and v.is_binary() for v in model.component_data_objects(pyo.Var)) - len(model.on)
    first_objective = _complete(model, system, first, solver, deadline) if first else None
    first_solution = None if first_objective is None else _read(model, system)
    outcome = solve(model, solver, gap, deadline)
    if first_objective is not None and (outcome.objective is None or outcome.objective > first_objective):
        # Not every solver takes a start.
        status: Status = "gap reached" if outcome.status == "gap reached" else "time limit"
        return Attempt(Outcome(status, first_objective, outcome.bound), binaries, first_solution)
    return Attempt(outcome, binaries, None if outcome.objective is None else _read(model, system))


def _complete(model: Any, system: System, schedule: Schedule, solver: str, deadline: float) -> float | None:
    """Finds flows and heads for a given schedule, and gives its objective."""
    counted = system.ranked if system.variant.grouping != "none" else [(pump,) for pump in schedule]
    for group in (group for group in counted if group[0] in schedule):
        for step in system.steps:
            running = sum(schedule[pump].at(system.edges_s[step]) > 0 for pump in group)
            for rank, pump in enumerate(group):
                model.on[pump, step].bounds = (int(rank < running),) * 2
    now = time.monotonic()
    outcome = solve(model, solver, _ANY_GAP, now + _COMPLETION_SHARE * (deadline - now))
    for on in model.on.values():
        on.bounds = (0, 1)
    return outcome.objective


def _read(model: Any, system: System) -> Solution:
    network, steps = system.problem.network, system.steps
    return Solution(
        schedule={
            pump: Series.of((system.edges_s[step], round(model.on[pump, step].value)) for step in steps)
            for pump in system.problem.links
        },
        energy_cost=float(pyo.value(model.energy_cost)),
        levels_m={
            tank: tuple(pyo.value(level_m(model, system, tank, edge)) for edge in range(len(system.edges_s)))
            for tank in network.tanks
        },
        flow_lps=np.array(
            [[model.flow[link, k].value if (link, k) in model.flow else 0.0 for link in network.links] for k in steps]
        ),
    )
