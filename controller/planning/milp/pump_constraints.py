"""The constraints on when links run, and on the power that they draw."""

from typing import Any

import numpy as np
import pyomo.environ as pyo

from controller.network.conditions import DAY_S
from controller.network.series import Floats
from controller.planning.evaluation.switching_limits import forced_setting, steady_until_s
from controller.planning.milp.builder import Builder, weighted


def combinations(b: Builder) -> None:
    """Each group's combinations share each step, and a rung runs for the shares that include it."""
    model, whole, running = b.model, b.family("one_combination"), b.family("running_share")
    for g, group in enumerate(b.layout.groups):
        for t in b.steps:
            shares = [model.share[g, c, t] for c in range(len(group.combinations))]
            whole.add(pyo.quicksum(shares) == 1)
            b.penalties.append(weighted(b.hours[t] * b.response.steps[t].fines[g], shares))
            for column, unit in enumerate(group.units):
                fewest, most = b.layout.count_range(unit, b.edges_s[t])
                for place, rung in enumerate(b.rungs_of(unit)):
                    running.add(model.run[rung, t] == weighted(1.0 * (group.combinations[:, column] > place), shares))
                    model.run[rung, t].bounds = float(place < fewest), float(place < most)


def switching(b: Builder) -> None:
    """A rung runs for part of a step only if it starts or stops in it."""
    model, linked, ordered = b.model, b.family("switching"), b.family("hierarchy")
    for rung, (_, place) in enumerate(b.rungs):
        for t in b.steps:
            before, after, start = model.on[rung, t], model.on[rung, t + 1], model.start[rung, t]
            linked.add(start >= after - before)
            if b.is_whole(t):
                linked.add(model.run[rung, t] == before)
            else:
                linked.add(start <= 1 - before)
                linked.add(start <= after)
                linked.add(model.run[rung, t] <= before + start)
                linked.add(model.run[rung, t] >= after - start)
        if b.is_whole(b.steps[-1]):
            linked.add(model.on[rung, len(b.steps)] == model.on[rung, len(b.steps) - 1])
        for edge in range(len(b.edges_s)) if place else ():
            ordered.add(model.on[rung, edge] <= model.on[rung - 1, edge])


def exclusive(b: Builder) -> None:
    apart = b.family("exclusive")
    for names in b.problem.exclusive:
        rungs = [rung for rung, (unit, _) in enumerate(b.rungs) if b.layout.units[unit][0] in names]
        for t in b.steps:
            excess = b.excess(b.weights.forbidden_hour * b.hours[t])
            apart.add(pyo.quicksum(b.model.run[rung, t] for rung in rungs) - excess <= 1)
            apart.add(pyo.quicksum(b.model.on[rung, t] for rung in rungs) - excess <= 1)


def power_limits(b: Builder) -> None:
    """Every rung that is on at any time in a step counts towards the step's peak."""
    capped, peaks = b.family("power_cap"), b.family("peak_charge")
    for name, meter in b.problem.meters.items():
        pick = sum((b.picking(b.effects.power.start + pump) for pump in b.judge.meters[name]), np.zeros(b.effects.size))
        rise_kw = b.model.excess.add()
        b.costs.append(meter.peak_price_per_kw * rise_kw)
        for t in b.steps:
            drawn_kw = _peak_kw(b, t, pick)
            if meter.peak_price_per_kw:
                peaks.add(drawn_kw - rise_kw <= meter.peak_so_far_kw)
            if meter.cap_kw and (cap_kw := meter.cap_kw.at(b.edges_s[t])) >= 0:
                capped.add(drawn_kw - b.excess(b.weights.power_cap * b.hours[t]) <= cap_kw)


def _peak_kw(b: Builder, step: int, pick: Floats) -> Any:
    fitted = b.response.steps[step]
    total = float(pick @ fitted.base)
    for group, changes in zip(b.layout.groups, fitted.changes, strict=True):
        drawn_kw = changes @ pick
        total += float(drawn_kw[0])
        for column, unit in enumerate(group.units):
            alone = group.combinations.sum(axis=1) == group.combinations[:, column]
            total += weighted(np.diff(drawn_kw[alone]), [b.ever_on(rung, step) for rung in b.rungs_of(unit)])
    return total


