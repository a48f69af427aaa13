"""The look-ahead's time steps: those of the horizon, then longer ones in which one day's hydraulics repeat."""

from dataclasses import dataclass, fields
from itertools import pairwise

import numpy as np

from controller.network.conditions import DAY_S
from controller.network.series import Floats
from controller.planning import tuning
from controller.planning.discretization import Discretization, Ints
from controller.planning.evaluation.objective import ScheduleEvaluator
from controller.planning.surrogate.coefficients import AffineModel
from controller.planning.surrogate.snapshots import SnapshotSampler


@dataclass(frozen=True)
class StepTable:
    """The affine models of consecutive steps, as arrays with a row for each step.

        y = base + Σ share·changes + slopes·(level − levels_m)

    A response y has the sampler's entries, and then the cost of an hour. The groups' combinations follow one another.
    """

    until_s: Ints
    hours: Floats
    base: Floats  # (steps, responses)
    changes: Floats  # (steps, combinations, responses)
    slopes: Floats  # (steps, responses, tanks)
    levels_m: Floats  # (steps, tanks)
    penalties: Floats  # (steps, combinations), for an hour
    allowed: Floats  # (steps, combinations): 0 where an override rules it out, and else 1
    refusing: Floats  # (steps, tanks, responses): the change for each metre that a full tank turns away

    @property
    def middles_s(self) -> Floats:
        return self.until_s - 1800 * self.hours

    def first(self, steps: int) -> "StepTable":
        return StepTable(*(getattr(self, f.name)[:steps] for f in fields(self)))

    def __add__(self, later: "StepTable") -> "StepTable":
        return StepTable(*(np.concatenate([getattr(self, f.name), getattr(later, f.name)]) for f in fields(self)))


def horizon_table(discretization: Discretization, sampler: SnapshotSampler, model: AffineModel) -> StepTable:
    edges_s, steps, tanks = discretization.edges_s, model.steps, len(sampler.range_m)
    refusing = np.zeros((len(steps), tanks, sampler.size))
    refusing[:, range(tanks), range(tanks)] = -1
    for t, step in enumerate(steps):
        for tank, change in step.spill_sensitivity.items():
            if model.full[t, tank]:  # elsewhere the LP would throttle an inlet that is really open
                refusing[t, tank] = change
    unpriced = StepTable(
        until_s=edges_s[1:],
        hours=discretization.hours,
        base=np.array([step.base for step in steps]),
        changes=np.array([np.vstack(step.changes) for step in steps]),
        slopes=np.array([step.slopes for step in steps]),
        levels_m=np.array([step.levels_m for step in steps]),
        penalties=np.array([np.concatenate(step.penalties) for step in steps]),
        allowed=np.array([_allowed(discretization, from_s) for from_s in edges_s[:-1].tolist()]),
        refusing=refusing,
    )
    return _priced(unpriced, np.array([step.tariff for step in steps]))


def _allowed(discretization: Discretization, time_s: int, may_stop: bool = False) -> Floats:
    ranges = np.array([discretization.count_range(bank, time_s) for bank in range(len(discretization.banks))])
    fewest, most = ranges[:, 0] * (not may_stop), ranges[:, 1]
    within = [
        (fewest[banks] <= group.combinations) & (group.combinations <= most[banks])
        for group in discretization.groups
        for banks in [list(group.banks)]
    ]
    return np.concatenate([each.all(axis=1) for each in within]).astype(float)


def _priced(table: StepTable, tariffs: Floats) -> StepTable:
    """The table with the cost of an hour after the sampler's responses, at these (steps, responses) tariffs."""
    size = tariffs.shape[1]

    def with_cost(values: Floats, axis: int) -> Floats:
        responses = np.moveaxis(values, axis, -1)[..., :size]
        costs = np.einsum("t...r,tr->t...", responses, tariffs)
        return np.moveaxis(np.concatenate([responses, costs[..., None]], axis=-1), -1, axis)

    base, changes, slopes = with_cost(table.base, 1), with_cost(table.changes, 2), with_cost(table.slopes, 1)
    rest = table.levels_m, table.penalties, table.allowed, with_cost(table.refusing, 2)
    return StepTable(table.until_s, table.hours, base, changes, slopes, *rest)


