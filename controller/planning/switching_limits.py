"""The limits that need no hydraulics: starts, minimum run and rest, exclusive pumps and forced settings."""

from collections.abc import Iterable, Iterator
from itertools import pairwise

from controller.network.conditions import DAY_S
from controller.network.schedule import Schedule, change_times_s
from controller.network.series import StepSeries
from controller.planning import tuning
from controller.planning.plan import Limit, Violation
from controller.planning.problem import LinkLimits, Problem


def forced_setting(limits: LinkLimits, time_s: float) -> float | None:
    windows = reversed(limits.forced)
    return next((window.setting for window in windows if window.from_s <= time_s < window.until_s), None)


def forced_edges_s(limits: LinkLimits, horizon_s: int) -> set[int]:
    return {edge for window in limits.forced for edge in (window.from_s, window.until_s) if 0 < edge < horizon_s}


def with_forced(moves: StepSeries, limits: LinkLimits, horizon_s: int) -> StepSeries:
    """The link's settings, overridden by its forced windows."""
    if not limits.forced:
        return moves
    times_s = sorted({*moves.times_s, *forced_edges_s(limits, horizon_s)})
    settings = ((time_s, forced_setting(limits, time_s)) for time_s in times_s)
    return StepSeries.of((time_s, moves.at(time_s) if forced is None else forced) for time_s, forced in settings)


def switches(moves: StepSeries, limits: LinkLimits) -> list[tuple[int, bool]]:
    """Each start (True) and stop, with one at time 0 where the first setting differs from the link's present one."""
    found, was_on = [], limits.history.on if limits.history else moves.values[0] > 0
    for time_s, setting in zip(moves.times_s, moves.values, strict=True):
        if (setting > 0) != was_on:
            was_on = not was_on
            found.append((time_s, was_on))
    return found


def last_day_starts_s(starts_s: Iterable[float], time_s: float) -> list[float]:
    """The starts that count against `max_starts` at that time: those in the 24 hours up to and including it."""
    return [start_s for start_s in starts_s if time_s - DAY_S < start_s <= time_s]


def starts_in_day(starts_s: Iterable[float], time_s: float) -> int:
    return len(last_day_starts_s(starts_s, time_s))


def start_times_s(moves: StepSeries, limits: LinkLimits, cyclic: bool) -> list[int]:
    starts_s = [time_s for time_s, is_start in switches(moves, limits) if is_start]
    wraps = cyclic and not limits.history and moves.values[0] > 0 and moves.values[-1] == 0
    return [0, *starts_s] if wraps else starts_s


def link_violations(name: str, moves: StepSeries, limits: LinkLimits, cyclic: bool) -> Iterator[Violation]:
    """The link's start, run and rest violations. A forced switch is never one, but counts against later ones.

    The amounts are starts for `max_starts`, and missing hours for `min_run` and `min_rest`.
    """
    if limits.max_starts is not None:
        starts_s = start_times_s(moves, limits, cyclic)
        known_s = [*limits.history.starts_s, *starts_s] if limits.history else starts_s
        excess_s, most = [], 0
        for time_s in starts_s:
            count = starts_in_day(known_s, time_s) if limits.history else starts_s.index(time_s) + 1
            most = max(most, count)
            if count > limits.max_starts and forced_setting(limits, time_s) is None:
                excess_s.append(time_s)
        if excess_s:
            message = f"{name} starts {most} times, against a limit of {limits.max_starts}"
            yield Violation("max_starts", name, excess_s[0], len(excess_s), message)
    if limits.min_run_s or limits.min_rest_s:
        events = switches(moves, limits)
        if limits.history and limits.history.since_s is not None:
            events.insert(0, (limits.history.since_s, limits.history.on))
        for (from_s, is_run), (until_s, _) in pairwise(events):
            short_s = (limits.min_run_s if is_run else limits.min_rest_s) - (until_s - from_s)
            if short_s > 0 and forced_setting(limits, until_s) is None:
                limit: Limit = "min_run" if is_run else "min_rest"
                message = f"{name} {'runs' if is_run else 'rests'} for only {(until_s - from_s) / 60:.0f} minutes"
                yield Violation(limit, name, until_s, short_s / 3600, message)


def switching_violations(problem: Problem, schedule: Schedule) -> Iterator[Violation]:
    for name, limits in problem.links.items():
        moves = schedule[name]
        yield from link_violations(name, moves, limits, problem.cyclic)
        if limits.forced:
            hours, first_s = hours_apart(moves, with_forced(moves, limits, problem.horizon_s), problem.horizon_s)
            if hours:
                yield Violation("forced", name, first_s, hours, f"{name} disobeys an override for {hours:.2f} hours")
    for group in problem.exclusive:
        members = {name: schedule[name] for name in group if name in schedule}
        clashes = [
            (from_s, until_s)
            for from_s, until_s in pairwise([*change_times_s(members), problem.horizon_s])
            if sum(moves.at(from_s) > 0 for moves in members.values()) > 1
        ]
        if clashes:
            hours = sum(until_s - from_s for from_s, until_s in clashes) / 3600
            message = f"{' and '.join(group)} run together for {hours:.2f} hours"
            yield Violation("exclusive", "+".join(group), clashes[0][0], hours, message)


def without_exclusive_overlaps(problem: Problem, schedule: Schedule) -> Schedule:
    """The schedule as the dispatcher would run it: of exclusive links, forced ones run, or else the first to start."""
    result = dict(schedule)
    for group in problem.exclusive:
        members = {name: result[name] for name in group if name in result}
        limits = {name: problem.links[name] for name in members}
        running = [name for name, each in limits.items() if each.history and each.history.on]
        edges_s = {edge_s for each in limits.values() for span in each.forced for edge_s in (span.from_s, span.until_s)}
        points: dict[str, list[tuple[int, float]]] = {name: [] for name in members}
        for time_s in sorted(t for t in {0, *change_times_s(members), *edges_s} if 0 <= t < problem.horizon_s):
            wanted = sorted((name for name in members if members[name].at(time_s)), key=lambda n: n not in running)
            running = [name for name in wanted if forced_setting(limits[name], time_s)] or wanted[:1]
            for name, moves in members.items():
                points[name].append((time_s, moves.at(time_s) * (name in running)))
        result |= {name: StepSeries.of(each) for name, each in points.items()}
    return result


def hours_apart(one: StepSeries, other: StepSeries, until_s: int) -> tuple[float, int]:
    """For how long one is on while the other is off, and from when."""
    times_s = sorted(time_s for time_s in {0, *one.times_s, *other.times_s} if time_s < until_s)
    apart = [
        (start, end) for start, end in pairwise([*times_s, until_s]) if (one.at(start) > 0) != (other.at(start) > 0)
    ]
    return sum(end - start for start, end in apart) / 3600, apart[0][0] if apart else 0


def suppressed_until_s(problem: Problem) -> int:
    return min(tuning.MOVE_SUPPRESSION_S, problem.previous_until_s, problem.horizon_s) if problem.previous else 0
