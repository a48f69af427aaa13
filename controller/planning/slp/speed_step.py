"""One trust-region step in pump speeds and switch times together, solved with CasADi and IPOPT.

Each unit has one speed in each step. EPANET applies the affinity laws and the efficiency at speed; their effect on
every flow and power is taken as a parabola, since the best speed is usually where its curvature wins.
"""

import random
from dataclasses import dataclass, replace

import casadi
import numpy as np

from controller.network.schedule import Schedule
from controller.network.series import Floats
from controller.planning.discretization import Layout
from controller.planning.evaluation.switching_limits import forced_setting
from controller.planning.slp.linear_model import LocalModel, Push, Rows
from controller.planning.slp.switch_variables import Shifting

_LEAST_PROBE = 0.01


@dataclass(frozen=True)
class _Dial:
    unit: int
    step: int
    speed: float
    lowest: float
    highest: float


def with_new_speeds(layout: Layout, moves: Shifting, trust: float, dice: random.Random, seconds: float) -> Schedule:
    local, first = moves.local, len(moves.reach)
    dials, pushes = _dials(layout, local, trust, first)
    if not dials:
        return local.candidate.schedule
    lower = np.array([dial.lowest - dial.speed for dial in dials])
    upper = np.array([dial.highest - dial.speed for dial in dials])
    reach = np.maximum(-lower, upper)
    costs, rows = moves.carried(pushes, np.stack([reach, reach**2], axis=1).ravel())
    shift_reach = _one_way(moves, dice)
    found = _solve(costs, rows, np.append(np.zeros(first), lower), np.append(shift_reach, upper), first, seconds)
    speeds = layout.speeds(local.candidate.schedule)
    for dial, change in zip(dials, found[first:], strict=True):
        speeds[dial.step, dial.unit] = dial.speed + change
    return layout.at_speeds(moves.applied(found[:first]), speeds)


def _dials(layout: Layout, local: LocalModel, trust: float, first: int) -> tuple[list[_Dial], list[Push]]:
    """Dial k has two levers after `first`: its change in speed, and the square of that."""
    names, dials, pushes = list(layout.problem.links), dict[tuple[int, int], tuple[int, _Dial]](), []
    for span, step in enumerate(local.steps):
        instant = local.instant(span)
        for unit, members in enumerate(layout.units):
            limits = layout.problem.links[members[0]]
            running = [link for link in map(names.index, members) if instant.settings[link]]
            if limits.min_speed == 1 or not running or forced_setting(limits, instant.time_s) is not None:
                continue
            speed = instant.settings[running[0]]
            fresh = _Dial(unit, step, speed, max(speed - trust, limits.min_speed), min(speed + trust, 1))
            index, dial = dials.setdefault((unit, step), (len(dials), fresh))
            changes = _probes(dial)
            tried = []
            for change in changes:
                other = instant
                for link in running:
                    other = other.with_setting(link, dial.speed + change)
                tried.append(local.push(0, span, span, instant, other))
            # Solves for the parabola through no change and the two that were tried.
            weights = local.hours[span] * np.linalg.inv(np.array([[change, change**2] for change in changes]))
            for lever, (one, two) in enumerate(weights, first + 2 * index):
                effects, cost = (
                    one * tried[0].effects + two * tried[1].effects,
                    one * tried[0].cost + two * tried[1].cost,
                )
                pushes.append(replace(tried[0], lever=lever, effects=effects, cost=cost))
    return [dial for _, dial in dials.values()], pushes


def _probes(dial: _Dial) -> tuple[float, float]:
    down, up = min(dial.lowest - dial.speed, -_LEAST_PROBE), max(dial.highest - dial.speed, _LEAST_PROBE)
    return down, up


def _one_way(moves: Shifting, dice: random.Random) -> Floats:
    """A switch whose two directions are not each other's opposite may go only one way, chosen by chance."""
    reach, costs = moves.reach.copy(), {push.lever: push.cost for push in moves.pushes}
    for earlier in range(0, len(reach), 2):
        one, other = costs.get(earlier, 0.0), costs.get(earlier + 1, 0.0)
        if reach[earlier] and reach[earlier + 1] and abs(one + other) > 1e-3 * abs(one):
            reach[earlier + dice.randrange(2)] = 0
    return reach


def _solve(costs: Floats, rows: Rows, lower: Floats, upper: Floats, first: int, seconds: float) -> Floats:
    choice, excess = casadi.MX.sym("choice", len(lower)), casadi.MX.sym("excess", len(rows.weights))
    changes = choice[first:]
    levers = casadi.vertcat(choice[:first, 0], casadi.vec(casadi.horzcat(changes, changes**2).T), excess)
    prices = np.append(costs, rows.weights) / (np.abs(costs).mean() + 1e-12)
    problem = {
        "x": casadi.vertcat(choice, excess),
        "f": casadi.dot(casadi.DM(prices), levers),
        "g": casadi.mtimes(
            casadi.sparsify(casadi.DM(np.hstack([rows.matrix(), np.eye(len(rows.weights))[rows.excess]])), 1e-7), levers
        )
        if rows.rows
        else casadi.MX(0, 1),
    }
    options = {"print_level": 0, "sb": "yes", "tol": 1e-4, "max_iter": 80, "max_wall_time": max(seconds, 0.05)}
    solver = casadi.nlpsol("speeds", "ipopt", problem, {"print_time": False, "ipopt": options})
    none = np.zeros(len(rows.weights))
    found = solver(lbx=np.append(lower, none), ubx=np.append(upper, none + np.inf), lbg=rows.least, ubg=np.inf)
    # Whatever IPOPT's status, its last point is only a proposal: EPANET decides whether it is kept.
    proposal: Floats = np.nan_to_num(np.array(found["x"]).ravel()[: len(lower)]).clip(lower, upper)
    return proposal