def later_table(
    discretization: Discretization, sampler: SnapshotSampler, day: StepTable, from_s: int, days: int
) -> StepTable:
    """The days from that time on, each with the hydraulics of `day` and with its own prices.

    A pump that is out at the end of the horizon stays out.
    """
    ends_s = day.until_s[day.until_s < DAY_S]
    midnights_s = DAY_S * np.arange(from_s // DAY_S, from_s // DAY_S + days + 1)
    cuts_s = np.concatenate(
        [(midnights_s[:, None] + np.append(0, ends_s)).ravel(), from_s + DAY_S * np.arange(days + 1)]
    )
    windows_s = [time_s for meter in discretization.problem.meters.values() for time_s in meter.window_edges_s]
    edges_s = np.unique(np.append(cuts_s, np.array(windows_s, dtype=np.int64)).clip(from_s, from_s + days * DAY_S))
    rows = np.searchsorted(ends_s, edges_s[:-1] % DAY_S, side="right")
    prices = _later_prices(sampler.evaluator, edges_s)
    allowed = _allowed(discretization, discretization.problem.horizon_s - 1, may_stop=True)
    repeated = StepTable(
        edges_s[1:],
        np.diff(edges_s) / 3600,
        day.base[rows],
        day.changes[rows],
        day.slopes[rows],
        day.levels_m[rows],
        day.penalties[rows],
        np.tile(allowed, (len(rows), 1)),
        day.refusing[rows],
    )
    firsts = _block_starts(prices.mean(axis=1) if prices.size else edges_s[1:] * 0.0, (edges_s[:-1] - from_s) // DAY_S)
    firsts = np.union1d(firsts, np.flatnonzero(np.isin(edges_s[:-1], windows_s)))
    return _merged(_priced(repeated, sampler.tariff(prices)), firsts)


def _later_prices(evaluator: ScheduleEvaluator, edges_s: Ints) -> Floats:
    """(steps, pumps). Past the outlook, its last day repeats."""
    problem = evaluator.problem
    known_s = max(problem.outlook_s, problem.horizon_s, DAY_S)
    middles_s = (edges_s[:-1] + edges_s[1:]) // 2
    back_s = DAY_S * np.maximum((middles_s - known_s) // DAY_S + 1, 0)
    prices = np.ones((len(middles_s), len(evaluator.pumps)))
    if evaluator.is_priced:
        means: dict[object, Floats] = {}
        for column, pump in enumerate(evaluator.pumps):
            series = problem.outlook_prices.get(pump) or problem.prices[pump]
            if series not in means:
                parts = [edges_s[:-1] + np.diff(edges_s) * share - back_s for share in (0.125, 0.375, 0.625, 0.875)]
                means[series] = series.sample(parts).mean(axis=0)
            prices[:, column] = means[series]
    return sum(evaluator.surcharges(edges_s).values(), prices)


def _block_starts(prices: Floats, days: Ints) -> Ints:
    """Joins neighbouring steps with like prices, the shortest first, until each day has few enough blocks."""
    firsts: list[int] = []
    for day in range(int(days[-1]) + 1):
        steps = np.flatnonzero(days == day)
        starts, means, counts = steps.tolist(), prices[steps].tolist(), [1] * len(steps)
        tie = (0.05 * float(np.abs(prices[steps]).mean())) ** 2 + 1e-12
        while len(starts) > (tuning.NEXT_DAY_BLOCKS if day == 0 else tuning.LATER_DAY_BLOCKS):
            losses = [
                (a * b / (a + b)) * ((means[k] - means[k + 1]) ** 2 + tie * (a + b))
                for k, (a, b) in enumerate(pairwise(counts))
            ]
            k = losses.index(min(losses))
            both = counts[k] + counts[k + 1]
            means[k : k + 2] = [(means[k] * counts[k] + means[k + 1] * counts[k + 1]) / both]
            counts[k : k + 2], starts[k : k + 2] = [both], [starts[k]]
        firsts += starts
    return np.array(firsts)


def _merged(table: StepTable, firsts: Ints) -> StepTable:
    """The mean of the steps in each block."""
    hours = np.add.reduceat(table.hours, firsts)

    def mean(values: Floats) -> Floats:
        return np.asarray((np.add.reduceat((values.T * table.hours).T, firsts).T / hours).T)

    levels_m, slopes = mean(table.levels_m), mean(table.slopes)
    # Each step's base is about its own levels.
    at_zero = mean(table.base - np.einsum("trn,tn->tr", table.slopes, table.levels_m))
    return StepTable(
        table.until_s[np.append(firsts[1:], len(table.hours)) - 1],
        hours,
        at_zero + np.einsum("trn,tn->tr", slopes, levels_m),
        mean(table.changes),
        slopes,
        levels_m,
        mean(table.penalties),
        table.allowed[firsts],
        mean(table.refusing),
    )
