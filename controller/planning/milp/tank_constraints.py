"""The constraints on tanks, pressures and sources."""

import math

import numpy as np
import pyomo.environ as pyo

from controller.planning.evaluation.suction import suction_level_m
from controller.planning.milp.builder import Builder, weighted

CLEARANCE_M = 0.002  # kept from each level limit, against rounding to whole minutes
_ROOM = 1.1  # a full tank refuses at most what arrives, give or take the fit
_FULLER = 1e-4  # of a tank's end weight: breaks the repeating day's ties towards more water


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
            model.refused[i, t] <= weighted(arriving_m, (model.share[g, c, t] for c in range(len(arriving_m))))
        )
        # EPANET lets a full tank drain for a hydraulic step before it opens the inlet again.
        least_m = min(
            brim_m - 0.02 * b.effects.range_m[i], b.response.levels_m[t + 1, i] if b.response.full[t, i] else brim_m
        )
        brimming.add(model.level[i, t + 1] >= least_m - CLEARANCE_M - 3 * b.effects.range_m[i] * (1 - model.full[i, t]))


def tank_limits(b: Builder) -> None:
    level, weights, judge = b.model.level, b.weights, b.judge
    empty, reserve, top = b.family("tank_empty"), b.family("tank_reserve"), b.family("tank_full")
    reserve_m = np.maximum(judge.reserve_m(b.layout.edges_s), judge.reserve_m(b.layout.edges_s - 1))
    floor_m, ceiling_m = judge.floor_m(b.layout.edges_s), judge.ceiling_m(b.layout.edges_s)
    reserve_weights, ceiling_weights = judge.reserve_weights(b.layout.edges_s), judge.ceiling_weights(b.layout.edges_s)
    for i in b.tanks:
        for edge in range(1, len(b.edges_s)):
            if math.isfinite(floor_m[edge, i]):
                empty.add(level[i, edge] + b.excess(weights.tank_empty[i]) >= floor_m[edge, i] + CLEARANCE_M)
            if math.isfinite(reserve_m[edge, i]):
                reserve.add(level[i, edge] + b.excess(reserve_weights[edge, i]) >= reserve_m[edge, i] + CLEARANCE_M)
            if math.isfinite(top_m := min(ceiling_m[edge, i] - CLEARANCE_M, b.effects.brim_m[i])):
                top.add(level[i, edge] - b.excess(ceiling_weights[edge, i]) <= top_m)


def suction(b: Builder) -> None:
    """A pump needs its suction level at each edge where it is on. A reserve above that level saves the rows."""
    wet, model, edges_s = b.family("suction"), b.model, b.layout.edges_s
    lowest_m = np.minimum(np.maximum(b.judge.reserve_m(edges_s), b.judge.empty_m), b.response.levels_m)
    for _, name, i in b.effects.suctions:
        unit = next(unit for unit, members in enumerate(b.layout.units) if name in members)
        rung, weight = b.rungs_of(unit)[0], b.weights.suction[name] / b.effects.range_m[i]
        for t in b.steps if name == b.layout.units[unit][0] else ():
            least_m = suction_level_m(b.problem, name, b.edges_s[t]) + CLEARANCE_M
            if least_m > lowest_m[t + 1, i] and not b.layout.count_range(unit, b.edges_s[t])[0]:
                # A pump that is off must leave the tank free to break its other limits.
                room_m, excess = least_m - min(lowest_m[t + 1, i], b.judge.empty_m[i]), b.excess(weight)
                for running in (model.run[rung, t], model.on[rung, t + 1]):
                    wet.add(model.level[i, t + 1] + room_m * (1 - running) + excess >= least_m)


def tank_start(b: Builder) -> None:
    for i, name in enumerate(b.judge.tanks):
        b.model.level[i, 0].bounds = (b.problem.start_level_m(name),) * 2


def tank_end(b: Builder) -> None:
    ends = b.family("tank_end")
    for i in np.flatnonzero(np.isfinite(b.judge.end_m)):
        ends.add(b.model.level[i, len(b.steps)] + b.excess(b.judge.end_weights[i]) >= b.judge.end_m[i])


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
