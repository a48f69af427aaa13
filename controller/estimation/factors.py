"""The demand and flow factors: what is expected of them before any data, and how fast they may be learnt."""

import numpy as np

from controller.estimation.memory import Belief
from controller.estimation.mhe.residuals import Unknowns
from controller.estimation.zones import HOUR_S
from controller.network.conditions import DAY_S
from controller.network.series import Floats

# Each pair is for a demand factor and a flow factor.
_UNSEEN_SDS = 0.15, 0.08
_DAILY_SDS = 0.015, 0.005
_FASTEST_AN_HOUR = 0.3, 0.3
_SLOWEST_AN_HOUR = 0.003, 0.003
_SETTLING_S = 6 * HOUR_S
_LONGEST_WANDER_S = 100 * DAY_S


def unseen_sds(unknowns: Unknowns) -> Floats:
    """The factors' standard deviations before anything is seen."""
    return _by_factor(unknowns, _UNSEEN_SDS)


def wander(unknowns: Unknowns, seconds: float) -> Floats:
    """The variances of the factors' random walk over that time."""
    return _by_factor(unknowns, _DAILY_SDS) ** 2 * min(abs(seconds), _LONGEST_WANDER_S) / DAY_S


def reach(unknowns: Unknowns, belief: Belief, until_s: float) -> tuple[Floats, Floats]:
    """The least and the most that each factor may be by that time. The better known it is, the slower it moves."""
    factors = unknowns.factors
    unknown = np.minimum(np.diag(belief.covariance)[factors] / unseen_sds(unknowns) ** 2, 1) ** 2
    # The first hours can blame a pump for its zone's demand and seem sure of it, so they must stay open to correction.
    unsettled = np.maximum(unknown, np.exp(-abs(belief.time_s - belief.first_s) / _SETTLING_S))
    an_hour = np.maximum(unsettled * _by_factor(unknowns, _FASTEST_AN_HOUR), _by_factor(unknowns, _SLOWEST_AN_HOUR))
    move = an_hour * (until_s - belief.time_s) / HOUR_S
    mean, (lower, upper) = np.array(belief.mean)[factors], unknowns.bounds(0)
    return np.clip(mean - move, lower, upper), np.clip(mean + move, lower, upper)


def limited(unknowns: Unknowns, before: Belief, until_s: int, mean: Floats, cov: Floats) -> tuple[Floats, Floats]:
    """The mean and covariance of the next belief, with its factors held within reach of the last."""
    factors = unknowns.factors
    held_back = np.clip(mean[factors], *reach(unknowns, before, until_s)) - mean[factors]
    mean = mean + cov[:, factors] @ np.linalg.solve(cov[factors, factors], held_back)
    # A factor that was held back must not become sure of a value that the data did not give it.
    gained = np.maximum(np.diag(before.covariance)[factors] - np.diag(cov)[factors], 0)
    cov = cov.copy()
    cov[factors, factors] += np.diag(np.minimum(held_back**2, gained) + wander(unknowns, until_s - before.time_s))
    return mean, cov


def _by_factor(unknowns: Unknowns, pair: tuple[float, float]) -> Floats:
    return np.repeat(pair, (len(unknowns.layout.zones), len(unknowns.layout.stations)))
