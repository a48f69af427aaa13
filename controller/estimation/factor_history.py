"""The history of the factors and of sensor noise, from which a retraction restores them."""

import numpy as np

from controller.estimation.memory import Belief, Checkpoint, Memory
from controller.estimation.mhe.residuals import Unknowns
from controller.estimation.zones import HOUR_S
from controller.network.conditions import DAY_S

_EVERY_S = 2 * HOUR_S
_KEPT_S = 4 * DAY_S


def keep_checkpoint(unknowns: Unknowns, memory: Memory, belief: Belief) -> None:
    """Adds this belief to the history if one is due, and drops what no retraction can reach."""
    kept = [each for each in memory.checkpoints if each.time_s <= belief.time_s]  # the clock may have been set back
    if not kept or belief.time_s - kept[-1].time_s >= _EVERY_S:
        variances = np.diag(belief.covariance)[unknowns.factors].tolist()
        kept.append(Checkpoint(belief.time_s, belief.mean[unknowns.factors], variances, dict(memory.noise)))
    too_old = sum(each.time_s <= belief.time_s - _KEPT_S for each in kept)
    memory.checkpoints = kept[max(too_old - 1, 0) :]
