"""Which of the MILP's binaries one solve may change. With all of them free, HiGHS needs minutes."""

import random
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from controller.network.topology import tanks_fed_by
from controller.planning.discretization import Layout
from controller.planning.plan import Violation

_FREE_BINARIES = 80


def free_binaries(layout: Layout, violations: Sequence[Violation], dice: random.Random) -> NDArray[np.bool_]:
    """By rung and edge: some groups' binaries over the whole horizon, or everyone's over part of it."""
    rungs, edges = len(layout.problem.links), len(layout.edges_s)
    free = np.zeros((rungs, edges), dtype=bool)
    if rungs * edges <= _FREE_BINARIES:
        return ~free
    unit_of = [unit for unit, members in enumerate(layout.units) for _ in members]
    span = edges if edges <= _FREE_BINARIES / 2 and dice.random() < 0.6 else max(_FREE_BINARIES // rungs, edges // 4)
    window = (dice.randrange(edges) + np.arange(min(span, edges))) % edges
    units = [
        unit
        for group in dice.sample(layout.groups, len(layout.groups))
        for unit in dice.sample(group.units, len(group.units))
    ]
    if dice.random() < 0.8 and violations:
        # Begin with the pumps, and the hours, that a broken limit points at.
        broken, fed = dice.choice(violations), tanks_fed_by(layout.problem.network)
        units.sort(key=lambda unit: not any(broken.asset in (name, *fed.get(name, ())) for name in layout.units[unit]))
        window = (np.searchsorted(layout.edges_s, broken.time_s) + 1 - np.arange(len(window))) % edges
    for unit in units:
        if free.sum() + len(window) / 2 < _FREE_BINARIES:
            free[np.ix_(np.equal(unit_of, unit), window)] = True
    return free
