"""The scheduling MILP in Pyomo. docs/planner.md gives each equation under the same name.

A *rung* is one place in a unit of identical pumps: rung j runs when at least j of them do. It is on or off at each
edge between steps, and so switches at most once in a step, at any minute.
"""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
import pyomo.environ as pyo

from controller.network.conditions import DAY_S
from controller.network.series import Floats
from controller.planning.effects import Effects
from controller.planning.layout import Layout
from controller.planning.response import Response
from controller.planning.switching import forced_setting, steady_until_s

CLEARANCE_M = 0.002  # kept from each level limit, against rounding to whole minutes
_NEGLIGIBLE = 1e-7
_ROOM = 1.1  # a full tank refuses at most what arrives, give or take the fit
_FULLER = 1e-4  # of a tank's end weight: breaks the repeating day's ties towards more water


def _weighted(coefficients: Iterable[float], variables: Iterable[Any]) -> Any:
    pairs = zip(coefficients, variables, strict=True)
    return pyo.quicksum(float(factor) * variable for factor, variable in pairs if abs(factor) > _NEGLIGIBLE)


class Builder:
    """Holds what the families of constraints share."""

    def __init__(self, layout: Layout, effects: Effects, response: Response) -> None:
        self.layout, self.effects, self.response = layout, effects, response
        self.problem, self.judge, self.weights = layout.problem, effects.judge, effects.judge.weights
        self.edges_s: list[int] = layout.edges_s.tolist()
        self.hours: list[float] = layout.hours.tolist()
        self.steps, self.tanks = range(len(self.hours)), range(len(self.judge.tanks))
        self.rungs = [(unit, place) for unit, members in enumerate(layout.units) for place in range(len(members))]
        self.costs: list[Any] = []
        self.model = model = pyo.ConcreteModel()
        rungs, edges = range(len(self.rungs)), range(len(self.edges_s))
        combinations = [(g, c) for g, group in enumerate(layout.groups) for c in range(len(group.combinations))]
        fillings = [(i, t) for t in self.steps for i in response.steps[t].turning_away]
        model.share = pyo.Var(combinations, self.steps, bounds=(0, 1))
        model.run = pyo.Var(rungs, self.steps, bounds=(0, 1))
        model.on = pyo.Var(rungs, edges, domain=pyo.Binary)
        model.start = pyo.Var(rungs, range(-1, len(self.hours)), bounds=(0, 1))  # -1 is at time 0 itself
        model.level = pyo.Var(self.tanks, edges)
        model.refused = pyo.Var(fillings, domain=pyo.NonNegativeReals)
        model.full = pyo.Var(fillings, domain=pyo.Binary)
        model.excess = pyo.VarList(domain=pyo.NonNegativeReals)
        self.penalties: list[Any] = []

    def family(self, name: str) -> Any:
        self.model.add_component(name, pyo.ConstraintList())
        return self.model.component(name)

    def excess(self, weight: float) -> Any:
        """A new variable by which a limit may break, at that price."""
        variable = self.model.excess.add()
        self.penalties.append(float(weight) * variable)
        return variable

    def effect(self, step: int, pick: Floats, with_refusals: bool = True) -> Any:
        """The step's mean of `pick`·effects."""
        model, fitted = self.model, self.response.steps[step]
        slopes = pick @ fitted.slopes
        factors, variables = [*slopes / 2, *slopes / 2], [model.level[i, step + k] for k in (0, 1) for i in self.tanks]
        for g, changes in enumerate(fitted.changes):
            factors += (changes @ pick).tolist()
            variables += [model.share[g, c, step] for c in range(len(changes))]
        for tank, change in fitted.turning_away.items() if with_refusals else ():
            factors.append(pick @ change / self.hours[step])
            variables.append(model.refused[tank, step])
        return _weighted(factors, variables) + float(pick @ fitted.base - slopes @ fitted.levels_m)

    def picking(self, index: int) -> Floats:
        pick = np.zeros(self.effects.size)
        pick[index] = 1
        return pick

    def rungs_of(self, unit: int) -> list[int]:
        return [rung for rung, (its_unit, _) in enumerate(self.rungs) if its_unit == unit]

    def count(self, unit: int, edge: int) -> Any:
        return pyo.quicksum(self.model.on[rung, edge] for rung in self.rungs_of(unit))

    def starts(self, unit: int, steps: Iterable[int]) -> Any:
        return pyo.quicksum(self.model.start[rung, step] for step in steps for rung in self.rungs_of(unit))

    def ever_on(self, rung: int, step: int) -> Any:
        if self.is_whole(step):
            return self.model.on[rung, step]
        return self.model.on[rung, step] + self.model.start[rung, step]

    def is_whole(self, step: int) -> bool:
        """Whether the switching grid leaves no room to switch inside this step."""
        return self.edges_s[step + 1] - self.edges_s[step] <= self.problem.switch_grid_s


def build(layout: Layout, effects: Effects, response: Response, repeating: bool = False) -> Any:
    """With `repeating`, the start levels are free and the end levels equal them: the cheapest repeating day."""
    b = Builder(layout, effects, response)
    for family in (combinations, tank_balance, full_tanks, tank_limits, min_pressure, source_allowance, switching):
        family(b)
    for family in (exclusive, power_limits, tank_turnover):
        family(b)
    for family in (repeating_day,) if repeating else (tank_start, tank_end, max_starts, run_and_rest, steadiness):
        family(b)
    energy = [hours * b.effect(t, response.steps[t].tariff) for t, hours in enumerate(b.hours)]
    b.model.objective = pyo.Objective(expr=pyo.quicksum([*energy, *b.costs, *b.penalties]))
    return b.model


