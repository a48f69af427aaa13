"""Large-neighbourhood search (LNS): chooses the binaries that one MILP solve may change."""

import random
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from controller.network.topology import tanks_fed_by
from controller.planning import tuning
from controller.planning.discretization import Discretization
from controller.planning.plan import Violation


def free_binaries(
    discretization: Discretization, violations: Sequence[Violation], rng: random.Random
) -> NDArray[np.bool_]:
    """A mask (stages, edges): a few groups over the whole horizon, or all groups over a part of it."""
    stages, edges = len(discretization.problem.links), len(discretization.edges_s)
    free = np.zeros((stages, edges), dtype=bool)
    if stages * edges <= tuning.FREE_BINARIES:
        return ~free
    bank_of = [bank for bank, members in enumerate(discretization.banks) for _ in members]
    span = (
        edges
        if edges <= tuning.FREE_BINARIES / 2 and rng.random() < 0.6
        else max(tuning.FREE_BINARIES // stages, edges // 4)
    )
    window = (rng.randrange(edges) + np.arange(min(span, edges))) % edges
    banks = [
        bank
        for group in rng.sample(discretization.groups, len(discretization.groups))
        for bank in rng.sample(group.banks, len(group.banks))
    ]
    if rng.random() < 0.8 and violations:
        # Begin with the pumps, and the hours, that are nearest to a violation.
        broken, fed = rng.choice(violations), tanks_fed_by(discretization.problem.network)
        banks.sort(
            key=lambda bank: not any(broken.asset in (name, *fed.get(name, ())) for name in discretization.banks[bank])
        )
        window = (np.searchsorted(discretization.edges_s, broken.time_s) + 1 - np.arange(len(window))) % edges
    for bank in banks:
        if free.sum() + len(window) / 2 < tuning.FREE_BINARIES:
            free[np.ix_(np.equal(bank_of, bank), window)] = True
    return free
