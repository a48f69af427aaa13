"""Minimises the estimator's residuals with CasADi and IPOPT."""

from dataclasses import dataclass

import casadi
import numpy as np

from controller.estimation.mhe.residuals import Residuals
from controller.network.series import Floats

_KNEE_SDS = 2.5  # past this, a residual's cost grows with its size and no longer with its square
_REWEIGHTINGS = 5
_OPTIONS = {
    "print_time": False,
    "no_nlp_grad": True,
    "calc_lam_p": False,
    "ipopt": {"print_level": 0, "sb": "yes", "max_iter": 200, "tol": 1e-4, "mu_init": 1e-3},
}


@dataclass(frozen=True)
class MheSolution:
    values: Floats
    weights: Floats  # with its rows scaled by these, least squares has the same optimum
    converged: bool


def minimise(residuals: Residuals, squared_rows: int, lower: Floats, upper: Floats) -> MheSolution:
    """The bounded minimum of Σ r² / 2 over the first rows, plus the pseudo-Huber loss δ²(√(1 + (r/δ)²) − 1)."""
    knees = np.where(np.arange(len(residuals.target)) < squared_rows, np.inf, _KNEE_SDS)
    start = np.clip(least_squares(residuals)[0], lower, upper)
    matrix = _sparse(residuals.matrix)
    unknowns = casadi.MX.sym("unknowns", len(start))
    errors = matrix @ unknowns - residuals.target
    stretch = casadi.sqrt(1 + (errors * (1 / knees)) ** 2)
    cost = casadi.sum1(errors**2 / (1 + stretch))  # = knee² × (stretch − 1)

    # Written out, the Hessian is one sparse product. Finding it by differentiation would take longer than the solve.
    weight, nothing = casadi.MX.sym("weight"), casadi.MX.sym("nothing", 0)
    hessian = casadi.triu(matrix.T @ (casadi.diag(weight / stretch**3) @ matrix))
    curvature = casadi.Function("hessian", [unknowns, nothing, weight, casadi.MX.sym("none", 0)], [hessian])

    solver = casadi.nlpsol("estimator", "ipopt", {"x": unknowns, "f": cost}, {**_OPTIONS, "hess_lag": curvature})
    found = solver(x0=start, lbx=lower, ubx=upper)["x"].full().ravel()
    values = np.clip(found, lower, upper) if np.isfinite(found).all() else start
    return MheSolution(values, _weights(residuals, values, knees), bool(solver.stats()["success"]))


def robust_weights(residuals: Residuals) -> Floats:
    """Roughly the weights of the pseudo-Huber optimum with nothing bounded, by reweighted least squares."""
    weights = np.ones(len(residuals.target))
    for _ in range(_REWEIGHTINGS):
        weights = _weights(residuals, least_squares(residuals.scaled(weights))[0], _KNEE_SDS)
    return weights


def _weights(residuals: Residuals, values: Floats, knees: Floats | float) -> Floats:
    return np.asarray((1 + ((residuals.matrix @ values - residuals.target) / knees) ** 2) ** -0.25)


def least_squares(residuals: Residuals) -> tuple[Floats, Floats]:
    """The mean and covariance of the unknowns, were every residual Gaussian and nothing bounded."""
    covariance = np.linalg.inv(residuals.matrix.T @ residuals.matrix)
    return covariance @ (residuals.matrix.T @ residuals.target), (covariance + covariance.T) / 2


def _sparse(matrix: Floats) -> casadi.DM:
    columns, rows = np.nonzero(matrix.T)
    return casadi.DM(casadi.Sparsity.triplet(*matrix.shape, rows.tolist(), columns.tolist()), matrix[rows, columns])
