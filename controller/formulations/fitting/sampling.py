"""Operating points from EPANET. Every coefficient, flow range and big-M comes from these."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import cycle, pairwise, product

import numpy as np
from numpy.typing import NDArray

from controller.errors import InputError
from controller.formulations.fitting.stations import Pumps
from controller.network.conditions import pattern_grid_s
from controller.network.series import Floats, StepSeries
from controller.network.toolkit.steady_state import FullStateSolver, HydraulicState
from controller.planning.problem import Problem

_MOST_PUMPS_ENUMERATED = 6
_MOST_TANKS_ENUMERATED = 3
_CASES_AT_OTHER_TIMES = 4
_FILLS = (0.001, 0.999)  # short of the limits, at which EPANET shuts a tank's pipes
_CUT_OFF_M = -1000.0  # EPANET gives a customer with no supply a head far below this


@dataclass(frozen=True)
class Samples:
    """Each array has one value for each operating point."""

    flow_lps: Mapping[str, Floats]
    head_m: Mapping[str, Floats]
    power_kw: Mapping[str, Floats]
    is_on: Mapping[str, NDArray[np.bool_]]
    demand_lps: Mapping[str, StepSeries]
    reservoir_head_m: Mapping[str, StepSeries]


def sample(problem: Problem, stations: list[list[Pumps]]) -> Samples:
    """Every case at the least, median and greatest demand, and a few at each other time."""
    network = problem.network
    grid_s = pattern_grid_s(network, problem.conditions.clock, problem.horizon_s)
    times_s = [max(int(time_s), 0) for time_s in grid_s if time_s < problem.horizon_s]
    cases = list(product(_levels(problem), _settings(problem, stations)))
    with FullStateSolver(network, problem.conditions, problem.links) as survey:
        timed = [survey.state(time_s, *cases[0]) for time_s in times_s]
        order = np.argsort([state.demand_lps.sum() for state in timed], kind="stable")
        key_times_s = {times_s[order[rank]] for rank in (0, len(order) // 2, -1)}
        turns = cycle(np.random.default_rng(0).permutation(len(cases)))
        points: list[tuple[list[float], HydraulicState]] = []
        for time_s in times_s:
            chosen = cases if time_s in key_times_s else [cases[next(turns)] for _ in range(_CASES_AT_OTHER_TIMES)]
            points += [(settings, survey.state(time_s, levels, settings)) for levels, settings in chosen]
        nodes = survey.nodes
    points = [(settings, state) for settings, state in points if state.solved and state.head_m.min() > _CUT_OFF_M]
    if not points:
        raise InputError(f"{network.name}: EPANET cannot supply every customer with any pumps running. Run `check`.")
    scheduled = dict(zip(problem.links, np.array([settings for settings, _ in points]).T > 0, strict=True))
    return Samples(
        flow_lps=_columns(list(network.links), [state.flow_lps for _, state in points]),
        head_m=_columns(nodes, [state.head_m for _, state in points]),
        power_kw=_columns(list(network.pumps), [state.power_kw for _, state in points]),
        is_on={name: scheduled.get(name, np.full(len(points), stays_on(problem, name))) for name in network.pumps},
        demand_lps=_series(list(network.junctions), times_s, [state.demand_lps for state in timed]),
        reservoir_head_m={
            name: series
            for name, series in _series(nodes, times_s, [state.head_m for state in timed]).items()
            if name in network.reservoirs
        },
    )


def stays_on(problem: Problem, pump: str) -> bool:
    """The state of a pump that is not scheduled."""
    return problem.conditions.link_open.get(pump, problem.network.pumps[pump].initially_open)


def _columns(names: list[str], rows: list[Floats]) -> dict[str, Floats]:
    return dict(zip(names, np.array(rows).T, strict=True))


def _series(names: list[str], times_s: list[int], rows: list[Floats]) -> dict[str, StepSeries]:
    return {name: StepSeries.of(zip(times_s, values, strict=True)) for name, values in _columns(names, rows).items()}


def _corners(count: int, most_enumerated: int) -> list[tuple[int, ...]]:
    """Every corner of a cube; for a large one, its two extremes and a seeded draw."""
    if count <= most_enumerated:
        return list(product((0, 1), repeat=count))
    drawn = np.random.default_rng(0).integers(2, size=(2**most_enumerated, count))
    return [(0,) * count, (1,) * count, *map(tuple, drawn.tolist())]


def _levels(problem: Problem) -> list[list[float]]:
    tanks = list(problem.network.tanks.values())
    fills = [[_FILLS[side] for side in corner] for corner in _corners(len(tanks), _MOST_TANKS_ENUMERATED)]
    fills += [[(low + high) / 2] * len(tanks) for low, high in pairwise(np.linspace(*_FILLS, 4))]
    return [[tank.min_m + fill * tank.range_m for tank, fill in zip(tanks, row, strict=True)] for row in fills]


def _settings(problem: Problem, stations: list[list[Pumps]]) -> list[list[float]]:
    names = list(problem.links)
    corners = _corners(len(names), _MOST_PUMPS_ENUMERATED)
    for station in stations:
        members = {name for pumps in station for name in pumps}
        for pumps, others in product([(), *station], (0, 1)):
            corners.append(tuple(int(name in pumps) if name in members else others for name in names))
    return [[float(setting) for setting in corner] for corner in dict.fromkeys(corners)]
