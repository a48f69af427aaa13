"""The problem for a bare EPANET file: its own clock, levels, demands and prices, with no margins."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace

from controller.errors import InputError
from controller.network.conditions import Conditions, file_prices
from controller.network.model import Network
from controller.planning.problem import LinkLimits, Problem, TankLimits
from controller.text import nearest

MAX_HOURS = 24 * 14


@dataclass(frozen=True)
class ProblemOptions:
    """The limit flags of `pumphouse plan`. One that is left unset changes nothing."""

    hours: float | None = None
    max_starts: int | None = None
    cyclic: bool = False
    switch_grid_minutes: int | None = None
    min_pressure_m: Mapping[str, float] = field(default_factory=dict)
    service_pressure_m: float | None = None
    slowest_speed: float | None = None
    schedule_links: tuple[str, ...] = ()
    never_full: bool = False
    hydraulic_step_minutes: int | None = None
    step_minutes: int | None = None

    @property
    def horizon_s(self) -> int:
        hours = 24 if self.hours is None else self.hours
        if not 1 / 60 <= hours <= MAX_HOURS:
            raise InputError(f"--hours {hours:g}: give a horizon from a minute to {MAX_HOURS} hours.")
        return round(hours * 3600)


def file_problem(network: Network, options: ProblemOptions) -> Problem:
    problem = Problem(
        network=network,
        conditions=Conditions(options.horizon_s),
        links=dict.fromkeys(network.pumps, LinkLimits()),
        tanks={tank.id: TankLimits(end_m=tank.initial_m) for tank in network.tanks.values()},
        prices=file_prices(network, None, options.horizon_s),
    )
    return with_options(problem, options)


def with_options(problem: Problem, options: ProblemOptions) -> Problem:
    """The problem with every option but the horizon applied."""
    network = problem.network
    _check(network, options)
    links = {**dict.fromkeys(options.schedule_links, LinkLimits()), **problem.links}
    links = {name: links[name] for name in [*problem.links, *options.schedule_links]}
    for name, limits in links.items():
        if options.max_starts is not None:
            limits = replace(limits, max_starts=options.max_starts)
        if options.slowest_speed is not None and name in network.pumps:
            limits = replace(limits, min_speed=options.slowest_speed)
        links[name] = limits
    tanks = {
        name: replace(limits, top_m=network.tanks[name].max_m)
        if options.never_full and limits.top_m is None
        else limits
        for name, limits in problem.tanks.items()
    }
    service = {} if options.service_pressure_m is None else dict.fromkeys(network.customers, options.service_pressure_m)
    hydraulic_step_s = 60 * (options.hydraulic_step_minutes or 0) or problem.conditions.hydraulic_step_s
    return replace(
        problem,
        conditions=replace(problem.conditions, hydraulic_step_s=hydraulic_step_s),
        links=links,
        tanks=tanks,
        min_pressure_m={**problem.min_pressure_m, **service, **options.min_pressure_m},
        step_s=60 * (options.step_minutes or 0) or problem.step_s,
        switch_grid_s=60 * (options.switch_grid_minutes or 0) or problem.switch_grid_s,
        cyclic=problem.cyclic or options.cyclic,
    )


def _check(network: Network, options: ProblemOptions) -> None:
    nodes = [*network.junctions, *network.tanks, *network.reservoirs]
    for node in options.min_pressure_m:
        _require_id("--min-pressure", node, "node", nodes, network)
    for link in options.schedule_links:
        _require_id("--schedule-link", link, "link", network.links, network)
        if link in network.pipes and network.pipes[link].check_valve:
            raise InputError(f"--schedule-link {link}: EPANET cannot shut a check valve. Name a link next to it.")
    if not all(map(math.isfinite, [options.service_pressure_m or 0, *options.min_pressure_m.values()])):
        raise InputError("--min-pressure and --service-pressure take a finite number of metres.")
    if options.slowest_speed is not None and not 0 < options.slowest_speed <= 1:
        raise InputError(f"--variable-speed {options.slowest_speed:g}: give the slowest speed, above 0 and at most 1.")


def _require_id(flag: str, name: str, kind: str, known: Collection[str], network: Network) -> None:
    if name not in known:
        fix = f"Did you mean '{near}'?" if (near := nearest(name, known)) else "Use an id from that file."
        raise InputError(f"{flag} {name}: {network.name} has no such {kind}. {fix}")
