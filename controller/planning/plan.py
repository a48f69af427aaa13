"""The planner's result. Costs, levels and violations come from the EPANET replay."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

from controller.network.schedule import Schedule
from controller.network.series import StepSeries

Limit = Literal[
    "hydraulics",
    "suction",
    "tank_empty",
    "forced",
    "exclusive",
    "min_pressure",
    "tank_reserve",
    "tank_full",
    "dead_head",
    "power_cap",
    "max_pressure",
    "max_pipe_flow",
    "min_pump_flow",
    "max_pump_flow",
    "min_source_flow",
    "max_source_flow",
    "source_step",
    "source_allowance",
    "event_cap",
    "max_starts",
    "min_run",
    "min_rest",
    "tank_end",
    "tank_turnover",
    "water_age",
]


@dataclass(frozen=True)
class Violation:
    """A limit that a schedule breaks."""

    limit: Limit
    asset: str
    time_s: int  # when it first breaks
    amount: float  # the worst excess, in the limit's own unit
    message: str  # what breaks and by how much, without the time

    def __str__(self) -> str:
        return f"{self.message} (minute {self.time_s / 60:.0f})"


@dataclass(frozen=True)
class Trajectory:
    """The replay, thinned for storage and charts. Levels are at the times; the rest are means until the next time."""

    times_s: tuple[int, ...]
    levels_m: Mapping[str, tuple[float, ...]]
    power_kw: Mapping[str, tuple[float, ...]]  # by pump
    flow_lps: Mapping[str, tuple[float, ...]]  # by pump


@dataclass(frozen=True)
class Shed:
    """The load that a meter's pumps could shed from the plan's start, without touching a reserve."""

    kw: float  # the mean that the plan draws in that time
    minutes: int


@dataclass(frozen=True)
class PlannedPeak:
    """A demand charge as the plan sees it."""

    meter: str
    name: str
    period_s: tuple[int, int] | None
    planned_kw: float  # the highest within the horizon
    target_kw: float  # the highest that the billing period is worth, or has already had


@dataclass(frozen=True)
class Plan:
    """A schedule, with the cost, trajectory and violations of its replay."""

    schedule: Schedule
    trajectory: Trajectory
    cost: float  # of energy alone
    energy_kwh: float
    peak_kw: float
    violations: tuple[Violation, ...]  # the most serious first
    other_costs: Mapping[str, float] = field(default_factory=dict)  # such as "starts", "water" and "peak"
    end_targets_m: Mapping[str, float] = field(default_factory=dict)
    prices: Mapping[str, StepSeries] = field(default_factory=dict)
    formulation: str = "default"
    # The MILP's own view. It proves nothing about the real hydraulics.
    model_cost: float | None = None
    model_bound: float | None = None
    gap: float | None = None
    seconds: float = 0.0
    first_seconds: float | None = None  # until the first schedule that kept every limit
    merit: float | None = None  # what the search minimised: all costs and penalties, less the end value
    work_s: float = 0.0  # done by the search, in nominal seconds
    cut_at_s: float | None = None  # the work after which the deadline stopped it, if it did
    peaks: tuple[PlannedPeak, ...] = ()
    shed: Mapping[str, Shed] = field(default_factory=dict)  # by power meter
    notices: tuple[str, ...] = ()  # on how it was made
    high_demand_floors_m: Mapping[str, StepSeries] = field(default_factory=dict)  # that keep the reserves even then

    @property
    def feasible(self) -> bool:
        return not self.violations


@dataclass(frozen=True)
class Progress:
    """The best schedule so far."""

    seconds: float
    cost: float
    energy_kwh: float
    feasible: bool


@dataclass(frozen=True)
class SolveOptions:
    """The budget of one search. With the same options and no deadline, a problem always gets the same plan."""

    time_limit_s: float = 30.0  # of work in nominal seconds, and of time on the clock
    processes: int = 1  # above 1, the planner starts children, so the caller must not be a daemonic process
    patience: float = 0.7  # the search has stalled when this share of its budget brings no gain
    seed: int = 0
    has_deadline: bool = True  # False ignores the clock
    cut_at_s: float | None = None  # a plan's own, to make that plan again
