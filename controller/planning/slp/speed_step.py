"""One trust-region step in pump speeds and switch times together, solved with CasADi and IPOPT.

Each bank has one speed in each step. EPANET applies the affinity laws and the efficiency at speed. Each flow and power
is modelled as a·Δs + b·Δs² in the change of speed Δs, because the best speed is usually set by the curvature.
"""

import random
from dataclasses import dataclass, replace

import casadi
import numpy as np

from controller.network.schedule import Schedule
from controller.network.series import Floats
from controller.planning import tuning
from controller.planning.budget import Budget
from controller.planning.discretization import Discretization
from controller.planning.slp.linear_model import Impulse, LinearModel
from controller.planning.slp.soft_constraints import SoftConstraints
from controller.planning.slp.switch_variables import SwitchVariables
from controller.planning.switching_limits import forced_setting

_LEAST_TRIAL_CHANGE = 0.01


@dataclass(frozen=True)
class _SpeedVariable:
    bank: int
    step: int
    speed: float
    lowest: float
    highest: float


def with_new_speeds(
    discretization: Discretization, moves: SwitchVariables, trust: float, rng: random.Random, budget: Budget
) -> Schedule:
    local, first = moves.local, len(moves.reach)
    speed_vars, impulses = _speed_variables(discretization, local, trust, first)
    if not speed_vars:
        return local.candidate.schedule
    lower = np.array([speed_var.lowest - speed_var.speed for speed_var in speed_vars])
    upper = np.array([speed_var.highest - speed_var.speed for speed_var in speed_vars])
    reach = np.maximum(-lower, upper)
    costs, rows = moves.linearized(impulses, np.stack([reach, reach**2], axis=1).ravel())
    shift_reach = _one_way(moves, rng)
    found = _solve(costs, rows, np.append(np.zeros(first), lower), np.append(shift_reach, upper), first, budget)
    speeds = discretization.speeds(local.candidate.schedule)
    for speed_var, change in zip(speed_vars, found[first:], strict=True):
        speeds[speed_var.step, speed_var.bank] = speed_var.speed + change
    return discretization.at_speeds(moves.applied(found[:first]), speeds)


def _speed_variables(
    discretization: Discretization, local: LinearModel, trust: float, first: int
) -> tuple[list[_SpeedVariable], list[Impulse]]:
    """The speed variables and their impulses. Speed k has two columns after `first`: its change, and the square."""
    names, speed_vars, impulses = (
        list(discretization.problem.links),
        dict[tuple[int, int], tuple[int, _SpeedVariable]](),
        [],
    )
    for span, step in enumerate(local.steps):
        point = local.middles[span]
        for bank, members in enumerate(discretization.banks):
            limits = discretization.problem.links[members[0]]
            running = [link for link in map(names.index, members) if point.settings[link]]
            if limits.min_speed == 1 or not running or forced_setting(limits, point.time_s) is not None:
                continue
            speed = point.settings[running[0]]
            fresh = _SpeedVariable(bank, step, speed, max(speed - trust, limits.min_speed), min(speed + trust, 1))
            index, speed_var = speed_vars.setdefault((bank, step), (len(speed_vars), fresh))
            changes = _trial_changes(speed_var)
            tried = []
            for change in changes:
                other = point
                for link in running:
                    other = other.with_setting(link, speed_var.speed + change)
                tried.append(local.impulse(0, span, span, point, other))
            # Solves for the parabola through no change and the two that were tried.
            weights = local.hours[span] * np.linalg.inv(np.array([[change, change**2] for change in changes]))
            for variable, (one, two) in enumerate(weights, first + 2 * index):
                response, cost = (
                    one * tried[0].change + two * tried[1].change,
                    one * tried[0].cost + two * tried[1].cost,
                )
                impulses.append(replace(tried[0], variable=variable, change=response, cost=cost))
    return [speed_var for _, speed_var in speed_vars.values()], impulses


def _trial_changes(speed_var: _SpeedVariable) -> tuple[float, float]:
    down, up = (
        min(speed_var.lowest - speed_var.speed, -_LEAST_TRIAL_CHANGE),
        max(speed_var.highest - speed_var.speed, _LEAST_TRIAL_CHANGE),
    )
    return down, up


def _one_way(moves: SwitchVariables, rng: random.Random) -> Floats:
    """A switch whose two directions are not each other's opposite may go only one way, chosen at random."""
    reach, costs = moves.reach.copy(), {impulse.variable: impulse.cost for impulse in moves.impulses}
    for earlier in range(0, len(reach), 2):
        one, other = costs.get(earlier, 0.0), costs.get(earlier + 1, 0.0)
        if reach[earlier] and reach[earlier + 1] and abs(one + other) > 1e-3 * abs(one):
            reach[earlier + rng.randrange(2)] = 0
    return reach


def _solve(costs: Floats, rows: SoftConstraints, lower: Floats, upper: Floats, first: int, budget: Budget) -> Floats:
    choice, excess = casadi.MX.sym("choice", len(lower)), casadi.MX.sym("excess", len(rows.weights))
    changes = choice[first:]
    variables = casadi.vertcat(choice[:first, 0], casadi.vec(casadi.horzcat(changes, changes**2).T), excess)
    prices = np.append(costs, rows.weights) / (np.abs(costs).mean() + 1e-12)
    problem = {
        "x": casadi.vertcat(choice, excess),
        "f": casadi.dot(casadi.DM(prices), variables),
        "g": casadi.mtimes(
            casadi.sparsify(casadi.DM(np.hstack([rows.matrix(), np.eye(len(rows.weights))[rows.excess]])), 1e-7),
            variables,
        )
        if rows.least
        else casadi.MX(0, 1),
    }
    options = {"print_level": 0, "sb": "yes", "tol": 1e-4, "max_iter": 80}
    solver = casadi.nlpsol("speeds", "ipopt", problem, {"print_time": False, "ipopt": options})
    none = np.zeros(len(rows.weights))
    found = solver(lbx=np.append(lower, none), ubx=np.append(upper, none + np.inf), lbg=rows.least, ubg=np.inf)
    budget.spend(tuning.IPOPT_WORK_S * solver.stats()["iter_count"] * (len(rows.least) + len(lower)))
    # Whatever IPOPT's status, its last point is only a proposal: EPANET decides whether it is kept.
    proposal: Floats = np.nan_to_num(np.array(found["x"]).ravel()[: len(lower)]).clip(lower, upper)
    return proposal
