"""The closed loop beside its baselines, all on one plant with the same demand and the same faults."""

from collections.abc import Callable
from dataclasses import dataclass

from controller.network.stored_water import EnergyTotals
from controller.simulation.closed_loop import ClosedLoop, ControllerStats
from controller.simulation.local_control import LocalControl, tariff_control
from controller.simulation.plant.plant import Plant
from controller.simulation.results.recorder import RunRecorder
from controller.simulation.scenario import Scenario


@dataclass(frozen=True)
class RunResult:
    """One run of the plant."""

    control: str  # what the pumps follow when they have no lease
    account: EnergyTotals
    recorder: RunRecorder
    end_levels_m: dict[str, float]


@dataclass(frozen=True)
class Experiment:
    """A closed-loop run, and the baseline runs that it is compared with."""

    scenario: Scenario
    controlled: RunResult
    stats: ControllerStats
    baseline: RunResult
    tariff_baseline: RunResult | None  # None where prices never change

    @property
    def is_priced(self) -> bool:
        return bool(self.controlled.account.cost or self.baseline.account.cost)

    def _bill(self, result: RunResult) -> float:
        return result.account.cost if self.is_priced else result.account.energy_kwh

    def stored_value(self, baseline: RunResult) -> float:
        """What the baseline would pay, at its mean rate, to end with our levels. In kWh where there are no prices."""
        network, ours_m = self.scenario.site.network, self.controlled.end_levels_m
        return self._bill(baseline) * baseline.account.share_to_match(network, baseline.end_levels_m, ours_m)

    def whole_bill(self, result: RunResult) -> float:
        """With water and peak charges. In kWh where there are no prices."""
        return self._bill(result) + self.is_priced * sum(result.recorder.other_costs.values())

    def saving(self, baseline: RunResult) -> float | None:
        """As a share of the baseline's bill; None where it has none."""
        ours, theirs = self.whole_bill(self.controlled), self.whole_bill(baseline)
        return (theirs - ours + self.stored_value(baseline)) / abs(theirs) if abs(theirs) > 1e-9 else None


def run_local(scenario: Scenario, span_s: int, local: LocalControl | None = None) -> RunResult:
    """With no controller."""
    recorder = RunRecorder(scenario)
    with Plant(scenario, local, span_s, recorder.add) as plant:
        plant.advance(span_s)
        return _result(plant, recorder)


def run_controlled(
    scenario: Scenario, span_s: int, progress: Callable[[int], None]
) -> tuple[RunResult, ControllerStats]:
    recorder = RunRecorder(scenario)
    with Plant(scenario, None, span_s, recorder.add) as plant:
        stats = ClosedLoop(plant).run(span_s, progress)
        return _result(plant, recorder), stats


def _result(plant: Plant, recorder: RunRecorder) -> RunResult:
    recorder.sample()
    return RunResult(plant.local.name, plant.account, recorder, plant.levels_m)


def run_experiment(scenario: Scenario, span_s: int, progress: Callable[[int], None] = lambda _: None) -> Experiment:
    baseline = run_local(scenario, span_s)
    by_tariff = tariff_control(scenario.site, scenario.influence, scenario.start, scenario.prices(0, span_s))
    tariff_baseline = run_local(scenario, span_s, by_tariff) if by_tariff else None
    return Experiment(scenario, *run_controlled(scenario, span_s, progress), baseline, tariff_baseline)
