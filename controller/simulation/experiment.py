"""The closed loop beside its baselines, all on one plant with the same demand and the same faults."""

from collections.abc import Callable
from dataclasses import dataclass

from controller.simulation.closed_loop import ClosedLoop, Conduct
from controller.simulation.plant.local_control import LocalControl, tariff_control
from controller.simulation.plant.plant import Plant
from controller.simulation.results.energy import Account
from controller.simulation.results.recorder import Logbook
from controller.simulation.scenario import World


@dataclass(frozen=True)
class Result:
    control: str  # what the pumps follow when they have no lease
    account: Account
    logbook: Logbook
    end_levels_m: dict[str, float]


@dataclass(frozen=True)
class Trial:
    world: World
    controlled: Result
    conduct: Conduct
    baseline: Result
    tariff_baseline: Result | None  # None where prices never change

    @property
    def is_priced(self) -> bool:
        return bool(self.controlled.account.cost or self.baseline.account.cost)

    def _bill(self, result: Result) -> float:
        return result.account.cost if self.is_priced else result.account.energy_kwh

    def stored_value(self, baseline: Result) -> float:
        """What the baseline would pay, at its mean rate, to end with our levels. In kWh where there are no prices."""
        network, ours_m = self.world.site.network, self.controlled.end_levels_m
        return self._bill(baseline) * baseline.account.share_to_match(network, baseline.end_levels_m, ours_m)

    def whole_bill(self, result: Result) -> float:
        """With water and peak charges. In kWh where there are no prices."""
        return self._bill(result) + self.is_priced * sum(result.logbook.other_costs.values())

    def saving(self, baseline: Result) -> float | None:
        """As a share of the baseline's bill; None where it has none."""
        ours, theirs = self.whole_bill(self.controlled), self.whole_bill(baseline)
        return (theirs - ours + self.stored_value(baseline)) / abs(theirs) if abs(theirs) > 1e-9 else None


def run_local(world: World, span_s: int, local: LocalControl | None = None) -> Result:
    """With no controller."""
    logbook = Logbook(world)
    with Plant(world, local, span_s, logbook.add) as plant:
        plant.advance(span_s)
        return _result(plant, logbook)


def run_controlled(world: World, span_s: int, progress: Callable[[int], None]) -> tuple[Result, Conduct]:
    logbook = Logbook(world)
    with Plant(world, None, span_s, logbook.add) as plant:
        conduct = ClosedLoop(plant).run(span_s, progress)
        return _result(plant, logbook), conduct


def _result(plant: Plant, logbook: Logbook) -> Result:
    logbook.sample()
    return Result(plant.local.name, plant.account, logbook, plant.levels_m)


def run_trial(world: World, span_s: int, progress: Callable[[int], None] = lambda _: None) -> Trial:
    baseline = run_local(world, span_s)
    by_tariff = tariff_control(world.site, world.layout, world.start, world.prices(0, span_s))
    tariff_baseline = run_local(world, span_s, by_tariff) if by_tariff else None
    return Trial(world, *run_controlled(world, span_s, progress), baseline, tariff_baseline)
