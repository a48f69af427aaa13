"""Chance changes to a schedule's pattern of runs, which polishing alone would never make."""

import random
from itertools import pairwise

from controller.planning.discretization import Layout
from controller.planning.search.rounding import Rungs, Runs, joined, within_limits


def kicked(layout: Layout, rungs: Rungs, dice: random.Random) -> Rungs:
    horizon_s, rungs = layout.problem.horizon_s, [[list(runs) for runs in unit] for unit in rungs]
    for _ in range(dice.randint(1, 1 + len(rungs) // 3)):
        unit = dice.choice(rungs)
        place = dice.choice([place for place in range(len(unit)) if place == 0 or unit[place - 1]])
        # Whatever is done to runs is as often done to rests.
        is_inverted = dice.random() < 0.5
        runs = _inverse(unit[place], horizon_s) if is_inverted else unit[place]
        runs = joined(_rearranged(runs, horizon_s, dice), horizon_s, 1)
        unit[place] = _inverse(runs, horizon_s) if is_inverted else runs
    return within_limits(layout, rungs, dice)


def _inverse(runs: Runs, horizon_s: int) -> Runs:
    return joined([(before[1], after[0]) for before, after in pairwise([(0, 0), *runs, (horizon_s, 0)])], horizon_s, 1)


def _rearranged(runs: Runs, horizon_s: int, dice: random.Random) -> Runs:
    """Moves all or part of a run elsewhere, or onto the end of another, or drops it. Shorter runs are likelier."""
    if not runs:
        from_s = dice.randrange(horizon_s)
        return [(from_s, from_s + dice.randint(1800, 7200))]
    taken = dice.choices(runs, [(until_s - from_s + 1800) ** -0.5 for from_s, until_s in runs])[0]
    (from_s, until_s), others = taken, [run for run in runs if run != taken]
    length_s, roll = until_s - from_s, dice.random()
    if roll < 0.35:
        length_s = min(round(length_s * dice.uniform(0.1, 0.6)), 7200)
        cut_s = dice.choice([from_s, until_s - length_s, dice.randint(from_s, until_s - length_s)])
        others += [(from_s, cut_s), (cut_s + length_s, until_s)]
    elif roll < 0.5:
        return others
    if others and dice.random() < 0.4:
        beside = dice.choice(others)
        new_s = dice.choice([beside[0] - length_s, beside[1]])
    else:
        new_s = round(dice.gauss(from_s, 3 * 3600)) % horizon_s
    return [*others, (new_s, new_s + length_s)]
