"""Violations that no schedule can avoid. The search discounts them, so that it still sees the avoidable ones."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from controller.network.series import Floats
from controller.planning.discretization import Ints


@dataclass(frozen=True)
class UnavoidableViolation:
    """One tank's best case against its lower limits, or against its top."""

    times_s: Ints
    levels_m: Floats
    until_s: int  # by when the tank can be within those limits again
    is_total: bool  # it empties, or fills to the brim


@dataclass(frozen=True)
class UnavoidableViolations:
    """The unavoidable violations of a problem. Tanks are given by their index in the network's order."""

    low: Mapping[int, UnavoidableViolation] = field(default_factory=dict)
    high: Mapping[int, UnavoidableViolation] = field(default_factory=dict)
    ends: Mapping[int, float] = field(default_factory=dict)  # the highest level that each can end at
    pressures: Mapping[str, tuple[int, float]] = field(default_factory=dict)  # by node: a tank, and the level it needs

    def __bool__(self) -> bool:
        return bool(self.low or self.high or self.ends)

    @property
    def until_s(self) -> int:
        return max((loss.until_s for loss in (*self.low.values(), *self.high.values())), default=0)
