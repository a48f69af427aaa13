"""Builds one formulation, solves it, and reads the answer."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo

from controller.formulations.balance import level_m
from controller.formulations.model import build_model
from controller.formulations.solvers import Outcome, solve
from controller.formulations.system import System
from controller.network.schedule import Schedule
from controller.network.series import Floats, Series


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


def attempt(system: System, solver: str, gap: float, deadline: float) -> Attempt:
    model = build_model(system)
    # A pump's state only repeats its duty's binary.
    binaries = sum(not v.fixed and v.is_binary() for v in model.component_data_objects(pyo.Var)) - len(model.on)
    outcome = solve(model, solver, gap, deadline)
    return Attempt(outcome, binaries, None if outcome.objective is None else _read(model, system))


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
