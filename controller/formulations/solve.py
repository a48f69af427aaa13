"""Builds one formulation, solves it, and reads the answer."""

import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo

from controller.formulations.fitting.parameters import ModelParameters
from controller.formulations.model.balance import level_m
from controller.formulations.model.build import build_model
from controller.formulations.solvers import SolverResult, Status, solve
from controller.formulations.warm_start import FirstSchedule
from controller.network.schedule import Schedule
from controller.network.series import Floats, StepSeries
from controller.network.toolkit.extended_period import ExtendedPeriodSimulator
from controller.network.toolkit.steady_state import FullStateSolver
from controller.planning.problem import Problem

_ANY_GAP = 0.9
_DOUBT = 0.05  # of a pipe's flow range
_COMPLETION_SHARE = 0.5  # of the time left


@dataclass(frozen=True)
class FormulationSolution:
    """The model's own view of its schedule."""

    schedule: Schedule
    energy_cost: float
    levels_m: Mapping[str, tuple[float, ...]]  # at the steps' edges
    flow_lps: Floats  # a row for each step, and a column for each of `Network.links`


@dataclass(frozen=True)
class Attempt:
    """The result of one solve, with its solution if it found one."""

    result: SolverResult
    binaries: int
    solution: FormulationSolution | None


def attempt(
    system: ModelParameters, solver: str, gap: float, deadline: float, first: FirstSchedule | None = None
) -> Attempt:
    """Builds and solves the model. `first` is a warm start, used if the model accepts it."""
    model = build_model(system)
    # A pump's state only repeats its duty's binary.
    binaries = sum(not v.fixed and v.is_binary() for v in model.component_data_objects(pyo.Var)) - len(model.on)
    first_objective = _complete(model, system, first, solver, deadline) if first else None
    first_solution = None if first_objective is None else _read(model, system)
    result = solve(model, solver, gap, deadline)
    if first_objective is not None and (result.objective is None or result.objective > first_objective):
        # Not every solver takes a start.
        status: Status = "gap reached" if result.status == "gap reached" else "time limit"
        return Attempt(SolverResult(status, first_objective, result.bound), binaries, first_solution)
    return Attempt(result, binaries, None if result.objective is None else _read(model, system))


def _complete(model: Any, system: ModelParameters, first: FirstSchedule, solver: str, deadline: float) -> float | None:
    """Finds the model's flows and heads for a given schedule, near EPANET's if it can, and gives the objective."""
    now, schedule = time.monotonic(), _in_rank(system, first.schedule)
    deadline = now + _COMPLETION_SHARE * (deadline - now)
    states = [(model.on[pump, k], schedule[pump].at(system.edges_s[k])) for pump in schedule for k in system.steps]
    flows_lps = replayed_flows_lps(first.problem, schedule, system.edges_s)
    for held in ([*states, *_far_pieces(model, system, flows_lps)], states):
        for binary, value in held:
            binary.bounds = value, value
        result = solve(model, solver, _ANY_GAP, deadline)
        for binary, _ in held:
            binary.bounds = 0, 1
        if result.status != "infeasible":
            break
    return result.objective


def _in_rank(system: ModelParameters, schedule: Schedule) -> Schedule:
    """The same numbers of identical pumps, on the model's steps and with the leaders running."""
    ordered: dict[str, StepSeries] = {}
    for group in (group for group in system.ranked if group[0] in schedule):
        running = sum(schedule[pump].means(system.edges_s) for pump in group)
        counts = list(zip(system.edges_s, np.round(running).tolist(), strict=False))
        ordered |= {pump: StepSeries.of((time_s, rank < n) for time_s, n in counts) for rank, pump in enumerate(group)}
    return ordered


def _far_pieces(model: Any, system: ModelParameters, flows_lps: Floats) -> Iterator[tuple[Any, float]]:
    """The pipes' binaries that these flows leave in no doubt, with their values."""
    by_link = dict(zip(system.problem.network.links, flows_lps.T, strict=True))
    for name, pipe in system.conduits.items():
        doubt_lps = _DOUBT * (pipe.flow_lps[1] - pipe.flow_lps[0])
        for step, flow_lps in enumerate(by_link[name]):
            if pipe.curve and abs(flow_lps) > doubt_lps and not model.forward[name, step].fixed:
                yield model.forward[name, step], float(flow_lps > 0)
            for k, piece in enumerate(pipe.pieces if len(pipe.pieces) > 1 else ()):
                if not piece.flow_lps[0] - doubt_lps <= flow_lps <= piece.flow_lps[1] + doubt_lps:
                    yield model.piece[name, k, step], 0.0


def _read(model: Any, system: ModelParameters) -> FormulationSolution:
    network, steps = system.problem.network, system.steps
    return FormulationSolution(
        schedule={
            pump: StepSeries.of((system.edges_s[step], round(model.on[pump, step].value)) for step in steps)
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


def replayed_flows_lps(problem: Problem, schedule: Schedule, edges_s: Sequence[int]) -> Floats:
    """Every link's mean flow in each step. EPANET cuts a step short where a tank fills or empties."""
    with ExtendedPeriodSimulator(problem.network, problem.conditions, problem.links) as simulator:
        trace = simulator.replay(schedule)
    times_s = trace.times_s[:-1].tolist() or [0]
    with FullStateSolver(problem.network, problem.conditions, problem.links) as survey:
        flows = [
            survey.state(time_s, levels_m.tolist(), [schedule[pump].at(time_s) for pump in problem.links]).flow_lps
            for time_s, levels_m in zip(times_s, trace.levels_m, strict=False)
        ]
    return np.column_stack([StepSeries(tuple(times_s), tuple(link)).means(edges_s) for link in np.array(flows).T])
