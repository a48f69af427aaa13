"""What breaking each limit costs in the search. Every limit is soft, so that there is always an answer."""

from dataclasses import dataclass

import numpy as np

from controller.network.conditions import drawn_lps
from controller.network.model import Pump
from controller.network.series import Floats, Series
from controller.planning.problem import Problem

_KWH_PER_M3_M = 9.81 / 3600
_POOR_EFFICIENCY = 0.5
_CHANGE_OF_MIND = 0.1  # of a pump's running cost


@dataclass(frozen=True)
class Weights:
    """In money, and scaled to the dearest way of lifting water, so that no saving can pay for a breach."""

    tank_empty: Floats  # each tank's, for a metre in one step
    tank_reserve: Floats
    tank_full: Floats
    tank_end: Floats  # for a metre, once
    tank_turnover: Floats
    tank_lost: Floats  # for a metre in one step, past a limit that is lost
    idle: dict[str, float]  # by pump, for an hour at rest while a lost tank that it fills is empty
    suction: dict[str, float]  # by pump, for an hour
    min_pressure: float  # for a metre for an hour
    forbidden_hour: float  # of dead-heading, of running together, of disobeying
    power_cap: float  # for a kWh
    source_allowance: float  # for a cubic metre
    max_starts: float  # for a start
    short_hour: float  # missing from a run or a rest
    hydraulics: float  # for a run that EPANET cannot finish
    change_of_mind: dict[str, float]  # by link, for an hour
    scale: float  # by which the weights of breaches are raised while a tank is lost


def objective_prices(problem: Problem) -> dict[str, Series]:
    """The problem's prices, or 1 throughout where it has none, which seeks the least energy."""
    if any(any(price.values) for price in problem.prices.values()):
        return dict(problem.prices)
    return dict.fromkeys(problem.prices, Series.constant(1.0))


def rated_kw(pump: Pump) -> float:
    """Roughly what the pump draws at its best point."""
    lift_kw = pump.power_kw or max((flow * head for flow, head in pump.head_curve), default=0) * 9.81e-3
    return lift_kw / max(0.3, *(efficiency for _, efficiency in pump.efficiency_curve))


def _most_m3_per_hour(pump: Pump | None, demand_m3: float) -> float:
    """A generous figure. A curve of one point reaches twice its flow, and the demand stands in for no curve."""
    return 2 * (3.6 * max(flow for flow, _ in pump.head_curve) if pump and pump.head_curve else demand_m3)


def weights_for(problem: Problem, lost_steps: int = 0) -> Weights:
    """`lost_steps` is for how long a tank is lost. What it could gain in all of them must not pay for a breach."""
    network, prices = problem.network, objective_prices(problem)
    price = max((abs(value) for series in prices.values() for value in series.values), default=1.0)
    elevations = [junction.elevation_m for junction in network.junctions.values()]
    heads = [*elevations, *(tank.elevation_m + tank.max_m for tank in network.tanks.values())]
    kwh_per_m3 = max(max(heads) - min(heads), 30.0) * _KWH_PER_M3_M / _POOR_EFFICIENCY
    # A peak charge or a start can be the price of even one more cubic metre.
    peak_price = sum(meter.peak_price_per_kw for meter in problem.meters.values())
    per_m3 = (price + peak_price / 4) * kwh_per_m3 + max((s.price_per_m3 for s in problem.sources.values()), default=0)
    per_start = max((limits.start_cost for limits in problem.links.values()), default=0.0)
    areas = np.array([tank.area_m2 for tank in network.tanks.values()])
    per_metre = per_m3 * np.maximum(areas, areas.mean() if len(areas) else 0) + 10 * per_start
    hourly_m3 = 3.6 * drawn_lps(network, network.customers, np.arange(24)).mean()
    pumping_hour = (price + peak_price / 4) * sum(map(rated_kw, network.pumps.values()))
    per_hour = max(per_m3 * hourly_m3, pumping_hour, per_start, 1e-9)
    tank_lost = 2 * per_m3 * areas + 3 * per_start
    idle = {name: 4 * per_m3 * _most_m3_per_hour(pump, hourly_m3) + per_hour for name, pump in network.pumps.items()}
    scale = max(lost_steps / 2, 1)
    per_m3, per_metre, per_hour = scale * per_m3, scale * per_metre, scale * per_hour
    tank_empty, min_pressure = 60 * per_metre + 200 * per_hour, 6 * float(per_metre.sum()) + 10 * per_hour
    # The most that a cubic metre can save, by keeping a tank less empty in every step and its customers in pressure.
    saving_per_m3 = float(((tank_empty + min_pressure) / areas).max(initial=0)) * (
        problem.horizon_s / problem.step_s + 1
    )
    return Weights(
        tank_empty=tank_empty,
        tank_reserve=6 * per_metre + 5 * per_hour,
        tank_full=6 * per_metre + 5 * per_hour,
        tank_end=4 * per_metre + 2 * per_hour,
        tank_turnover=2 * per_metre + per_hour,
        tank_lost=tank_lost,
        idle=idle,
        scale=scale,
        suction={
            name: 2 * saving_per_m3 * _most_m3_per_hour(network.pumps.get(name), hourly_m3) + 50 * min_pressure
            for name, limits in problem.links.items()
            if limits.suction
        },
        min_pressure=min_pressure,
        forbidden_hour=200 * per_hour,
        power_cap=30 * scale * (price + peak_price),
        source_allowance=6 * per_m3,
        max_starts=10 * per_hour + 2 * float(per_metre.max(initial=0)),
        short_hour=50 * per_hour + 10 * float(per_metre.max(initial=0)),
        hydraulics=1e4 * (per_hour + float(per_metre.sum())),
        change_of_mind={
            name: _CHANGE_OF_MIND * rated_kw(network.pumps[name]) * float(np.abs(prices[name].values).mean())
            for name in problem.links
            if name in network.pumps
        },
    )
