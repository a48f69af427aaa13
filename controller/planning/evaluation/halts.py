"""The risk that EPANET fails to converge on a schedule, and so halts where the file says `Unbalanced STOP`.

Whether a hard switch converges hangs on rounding errors, but its chance depends on which links switch and which others
run. So every replay of a search is a sample of each such kind of switch.
"""

import math
from collections import Counter
from collections.abc import Iterator

from controller.network import topology
from controller.network.schedule import Schedule, change_times_s
from controller.planning.problem import Problem

_Changes = tuple[tuple[str, bool], ...]  # links, and whether each starts
_Kind = tuple[_Changes, tuple[str, ...] | None]  # with the links of their zone that then run; None stands for any
_PRIOR_SAMPLES = 5


class HaltRisk:
    """How often each kind of switch has been replayed, and how often EPANET halted at it."""

    def __init__(self, problem: Problem) -> None:
        self._zones = topology.hydraulic_zones(problem.network, problem.links, problem.conditions.isolated)
        self._samples, self._halts = Counter[_Kind](), Counter[_Kind]()

    def __bool__(self) -> bool:
        """Whether any replay has halted at a switch."""
        return self._halts.total() > 0

    def _kinds(self, schedule: Schedule) -> Iterator[tuple[int, _Kind]]:
        for zone in self._zones:
            moves = {link: schedule[link] for link in zone}
            before = {link: each.values[0] > 0 for link, each in moves.items()}
            for time_s in change_times_s(moves)[1:]:
                after = {link: each.at(time_s) > 0 for link, each in moves.items()}
                if changes := tuple((link, is_on) for link, is_on in after.items() if is_on != before[link]):
                    yield time_s, (changes, tuple(link for link, is_on in after.items() if is_on))
                before = after

    def record(self, schedule: Schedule, until_s: int, has_halted: bool) -> None:
        """Takes a replay that ran until that time."""
        for time_s, kind in self._kinds(schedule):
            for each in (kind, (kind[0], None)) if time_s <= until_s else ():
                self._samples[each] += 1
                self._halts[each] += has_halted and time_s == until_s

    def least_samples(self, schedule: Schedule) -> float:
        return min((self._samples[kind] for _, kind in self._kinds(schedule)), default=math.inf)

    def of(self, schedule: Schedule) -> float:
        """The chance of a halt. A kind with few samples is judged by the same switch with any links running."""
        return 1 - math.prod(1 - self._chance(kind) for _, kind in self._kinds(schedule))

    def _chance(self, kind: _Kind) -> float:
        prior = 0.0 if kind[1] is None else self._chance((kind[0], None))
        return (self._halts[kind] + _PRIOR_SAMPLES * prior) / (self._samples[kind] + _PRIOR_SAMPLES)
