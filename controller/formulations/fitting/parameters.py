"""All the numbers of one model: a problem cut into steps, with its components fitted and its heads bounded."""

from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import count

import numpy as np

from controller.formulations.catalogue import Formulation, Variant
from controller.formulations.fitting import stations
from controller.formulations.fitting.components import Conduit, Duty, fit_composite, fit_conduit, fit_single
from controller.formulations.fitting.curves import Range
from controller.formulations.fitting.sampling import Samples, sample
from controller.formulations.fitting.stations import Pumps
from controller.formulations.scope import check_scope, conduits, model_edges_s
from controller.network.model import Link
from controller.planning.evaluation.penalties import objective_prices
from controller.planning.problem import Problem


@dataclass(frozen=True)
class ModelParameters:
    """The parameters of one model: its steps, fitted components and head bounds."""

    problem: Problem
    formulation: Formulation
    variant: Variant
    edges_s: tuple[int, ...]
    conduits: Mapping[str, Conduit]
    duties: tuple[Duty, ...]
    stations: tuple[tuple[int, ...], ...]  # the duties of each, of which (11) allows one at a time
    ranked: tuple[Pumps, ...]  # the groups that (12) orders
    head_m: Mapping[str, Range]  # by node
    # Means over each step.
    demand_lps: Mapping[str, list[float]]
    reservoir_head_m: Mapping[str, list[float]]
    prices: Mapping[str, list[float]]

    @property
    def steps(self) -> range:
        return range(len(self.edges_s) - 1)

    def seconds(self, step: int) -> int:
        return self.edges_s[step + 1] - self.edges_s[step]

    def drop_m(self, link: Link) -> Range:
        """The least and greatest fall in head from a link's start to its end."""
        start, end = self.head_m[link.start], self.head_m[link.end]
        return start[0] - end[1], start[1] - end[0]

    @cached_property
    def links_at(self) -> Mapping[str, list[tuple[str, int]]]:
        """For each node, its links, with 1 for one that ends there and -1 for one that starts there."""
        found: dict[str, list[tuple[str, int]]] = {node: [] for node in self.head_m}
        for link in [*(conduit.link for conduit in self.conduits.values()), *self.problem.network.pumps.values()]:
            found[link.start].append((link.id, -1))
            found[link.end].append((link.id, 1))
        return found


def fit_parameters(problem: Problem, formulation: Formulation, variant: Variant) -> ModelParameters:
    check_scope(problem)
    network, edges_s = problem.network, model_edges_s(problem)
    identical = stations.interchangeable_pumps(problem)
    ranked = stations.ranked(problem, identical)
    composites = stations.composite_stations(problem, ranked)
    samples = sample(problem, composites)
    if variant.grouping == "composite":
        curves = [
            [fit_composite(network, on, set(sets[-1]), samples, formulation) for on in sets] for sets in composites
        ]
    else:
        curves = [[fit_single(network, pump, group, samples, formulation)] for group in identical for pump in group]
    duties, numbers = [[duty for duty in station if duty] for station in curves], count()
    fitted = {link.id: fit_conduit(network, link, samples, formulation) for link in conduits(network)}
    return ModelParameters(
        problem=problem,
        formulation=formulation,
        variant=variant,
        edges_s=tuple(edges_s),
        conduits=fitted,
        duties=tuple(duty for station in duties for duty in station),
        stations=tuple(tuple(next(numbers) for _ in station) for station in duties),
        ranked=tuple(ranked),
        head_m=_head_ranges(problem, fitted, samples),
        demand_lps={name: series.means(edges_s).tolist() for name, series in samples.demand_lps.items()},
        reservoir_head_m={name: series.means(edges_s).tolist() for name, series in samples.reservoir_head_m.items()},
        prices={name: series.means(edges_s).tolist() for name, series in objective_prices(problem).items()},
    )


def _head_ranges(problem: Problem, fitted: Mapping[str, Conduit], samples: Samples) -> dict[str, Range]:
    """Spreads the heads of tanks and reservoirs along the pipes, each of which can lose only so much."""
    network = problem.network
    reach_m = float(np.ptp(list(samples.head_m.values())))  # for junctions that only pumps and check valves lead to
    ranges = {name: (float(head.min()) - reach_m, float(head.max()) + reach_m) for name, head in samples.head_m.items()}
    ranges |= {name: (min(head.values), max(head.values)) for name, head in samples.reservoir_head_m.items()}
    ranges |= {t.id: (t.elevation_m + t.min_m, t.elevation_m + t.max_m) for t in network.tanks.values()}
    rises: dict[str, list[tuple[str, float, float]]] = {name: [] for name in ranges}
    for conduit in fitted.values():
        if not conduit.can_check:
            least, most = conduit.loss_m
            rises[conduit.link.start].append((conduit.link.end, -most, -least))
            rises[conduit.link.end].append((conduit.link.start, least, most))
    waiting = deque([*network.reservoirs, *network.tanks])
    while waiting:
        node = waiting.popleft()
        for other, least, most in rises[node]:
            tighter = max(ranges[other][0], ranges[node][0] + least), min(ranges[other][1], ranges[node][1] + most)
            if other in network.junctions and tighter != ranges[other]:
                ranges[other] = tighter
                waiting.append(other)
    return ranges
