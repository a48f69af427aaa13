"""Pumps and stations: equations (7) to (12). Each function yields one family of constraints."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import pyomo.environ as pyo

from controller.formulations.fitting.components import Duty
from controller.formulations.fitting.curves import Quadratic
from controller.formulations.fitting.parameters import ModelParameters


def declare(model: Any, system: ModelParameters) -> None:
    duties = range(len(system.duties))
    model.on = pyo.Var(list(system.problem.network.pumps), system.steps, domain=pyo.Binary)
    model.duty_on = pyo.Var(duties, system.steps, domain=pyo.Binary)
    # The flow above a duty's least. Squaring this, not the whole flow, leaves the solver a far smaller range to relax.
    model.extra_flow = pyo.Var(duties, system.steps, bounds=lambda _, k, step: (0, _width_lps(system.duties[k])))


def _width_lps(duty: Duty) -> float:
    return duty.flow_lps[1] - duty.flow_lps[0]


def _along(model: Any, system: ModelParameters, k: int, step: int, curve: Quadratic) -> Any:
    """The curve's value at the duty's flow, and zero while the duty is off."""
    return curve.beyond(system.duties[k].flow_lps[0])(model.extra_flow[k, step], model.duty_on[k, step])


def power_kw(model: Any, system: ModelParameters, pump: str, step: int) -> Any:
    """Fixed, linear or quadratic in the flow, as the formulation was fitted."""
    duties = ((k, duty) for k, duty in enumerate(system.duties) if pump in duty.shares)
    return sum(_along(model, system, k, step, duty.power_kw[pump]) for k, duty in duties)


def _each(system: ModelParameters) -> Iterator[tuple[int, Duty, int]]:
    return ((k, duty, step) for k, duty in enumerate(system.duties) for step in system.steps)


def _lift_bounds(model: Any, system: ModelParameters, k: int, step: int, curve: Quadratic) -> tuple[Any, Any]:
    """The lift is at least, and at most, this curve while the duty is on. Off, the heads' own ranges are the big-M."""
    link, on = system.duties[k].link, model.duty_on[k, step]
    excess = model.head[link.end, step] - model.head[link.start, step] - _along(model, system, k, step, curve)
    least_drop_m, most_drop_m = system.drop_m(link)
    return excess >= -most_drop_m * (1 - on), excess <= -least_drop_m * (1 - on)


def pump_flow_range(model: Any, system: ModelParameters) -> Iterator[Any]:
    for k, duty, step in _each(system):
        yield model.extra_flow[k, step] <= _width_lps(duty) * model.duty_on[k, step]


def pump_quadratic(model: Any, system: ModelParameters) -> Iterator[Any]:
    """(7) and (10). The relaxation lets a pump lift less than its curve says."""
    if system.formulation.pumps == "quadratic":
        for k, duty, step in _each(system):
            at_least, at_most = _lift_bounds(model, system, k, step, duty.lift_m[0])
            yield from [at_most] if system.variant.relaxed else [at_least, at_most]


def pump_convex_set(model: Any, system: ModelParameters) -> Iterator[Any]:
    """(8): the lift lies under every line of the convex set."""
    if system.formulation.pumps == "convex_set":
        for k, duty, step in _each(system):
            for line in duty.lift_m:
                yield _lift_bounds(model, system, k, step, line)[1]


def pump_fixed_head(model: Any, system: ModelParameters) -> Iterator[Any]:
    """(9). Head that the network cannot use is throttled: as an equality, few flows would lie within their limits."""
    if system.formulation.pumps == "fixed_head":
        for k, duty, step in _each(system):
            yield _lift_bounds(model, system, k, step, duty.lift_m[0])[1]


def station_duty(model: Any, system: ModelParameters) -> Iterator[Any]:
    """Ties each pump's state and flow to the curves that it takes part in."""
    for pump in system.problem.network.pumps:
        shares = {k: Quadratic(0, duty.shares[pump], 0) for k, duty in enumerate(system.duties) if pump in duty.shares}
        for step in system.steps:
            yield model.on[pump, step] == sum(model.duty_on[k, step] for k in shares)
            yield model.flow[pump, step] == sum(_along(model, system, k, step, share) for k, share in shares.items())


def station_one_curve(model: Any, system: ModelParameters) -> Iterator[Any]:
    """(11): a station runs on at most one composite curve."""
    for station in system.stations:
        if len(station) > 1:
            for step in system.steps:
                yield sum(model.duty_on[k, step] for k in station) <= 1


def station_hierarchy(model: Any, system: ModelParameters) -> Iterator[Any]:
    """(12): identical pumps start in a fixed order, which removes symmetry."""
    if system.variant.grouping == "hierarchy":
        for leader, follower in (pair for group in system.ranked for pair in pairwise(group)):
            for step in system.steps:
                yield model.on[leader, step] >= model.on[follower, step]


FAMILIES = (
    pump_flow_range,
    pump_quadratic,
    pump_convex_set,
    pump_fixed_head,
    station_duty,
    station_one_curve,
    station_hierarchy,
)
