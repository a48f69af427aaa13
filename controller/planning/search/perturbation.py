"""Random changes to a schedule's pattern of runs, which take the search out of a local optimum."""

import random
from itertools import pairwise

from controller.planning.discretization import Discretization
from controller.planning.rounding import Runs, StageRuns, joined, repair_starts


def perturbed(discretization: Discretization, stages: StageRuns, rng: random.Random) -> StageRuns:
    horizon_s, stages = discretization.problem.horizon_s, [[list(runs) for runs in bank] for bank in stages]
    for _ in range(rng.randint(1, 1 + len(stages) // 3)):
        bank = rng.choice(stages)
        place = rng.choice([place for place in range(len(bank)) if place == 0 or bank[place - 1]])
        # Half of the changes apply to the off periods.
        is_inverted = rng.random() < 0.5
        runs = _inverse(bank[place], horizon_s) if is_inverted else bank[place]
        runs = joined(_rearranged(runs, horizon_s, rng), horizon_s, 1)
        bank[place] = _inverse(runs, horizon_s) if is_inverted else runs
    return repair_starts(discretization, stages, rng)


def _inverse(runs: Runs, horizon_s: int) -> Runs:
    return joined([(before[1], after[0]) for before, after in pairwise([(0, 0), *runs, (horizon_s, 0)])], horizon_s, 1)


def _rearranged(runs: Runs, horizon_s: int, rng: random.Random) -> Runs:
    """Moves all or part of a run elsewhere, or onto the end of another, or drops it. Shorter runs are likelier."""
    if not runs:
        from_s = rng.randrange(horizon_s)
        return [(from_s, from_s + rng.randint(1800, 7200))]
    taken = rng.choices(runs, [(until_s - from_s + 1800) ** -0.5 for from_s, until_s in runs])[0]
    (from_s, until_s), others = taken, [run for run in runs if run != taken]
    length_s, roll = until_s - from_s, rng.random()
    if roll < 0.35:
        length_s = min(round(length_s * rng.uniform(0.1, 0.6)), 7200)
        cut_s = rng.choice([from_s, until_s - length_s, rng.randint(from_s, until_s - length_s)])
        others += [(from_s, cut_s), (cut_s + length_s, until_s)]
    elif roll < 0.5:
        return others
    if others and rng.random() < 0.4:
        beside = rng.choice(others)
        new_s = rng.choice([beside[0] - length_s, beside[1]])
    else:
        new_s = round(rng.gauss(from_s, 3 * 3600)) % horizon_s
    return [*others, (new_s, new_s + length_s)]
