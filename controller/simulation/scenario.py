"""The scenario: what every run of one plant shares, whatever controls its pumps."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from functools import cached_property

from controller.billing.account import MeterSeries
from controller.mpc.meter_series import meter_series
from controller.mpc.prices import price_pumps, site_prices
from controller.network.conditions import DAY_S, PATTERN_MONDAY, Conditions, PatternClock
from controller.network.series import StepSeries
from controller.simulation.disturbances import Disturbances
from controller.simulation.faults import Fault, simple_faults
from controller.simulation.float_switches import FloatSwitches, float_switches, healthy_ranges
from controller.simulation.local_control import own_control
from controller.site.data_files import read_data
from controller.site.influence import PumpTankInfluence, compute_influence
from controller.site.model import Site


@dataclass(frozen=True)
class Scenario:
    """A site, a start time and its disturbances. Times in seconds count from `start`, which is on a whole minute."""

    site: Site  # as the plant is
    start: datetime
    disturbances: Disturbances
    on_file_clock: bool = False  # EPANET runs the file with its own times, as any replay of it does
    healthy_s: int = DAY_S  # the default float switches lie outside the levels of a healthy run this long
    model: Site | None = None  # as the controller has it, where that is another network file

    @property
    def controller_site(self) -> Site:
        """The site that the controller is given. Its reserves and tops are the limits of the run."""
        return self.model or self.site

    def with_plant(self, plant: Site | None) -> "Scenario":
        """The same scenario, on a plant that differs from the controller's model."""
        if plant is None:
            return self
        is_same_clock = plant.network.times.start_clock_s == self.site.network.times.start_clock_s
        return replace(self, site=plant, model=self.site, on_file_clock=self.on_file_clock and is_same_clock)

    @cached_property
    def influence(self) -> PumpTankInfluence:
        return compute_influence(self.site)

    @cached_property
    def tops_m(self) -> Mapping[str, float | None]:
        """The controller's, by tank; None where it may fill. The plant's own controls may fill other tanks."""
        return compute_influence(self.model).top_m if self.model else self.influence.top_m

    @cached_property
    def switches(self) -> FloatSwitches:
        conditions = replace(self, disturbances=Disturbances()).conditions(0, self.healthy_s)
        healthy_m = healthy_ranges(self.site, conditions, own_control(self.site, self.influence, self.start))
        return float_switches(self.site, self.influence, self.start, healthy_m)

    @cached_property
    def faults(self) -> tuple[Fault, ...]:
        return tuple(simple_faults(self.site, self.disturbances.faults))

    def fault(self, kind: str, asset: str, time_s: int) -> Fault | None:
        for fault in self.faults:
            if fault.kind == kind and fault.asset == asset and fault.holds(time_s):
                return fault
        return None

    @property
    def min_pressure_m(self) -> Mapping[str, float]:
        return {**dict.fromkeys(self.influence.pumped_customers, 0.0), **self.site.min_pressure_m}

    def time(self, time_s: float) -> datetime:
        return self.start + timedelta(seconds=time_s)

    def conditions(self, from_s: int, horizon_s: int) -> Conditions:
        network, settings, wear = self.site.network, self.site.settings, self.disturbances.pump_wear
        clock = None if self.on_file_clock else PatternClock(self.time(from_s), settings.timezone)
        step_s = int(settings.control.hydraulic_step.total_seconds())
        return Conditions(
            horizon_s,
            clock,
            hydraulic_step_s=step_s if clock else min(step_s, network.times.hydraulic_step_s),
            demands=self.disturbances.demands(network, clock, from_s, horizon_s),
            flow_factors=dict.fromkeys(network.pumps, 1 - wear) if wear else {},
        )

    def prices(self, from_s: int, horizon_s: int) -> Mapping[str, StepSeries]:
        """By pump, with times that count from `from_s`. A plant whose file has no prices pays the model's."""
        site = self.site if self.site.network.has_prices else self.controller_site
        return site_prices(site, self.time(from_s), horizon_s)

    def meter_series(self, from_s: int, horizon_s: int, prices: Mapping[str, StepSeries]) -> dict[str, MeterSeries]:
        """By power meter, with times that count from `from_s`."""
        return meter_series(self.site, read_data(self.site), {}, prices, self.time(from_s), horizon_s)

    def price_notices(self, span_s: int) -> list[str]:
        """What was assumed in reading the price files; and where they do not cover the run."""
        site = self.controller_site
        data = read_data(site)
        if not (since := price_pumps(site, data, (), self.start, span_s).estimated_from):
            return [*data.notices]
        return [
            *data.notices,
            f"The price file lacks prices from {site.local_text(since)}, so the bill rests on those of the "
            "nearest days. "
            "Give a file that covers the run.",
        ]


def file_scenario(site: Site, disturbances: Disturbances) -> Scenario:
    """For a site in UTC that was made for a bare network: it starts when and as the file does."""
    start_s = site.network.times.start_clock_s
    return Scenario(
        site,
        PATTERN_MONDAY.replace(tzinfo=UTC) + timedelta(minutes=start_s // 60),
        disturbances,
        on_file_clock=start_s % 60 == 0,
    )
