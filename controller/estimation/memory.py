"""What the estimator carries from one plan to the next, and across restarts. Hours count from the POSIX epoch."""

from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np
from pydantic import ConfigDict, TypeAdapter, ValidationError

from controller.estimation.interface import Learnt
from controller.estimation.zones import Layout, fingerprint

Hourly = dict[int, float]


class _Finite:
    __pydantic_config__: ClassVar = ConfigDict(allow_inf_nan=False)


@dataclass(frozen=True)
class Belief(_Finite):
    """A Gaussian over the unknowns at one time, which stands for everything seen before it."""

    signature: str  # of the layout
    time_s: int
    mean: list[float]
    covariance: list[list[float]]
    first_s: int = 0  # when learning began

    def __post_init__(self) -> None:
        covariance = np.array(self.covariance).reshape(len(self.mean), len(self.mean))
        np.linalg.cholesky(covariance)  # raises a ValueError unless it is a covariance


@dataclass(frozen=True)
class Noise(_Finite):
    sd_m: float
    samples: float


@dataclass(frozen=True)
class Loss(_Finite):
    """A possible burst."""

    from_hour: int
    flow_lps: float
    until_hour: int | None = None  # None while it lasts
    found_hour: int | None = None  # it was found in the hours before this


@dataclass(frozen=True)
class Fit(_Finite):
    """The forecast package's last answer, by hour."""

    hour: int
    middle: list[float]
    low: list[float]
    high: list[float]


@dataclass(frozen=True)
class Checkpoint(_Finite):
    """The demand and flow factors, in a belief's order, and each sensor's noise, as they were at one time."""

    time_s: int
    factors: list[float]
    variances: list[float]
    noise: dict[str, Noise]


@dataclass(frozen=True)
class Retraction(_Finite):
    """A span in which a tank's readings were wrong. What they taught has been taken back."""

    from_s: float
    until_s: float | None = None  # None while it lasts


@dataclass
class ZoneMemory(_Finite):
    junctions: str  # their fingerprint
    demand_lps: Hourly = field(default_factory=dict)
    said_lps: dict[str, Hourly] = field(default_factory=dict)  # earlier forecasts, by method and lead
    fit: Fit | None = None
    losses: list[Loss] = field(default_factory=list)
    checked_hour: int = 0  # losses have been sought in the hours before this


@dataclass
class Memory(_Finite):
    belief: Belief | None = None
    noise: dict[str, Noise] = field(default_factory=dict)  # by tank
    zones: dict[str, ZoneMemory] = field(default_factory=dict)
    checkpoints: list[Checkpoint] = field(default_factory=list)  # oldest first
    retractions: dict[str, Retraction] = field(default_factory=dict)  # each tank's latest
    steps_s: dict[str, list[float]] = field(default_factory=dict)  # by tank: those found just after the belief's time


_MEMORY = TypeAdapter(Memory)


def recall(learnt: Learnt, layout: Layout) -> tuple[Memory, list[str]]:
    """Keeps whatever still fits the network, with a notice of what does not."""
    notices = []
    try:
        memory = _MEMORY.validate_python(learnt)
    except ValidationError:
        memory = Memory()
        notices.append("What had been learnt of demand and pump flows could not be read, so learning starts again.")
    if memory.belief and memory.belief.signature == layout.text_signature:
        memory.belief = replace(memory.belief, signature=layout.signature)
    if memory.belief and memory.belief.signature != layout.signature:
        memory.belief, memory.checkpoints = None, []
        notices.append("The network or its meters changed, so demand and flow factors are learnt again.")
    blank = {name: ZoneMemory(fingerprint(junctions)) for name, junctions in layout.zones.items()}
    kept = {
        name: zone for name, zone in memory.zones.items() if name in blank and blank[name].junctions == zone.junctions
    }
    memory.zones = blank | kept
    return memory, notices


def store(memory: Memory) -> Learnt:
    learnt: Learnt = _MEMORY.dump_python(memory, mode="json")
    return learnt
