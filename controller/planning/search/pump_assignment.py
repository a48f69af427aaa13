"""From how many of a unit's identical pumps run, to which of them do."""

from dataclasses import dataclass, replace
from itertools import combinations

from controller.network.conditions import DAY_S
from controller.network.schedule import Schedule
from controller.network.series import Series
from controller.planning.discretization import Layout
from controller.planning.evaluation.switching_limits import obeying, steady_until_s
from controller.planning.problem import LinkLimits, Problem

_KEPT = 24
_FEW = 4  # up to this many, one pump may also take over from another


@dataclass(frozen=True)
class _Duty:
    on: bool
    since_s: int | None
    starts_s: tuple[int, ...]
    hours: float


@dataclass(frozen=True)
class _Rota:
    duties: tuple[_Duty, ...]
    running: tuple[frozenset[int], ...] = ()
    faults: int = 0
    starts: int = 0
    surprises: int = 0  # against the last plan

    @property
    def order(self) -> tuple[float, ...]:
        loads = sum(len(duty.starts_s) ** 2 for duty in self.duties)
        return self.faults, self.starts, self.surprises, sum(duty.hours**2 for duty in self.duties) + loads


def share_out(layout: Layout, counts: list[Series]) -> Schedule:
    """Keeps each pump's own limits where it can, then has the fewest starts, then evens out the hours run."""
    problem, schedule = layout.problem, {}
    for members, count in zip(layout.units, counts, strict=True):
        if len(members) == 1:
            schedule[members[0]] = Series.of((time_s, float(value)) for time_s, value in count.points())
            continue
        rota = _best_rota(problem, members, count, handovers=False)
        if rota.faults and len(members) <= _FEW:
            rota = min(rota, _best_rota(problem, members, count, handovers=True), key=lambda rota: rota.order)
        for index, name in enumerate(members):
            schedule[name] = Series.of(zip(count.times_s, (float(index in on) for on in rota.running), strict=True))
    return {name: obeying(schedule[name], limits, problem.horizon_s) for name, limits in problem.links.items()}


def _best_rota(problem: Problem, members: tuple[str, ...], count: Series, handovers: bool) -> _Rota:
    limits, everyone = problem.links[members[0]], range(len(members))
    histories = [history for name in members if (history := problem.links[name].history)]
    duties = [_Duty(h.on, h.since_s, h.starts_s, h.run_hours) for h in histories]
    rotas = [_Rota(tuple(duties or (_Duty(index < count.values[0], None, (), 0.0) for index in everyone)))]
    previous, steady_s = problem.previous or {}, steady_until_s(problem)
    for (from_s, wanted), until_s in zip(count.points(), [*count.times_s[1:], problem.horizon_s], strict=True):
        successors: dict[object, _Rota] = {}
        expected = {index for index in everyone if members[index] in previous and previous[members[index]].at(from_s)}
        for rota in rotas:
            running = frozenset(index for index in everyone if rota.duties[index].on)
            for chosen in map(frozenset, combinations(everyone, int(wanted))):
                if chosen <= running or chosen >= running or (handovers and (histories or from_s)):
                    after = _after(rota, chosen, from_s, until_s, limits)
                    if from_s < steady_s:
                        after = replace(after, surprises=after.surprises + len(chosen - expected))
                    key = chosen, tuple(len(duty.starts_s) for duty in after.duties)
                    if key not in successors or after.order < successors[key].order:
                        successors[key] = after
        rotas = sorted(successors.values(), key=lambda rota: rota.order)[: _KEPT * (8 if handovers else 1)]
    if problem.cyclic and not histories:
        rotas = [
            replace(
                _after(r, r.running[0], problem.horizon_s, problem.horizon_s, LinkLimits(limits.max_starts)),
                running=r.running,
            )
            for r in rotas
        ]
    return min(rotas, key=lambda rota: rota.order)


def _after(rota: _Rota, chosen: frozenset[int], from_s: int, until_s: int, limits: LinkLimits) -> _Rota:
    duties, faults, starts = [], rota.faults, rota.starts
    for index, duty in enumerate(rota.duties):
        is_on, since_s, starts_s = index in chosen, duty.since_s, duty.starts_s
        if is_on != duty.on:
            faults += since_s is not None and from_s - since_s < (limits.min_run_s if duty.on else limits.min_rest_s)
            since_s = from_s
            if is_on:
                starts, starts_s = starts + 1, (*starts_s, from_s)
                counted = sum(start_s > from_s - DAY_S or not limits.history for start_s in starts_s)
                faults += limits.max_starts is not None and counted > limits.max_starts
        duties.append(_Duty(is_on, since_s, starts_s, duty.hours + is_on * (until_s - from_s) / 3600))
    return _Rota(tuple(duties), (*rota.running, chosen), faults, starts, rota.surprises)
