"""Assigns the number of running pumps in a bank to its individual pumps."""

from dataclasses import dataclass, replace
from itertools import combinations

from controller.network.schedule import Schedule
from controller.network.series import StepSeries
from controller.planning.discretization import Discretization
from controller.planning.problem import LinkLimits, Problem
from controller.planning.switching_limits import starts_in_day, suppressed_until_s, with_forced

_KEPT = 24
_FEW = 4  # up to this many, one pump may also take over from another


@dataclass(frozen=True)
class _PumpState:
    on: bool
    since_s: int | None
    starts_s: tuple[int, ...]
    hours: float


@dataclass(frozen=True)
class _Assignment:
    states: tuple[_PumpState, ...]
    running: tuple[frozenset[int], ...] = ()
    violations: int = 0
    starts: int = 0
    changes: int = 0  # against the last plan

    @property
    def order(self) -> tuple[float, ...]:
        loads = sum(len(state.starts_s) ** 2 for state in self.states)
        return self.violations, self.starts, self.changes, sum(state.hours**2 for state in self.states) + loads


def assign_pumps(discretization: Discretization, counts: list[StepSeries]) -> Schedule:
    """The schedule that keeps each pump's limits where it can, with the fewest starts and the most even wear."""
    problem, schedule = discretization.problem, {}
    for members, count in zip(discretization.banks, counts, strict=True):
        if len(members) == 1:
            schedule[members[0]] = StepSeries.of((time_s, float(value)) for time_s, value in count.points())
            continue
        assignment = _best_assignment(problem, members, count, handovers=False)
        if assignment.violations and len(members) <= _FEW:
            assignment = min(
                assignment,
                _best_assignment(problem, members, count, handovers=True),
                key=lambda assignment: assignment.order,
            )
        for index, name in enumerate(members):
            schedule[name] = StepSeries.of(
                zip(count.times_s, (float(index in on) for on in assignment.running), strict=True)
            )
    return {name: with_forced(schedule[name], limits, problem.horizon_s) for name, limits in problem.links.items()}


def _best_assignment(problem: Problem, members: tuple[str, ...], count: StepSeries, handovers: bool) -> _Assignment:
    limits, everyone = problem.links[members[0]], range(len(members))
    histories = [history for name in members if (history := problem.links[name].history)]
    states = [_PumpState(h.on, h.since_s, h.starts_s, h.run_hours) for h in histories]
    assignments = [
        _Assignment(tuple(states or (_PumpState(index < count.values[0], None, (), 0.0) for index in everyone)))
    ]
    previous, steady_s = problem.previous or {}, suppressed_until_s(problem)
    for (from_s, wanted), until_s in zip(count.points(), [*count.times_s[1:], problem.horizon_s], strict=True):
        successors: dict[object, _Assignment] = {}
        expected = {index for index in everyone if members[index] in previous and previous[members[index]].at(from_s)}
        for assignment in assignments:
            running = frozenset(index for index in everyone if assignment.states[index].on)
            for chosen in map(frozenset, combinations(everyone, int(wanted))):
                if chosen <= running or chosen >= running or (handovers and (histories or from_s)):
                    after = _after(assignment, chosen, from_s, until_s, limits)
                    if from_s < steady_s:
                        after = replace(after, changes=after.changes + len(chosen - expected))
                    key = chosen, tuple(len(state.starts_s) for state in after.states)
                    if key not in successors or after.order < successors[key].order:
                        successors[key] = after
        assignments = sorted(successors.values(), key=lambda assignment: assignment.order)[
            : _KEPT * (8 if handovers else 1)
        ]
    if problem.cyclic and not histories:
        assignments = [
            replace(
                _after(r, r.running[0], problem.horizon_s, problem.horizon_s, LinkLimits(limits.max_starts)),
                running=r.running,
            )
            for r in assignments
        ]
    return min(assignments, key=lambda assignment: assignment.order)


def _after(
    assignment: _Assignment, chosen: frozenset[int], from_s: int, until_s: int, limits: LinkLimits
) -> _Assignment:
    states, violations, starts = [], assignment.violations, assignment.starts
    for index, state in enumerate(assignment.states):
        is_on, since_s, starts_s = index in chosen, state.since_s, state.starts_s
        if is_on != state.on:
            violations += since_s is not None and from_s - since_s < (
                limits.min_run_s if state.on else limits.min_rest_s
            )
            since_s = from_s
            if is_on:
                starts, starts_s = starts + 1, (*starts_s, from_s)
                counted = starts_in_day(starts_s, from_s) if limits.history else len(starts_s)
                violations += limits.max_starts is not None and counted > limits.max_starts
        states.append(_PumpState(is_on, since_s, starts_s, state.hours + is_on * (until_s - from_s) / 3600))
    return _Assignment(tuple(states), (*assignment.running, chosen), violations, starts, assignment.changes)
