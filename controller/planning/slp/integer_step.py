"""Solves the SLP's subproblem in whole points of the switching grid: an LP, rounding, then greedy descent."""

import random

import numpy as np

from controller.network.series import Floats
from controller.planning import tuning
from controller.planning.budget import Budget
from controller.planning.discretization import Ints
from controller.planning.highs import SoftLp
from controller.planning.slp.soft_constraints import SoftConstraints

_PAIRED = 12  # the most promising single moves, which are tried with every second move
_MOST_DESCENTS = 60
_MOST_SOLVES = 10
_FIRST_REACH = 0.15  # the first solve has the rows that this share of every move could break
_SMALL = 40_000  # rows times variables, up to which pairs of moves are tried


def integer_step(costs: Floats, rows: SoftConstraints, grid_hours: float, rng: random.Random, budget: Budget) -> Floats:
    """The step in hours, (2 · switches,). Each switch has an earlier and a later variable, and uses only one."""
    costs = costs + 1e-5 * np.median(np.abs(costs))  # leaves a switch alone where nothing is gained
    matrix, least, excess = rows.matrix(), np.array(rows.least), np.array(rows.excess, dtype=int)
    pairs = _relaxed(costs, rows, matrix, rng, budget)
    shifts = np.round((pairs[:, 1] - pairs[:, 0]) / grid_hours)
    # The descent counts every row, so those that share a slack and are short share its weight.
    is_short = least - matrix @ (grid_hours * _variables(shifts)) > 0
    weights = np.array(rows.weights) / np.bincount(excess[is_short], minlength=len(rows.weights)).clip(1)
    reach = np.round(rows.reach / grid_hours)
    shifts = _descend(shifts, grid_hours * costs, reach, grid_hours * matrix, least, weights[excess])
    budget.spend(tuning.DESCENT_WORK_S * len(rows.weights) * len(costs))
    return grid_hours * _variables(shifts)


def _variables(shifts: Floats) -> Floats:
    return np.stack([np.maximum(-shifts, 0), np.maximum(shifts, 0)], axis=1).ravel()


def _worst_rows(short: Floats, excess: Ints) -> Ints:
    """The most violated row among those that share each slack."""
    order = np.lexsort((-short, excess))
    worst: Ints = order[np.arange(len(order)) == np.searchsorted(excess[order], excess[order])]
    return worst


def _relaxed(costs: Floats, rows: SoftConstraints, matrix: Floats, rng: random.Random, budget: Budget) -> Floats:
    """The LP's solution, by constraint generation: the rows are dense and few of them are active."""
    least, excess, weights = np.array(rows.least), np.array(rows.excess, dtype=int), np.array(rows.weights)
    lp, variables, excesses = SoftLp(costs, rows.reach, budget), np.zeros(len(costs)), np.zeros(len(weights))
    active, slacks = np.zeros(len(least), dtype=bool), np.full(len(weights), -1)  # each slack's place in the LP
    for attempt in range(_MOST_SOLVES):
        short = least - matrix @ variables - excesses[excess]
        worst = _worst_rows(short, excess)
        nearest = 1e-5 if attempt else -_FIRST_REACH * (np.abs(matrix[worst]) @ rows.reach)
        joining = worst[~active[worst] & (short[worst] > nearest)]
        # Where a switch's two directions differ, moving both ways at once can look like a gain.
        pairs = variables.reshape(-1, 2)
        both = np.flatnonzero(pairs.min(axis=1) > 1e-6)
        if attempt and not joining.size and not both.size:
            break
        active[joining], new = True, excess[joining][slacks[excess[joining]] < 0]
        slacks[new] = slacks.max(initial=-1) + 1 + np.arange(len(new))
        lp.add_slacks(weights[new])
        lp.add_rows(matrix[joining], least[joining], slacks[excess[joining]])
        lp.fix_at_zero(2 * both + (pairs[both] + np.array([rng.random() * 1e-5, 5e-6])).argmin(axis=1))
        if (found := lp.solve()) is None:
            break
        variables, excesses[slacks >= 0] = found[0], found[1][slacks[slacks >= 0]]
    return variables.reshape(-1, 2)


def _descend(shifts: Floats, costs: Floats, reach: Floats, matrix: Floats, least: Floats, weights: Floats) -> Floats:
    """Repairs what rounding violated, by moving one or two switches one grid point at a time."""
    variables = np.arange(len(costs))
    switch, sign, largest = variables // 2, np.tile([-1, 1], len(shifts)), np.abs(matrix).max(axis=1, initial=0)
    for _ in range(_MOST_DESCENTS):
        used = shifts[switch] * sign
        # A move against the switch's present shift takes back the other variable.
        column, amount = np.where(used < 0, variables ^ 1, variables), np.where(used < 0, -1.0, 1.0)
        short = least - matrix @ np.maximum(used, 0)
        near = short > -2 * largest
        short, weight, helps = short[near], weights[near], matrix[near][:, column] * amount
        prices = np.where(used < reach, costs[column] * amount, np.inf)
        left = np.maximum(short[:, None] - helps, 0)
        merit, singles = weight @ np.maximum(short, 0) - 1e-9, prices + weight @ left
        chosen = [int(singles.argmin())]
        if singles.min() >= merit:
            if helps.size > _SMALL:
                break
            firsts = np.argsort(prices + (weight * (short > 0)) @ left)[:_PAIRED]
            left = np.maximum(short[:, None, None] - helps[:, firsts, None] - helps[:, None, :], 0)
            doubles = prices[firsts, None] + prices + np.tensordot(weight, left, 1)
            doubles[switch[firsts, None] == switch] = np.inf
            if doubles.min() >= merit:
                break
            first, second = np.unravel_index(doubles.argmin(), doubles.shape)
            chosen = [int(firsts[first]), int(second)]
        shifts[switch[chosen]] += sign[chosen]
    return shifts