def max_starts(b: Builder) -> None:
    """A unit's members pool their starts, in each window of 24 hours where they have a history."""
    first, limited = b.family("first_start"), b.family("max_starts")
    every = range(-1, len(b.steps))
    for unit, members in enumerate(b.layout.units):
        limits = b.problem.links[members[0]]
        histories = [history for name in members if (history := b.problem.links[name].history)]
        for place, rung in enumerate(b.rungs_of(unit)):
            if histories:
                first.add(b.model.start[rung, -1] >= b.model.on[rung, 0] - (place < sum(h.on for h in histories)))
            elif b.problem.cyclic:
                first.add(b.model.start[rung, -1] >= b.model.on[rung, 0] - b.model.on[rung, len(b.steps)])
        b.costs.append(limits.start_cost * b.starts(unit, every))
        if limits.max_starts is None:
            continue
        excess = b.excess(b.weights.max_starts)
        windows: dict[tuple[int, int], int] = {}
        for last in every if histories else every[-1:]:
            since_s = b.edges_s[max(last + b.is_whole(max(last, 0)), 0)] - DAY_S if histories else -DAY_S
            used = [sum(start_s > since_s for start_s in history.starts_s) for history in histories] or [0] * len(
                members
            )
            opening = next(t for t in every if b.edges_s[t + 1] > since_s)
            windows[opening, sum(max(limits.max_starts - count, 0) for count in used)] = last
        for (opening, left), last in windows.items():
            limited.add(b.starts(unit, range(opening, last + 1)) - excess <= left)


def run_and_rest(b: Builder) -> None:
    """A start is followed by enough running, and a stop by enough rest. Polishing then makes this exact."""
    lasting = b.family("min_run_and_rest")
    for unit, members in enumerate(b.layout.units):
        limits = b.problem.links[members[0]]
        for is_run, least_s in ((True, limits.min_run_s), (False, limits.min_rest_s)):
            if least_s:
                _hold(b, lasting, unit, is_run, least_s)


def _hold(b: Builder, lasting: Any, unit: int, is_run: bool, least_s: int) -> None:
    members, rungs, model = b.layout.units[unit], b.rungs_of(unit), b.model
    histories = [history for name in members if (history := b.problem.links[name].history)]
    ends_s = [h.since_s + least_s for h in histories if h.on == is_run and h.since_s is not None]

    def held(count: Any) -> Any:
        return count if is_run else len(members) - count

    def switched(step: int) -> Any:
        before = b.count(unit, step) if step >= 0 else sum(history.on for history in histories)
        return b.starts(unit, [step]) + (0 if is_run else before - b.count(unit, step + 1))

    shares = [held(pyo.quicksum(model.run[rung, t] for rung in rungs)) for t in b.steps]
    for t in range(-1 if histories else 0, len(b.steps)):
        if forced_setting(b.problem.links[members[0]], b.edges_s[max(t, 0)]) is not None:
            continue
        excess = b.excess(b.weights.short_hour * least_s / 3600)
        reach = [k for k in b.steps if k >= t and b.edges_s[k] < b.edges_s[t + 1] + least_s]
        if reach and b.edges_s[t + 1] + least_s <= b.edges_s[-1]:
            hours = pyo.quicksum(b.hours[k] * shares[k] for k in reach)
            lasting.add(hours + least_s / 3600 * excess >= least_s / 3600 * switched(t))
        if t >= 0:
            recent = [
                k
                for k in range(-1 if histories else 0, t)
                if b.edges_s[t] - b.edges_s[max(k + b.is_whole(t), 0)] < least_s
            ]
            lasting.add(held(b.count(unit, t)) + excess >= pyo.quicksum(switched(k) for k in recent))
            owed = sum(min(max(end_s - b.edges_s[t], 0) / 3600 / b.hours[t], 1) for end_s in ends_s)
            if owed:
                lasting.add(shares[t] + excess >= owed)
                lasting.add(held(b.count(unit, t)) + excess >= sum(end_s > b.edges_s[t] for end_s in ends_s))


def steadiness(b: Builder) -> None:
    """Changing the near future from what the last plan said has a small price."""
    previous, until_s, changed = b.problem.previous or {}, steady_until_s(b.problem), b.family("steadiness")
    for unit, members in enumerate(b.layout.units):
        if members[0] in b.weights.change_of_mind and all(name in previous for name in members):
            for t in (t for t in b.steps if b.edges_s[t] < until_s):
                minutes_s = np.arange(b.edges_s[t], b.edges_s[t + 1], 60)
                was = float(np.sum([np.mean(previous[name].sample(minutes_s) > 0) for name in members]))
                now = pyo.quicksum(b.model.run[rung, t] for rung in b.rungs_of(unit))
                change = b.excess(b.weights.change_of_mind[members[0]] * b.hours[t])
                changed.add(change >= now - was)
                changed.add(change >= was - now)
