"""A closed-loop run beside its baseline, as the report of `simulate` takes it. Times are seconds from the start."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime

from controller.network.schedule import Schedule
from controller.network.series import StepSeries
from controller.site.model import Site


@dataclass(frozen=True)
class Run:
    times_s: Sequence[float]  # from 0 to the end, at any spacing
    levels_m: Mapping[str, Sequence[float]]  # every tank, at those times
    cost_so_far: Sequence[float]  # at those times
    settings: Schedule  # what the pumps really did
    energy_kwh: float
    violations: tuple[str, ...]


@dataclass(frozen=True)
class Comparison:
    site: Site
    start: datetime
    controlled: Run
    baseline: Run
    saving: float | None  # a share of the baseline's cost, with the difference in stored water priced in
    prices: Mapping[str, StepSeries]  # by pump
    baseline_name: str = "the network file's own controls"
    demand_lps: StepSeries | None = None  # all that was really drawn
    expected_demand_lps: StepSeries | None = None  # by the file's patterns
    notes: tuple[str, ...] = ()  # whole sentences on how it was run