def combinations(b: Builder) -> None:
    """Each group's combinations share each step, and a rung runs for the shares that include it."""
    model, whole, running = b.model, b.family("one_combination"), b.family("running_share")
    for g, group in enumerate(b.layout.groups):
        for t in b.steps:
            shares = [model.share[g, c, t] for c in range(len(group.combinations))]
            whole.add(pyo.quicksum(shares) == 1)
            b.penalties.append(_weighted(b.hours[t] * b.response.steps[t].fines[g], shares))
            for column, unit in enumerate(group.units):
                fewest, most = b.layout.count_range(unit, b.edges_s[t])
                for place, rung in enumerate(b.rungs_of(unit)):
                    running.add(model.run[rung, t] == _weighted(1.0 * (group.combinations[:, column] > place), shares))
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


def tank_balance(b: Builder) -> None:
    level = b.model.level
    b.model.tank_balance = pyo.Constraint(
        b.tanks, b.steps, rule=lambda _, i, t: level[i, t + 1] == level[i, t] + b.hours[t] * b.effect(t, b.picking(i))
    )


def full_tanks(b: Builder) -> None:
    """A tank refuses water only in a step that it ends full, and only what arrives."""
    model, refusing, brimming = b.model, b.family("refuses_if_full"), b.family("full_at_brim")
    for i, t in model.full:
        fitted, brim_m = b.response.steps[t], b.effects.brim_m[i]
        best = [changes[:, i].max() for changes in fitted.changes]
        most_m = _ROOM * b.hours[t] * (fitted.base[i] + sum(best))
        refusing.add(model.refused[i, t] <= max(most_m, 0) * model.full[i, t])
        g = int(np.argmax([np.ptp(changes[:, i]) for changes in fitted.changes]))
        arriving_m = np.maximum(most_m + _ROOM * b.hours[t] * (fitted.changes[g][:, i] - best[g]), 0)
        refusing.add(
            model.refused[i, t] <= _weighted(arriving_m, (model.share[g, c, t] for c in range(len(arriving_m))))
        )
        depth_m = 3 * b.effects.range_m[i]
        brimming.add(model.level[i, t + 1] >= brim_m - 0.02 * b.effects.range_m[i] - depth_m * (1 - model.full[i, t]))


def tank_limits(b: Builder) -> None:
    level, weights, judge = b.model.level, b.weights, b.judge
    empty, reserve, top = b.family("tank_empty"), b.family("tank_reserve"), b.family("tank_full")
    reserve_m = np.maximum(judge.reserve_m(b.layout.edges_s), judge.reserve_m(b.layout.edges_s - 1))
    for i in b.tanks:
        for edge in range(1, len(b.edges_s)):
            empty.add(level[i, edge] + b.excess(weights.tank_empty[i]) >= judge.empty_m[i] + CLEARANCE_M)
            if math.isfinite(reserve_m[edge, i]):
                reserve.add(level[i, edge] + b.excess(weights.tank_reserve[i]) >= reserve_m[edge, i] + CLEARANCE_M)
            top_m = min(judge.top_m[i] - CLEARANCE_M, b.effects.brim_m[i])
            top.add(level[i, edge] - b.excess(weights.tank_full[i]) <= top_m)


def tank_start(b: Builder) -> None:
    for i, name in enumerate(b.judge.tanks):
        b.model.level[i, 0].bounds = (b.problem.start_level_m(name),) * 2


def tank_end(b: Builder) -> None:
    ends = b.family("tank_end")
    for i in np.flatnonzero(np.isfinite(b.judge.end_m)):
        ends.add(b.model.level[i, len(b.steps)] + b.excess(b.weights.tank_end[i]) >= b.judge.end_m[i])


def repeating_day(b: Builder) -> None:
    level, ends = b.model.level, b.family("repeating_day")
    for i in b.tanks:
        ends.add(level[i, len(b.steps)] + b.excess(b.weights.tank_end[i]) >= level[i, 0])
        level[i, 0].bounds = b.judge.empty_m[i], None
        b.costs.append(-_FULLER * float(b.weights.tank_end[i]) * level[i, 0])


def tank_turnover(b: Builder) -> None:
    """Holds apart the two times at which the fitted trajectory is highest and lowest."""
    level, apart = b.model.level, b.family("tank_turnover")
    for i in np.flatnonzero(b.judge.turnover_m):
        high, low = int(b.response.levels_m[:, i].argmax()), int(b.response.levels_m[:, i].argmin())
        if high != low:
            excess = b.excess(b.weights.tank_turnover[i])
            apart.add(level[i, high] - level[i, low] + excess >= b.judge.turnover_m[i] + CLEARANCE_M)


def min_pressure(b: Builder) -> None:
    """Combinations that fall short are fined by their share; this keeps the levels that the others rely on."""
    floors, pick = b.family("min_pressure"), b.picking(b.effects.margin)
    for t in b.steps if b.problem.min_pressure_m else ():
        floors.add(b.effect(t, pick) + b.excess(b.weights.min_pressure * b.hours[t]) >= 0)


def source_allowance(b: Builder) -> None:
    allowed = b.family("source_allowance")
    for name, source in b.problem.sources.items():
        pick = b.picking(b.effects.source.start + b.judge.sources[name])
        for allowance in source.allowances:
            hours = np.diff(np.clip(b.edges_s, allowance.from_s, allowance.until_s)) / 3600
            drawn_m3 = pyo.quicksum(float(hours[t]) * b.effect(t, pick) for t in b.steps if hours[t])
            allowed.add(drawn_m3 - b.excess(b.weights.source_allowance) <= allowance.volume_m3)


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
            total += _weighted(np.diff(drawn_kw[alone]), [b.ever_on(rung, step) for rung in b.rungs_of(unit)])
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
