"""The interface to the HiGHS solver."""

import math
from dataclasses import dataclass
from itertools import count
from typing import Any

import highspy
import numpy as np
from numpy.typing import NDArray

from controller.network.series import Floats
from controller.planning import tuning
from controller.planning.budget import Budget

_HAS_SOLUTION = 2
_DEVEX = 1  # pricing: exact edge weights take longer to set up than a small LP takes to solve
_NO_INDICES = np.zeros(0, dtype=np.int32)
# Sub-MIPs, the analytic centre and strong branching take most of the time, and no count of work stops them.
_PLAIN_BRANCH_AND_BOUND = {
    "mip_allow_restart": False,
    "mip_allow_cut_separation_at_nodes": False,
    "mip_find_analytic_centre": False,
    "mip_heuristic_run_feasibility_jump": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_pool_soft_limit": 100,
    "mip_pscost_minreliable": 0,
}
_TINY = 1e-5  # metres for an hour of a variable; smaller coefficients only make rows dense


@dataclass(frozen=True)
class LpSolution:
    values: Floats
    objective: float
    bound: float
    duals: Floats  # of the rows, for a linear programme


@dataclass(frozen=True)
class LinearProgramme:
    """A linear programme: minimise `offset + costs·x` subject to `row_lower ≤ A·x ≤ row_upper`, with `A` in CSR."""

    costs: Floats
    offset: float
    lower: Floats
    upper: Floats
    row_starts: NDArray[np.int64]
    columns: NDArray[np.int64]
    coefficients: Floats
    row_lower: Floats
    row_upper: Floats

    def solve(
        self,
        budget: Budget,
        integers: NDArray[np.bool_] | None = None,
        gap: float = 1e-3,
        nodes: int | None = None,
        start: Floats | None = None,
        seed: int = 0,
        presolve: bool = True,
        most_work_s: float = math.inf,
    ) -> LpSolution | None:
        """The best solution found, if any was. Branch and bound stops after `nodes`, or after about `most_work_s`.

        Raises `OutOfBudget` at the budget's deadline.
        """
        is_mixed = integers is not None and bool((integers & (self.lower < self.upper)).any())
        options: dict[str, Any] = {"presolve": "on" if presolve else "off"}
        if is_mixed:
            options |= {"mip_rel_gap": gap, "random_seed": seed, "mip_max_nodes": nodes or 2**30}
            options |= _PLAIN_BRANCH_AND_BOUND
        solver = _solver(budget, options)
        kinds = np.zeros(len(self.costs), dtype=np.int32)
        if integers is not None and is_mixed:
            kinds[integers] = 1
        solver.passModel(
            *(len(self.costs), len(self.row_lower), len(self.columns)),
            *(int(highspy.MatrixFormat.kRowwise), int(highspy.ObjSense.kMinimize), self.offset),
            *(self.costs, self.lower, self.upper, self.row_lower, self.row_upper),
            *(self.row_starts[:-1].astype(np.int32), self.columns.astype(np.int32), self.coefficients, kinds),
        )
        if start is not None and is_mixed:
            known = np.flatnonzero(~np.isnan(start))
            solver.setSolution(len(known), known.astype(np.int32), start[known])
        iteration_s = tuning.ITERATION_WORK_S + tuning.NONZERO_WORK_S * len(self.columns)
        if is_mixed:
            iteration_s, checks = tuning.MILP_ITERATION_FACTOR * iteration_s, count()
            most_checks = most_work_s / (tuning.ITERATIONS_PER_CHECK * iteration_s)
            # HiGHS has no limit on work, but calls back at points that depend on the search alone.
            solver.cbMipInterrupt.subscribe(lambda event: event.interrupt(next(checks) > most_checks))
        solver.run()
        info, found = solver.getInfo(), solver.getSolution()
        if solver.getModelStatus() == highspy.HighsModelStatus.kTimeLimit:
            budget.stop_at_deadline()
        budget.spend(tuning.HIGHS_WORK_S + iteration_s * (tuning.SET_UP_ITERATIONS + info.simplex_iteration_count))
        is_optimal = solver.getModelStatus() == highspy.HighsModelStatus.kOptimal
        if info.primal_solution_status != _HAS_SOLUTION or not (is_mixed or is_optimal):
            return None
        objective = info.objective_function_value
        bound = info.mip_dual_bound if is_mixed else objective
        return LpSolution(np.array(found.col_value), objective, bound, np.array(found.row_dual))


class SoftLp:
    """An LP in 0 ≤ x ≤ `upper`, to which soft rows are added between solves. Each solve starts from the last basis."""

    def __init__(self, costs: Floats, upper: Floats, budget: Budget) -> None:
        self._solver = _solver(budget, {"presolve": "off", "simplex_dual_edge_weight_strategy": _DEVEX})
        self._budget, self._variables, self._nonzeros = budget, len(costs), 0
        self._add_columns(costs, upper)
        budget.spend(tuning.HIGHS_WORK_S)

    def _add_columns(self, costs: Floats, upper: Floats) -> None:
        self._solver.addCols(len(costs), costs, np.zeros(len(costs)), upper, 0, _NO_INDICES, _NO_INDICES, np.zeros(0))

    def add_slacks(self, weights: Floats) -> None:
        self._add_columns(weights, np.full(len(weights), np.inf))

    def add_rows(self, rows: Floats, least: Floats, slacks: NDArray[np.int64]) -> None:
        """The rows `rows·x + e[slacks] ≥ least`. The slacks e are numbered in the order in which they were added."""
        wide = np.hstack([rows, np.ones((len(rows), 1))])
        row, column = np.nonzero(np.abs(wide) > _TINY)
        columns = np.where(column < self._variables, column, self._variables + slacks[row]).astype(np.int32)
        starts = np.searchsorted(row, np.arange(len(rows))).astype(np.int32)
        self._solver.addRows(len(rows), least, least + np.inf, len(columns), starts, columns, wide[row, column])
        self._nonzeros += len(columns)

    def fix_at_zero(self, variables: NDArray[np.int64]) -> None:
        zeros = np.zeros(len(variables))
        self._solver.changeColsBounds(len(variables), variables.astype(np.int32), zeros, zeros)

    def solve(self) -> tuple[Floats, Floats] | None:
        """The variables and the slacks. Raises `OutOfBudget` at the budget's deadline."""
        self._solver.run()
        if (status := self._solver.getModelStatus()) == highspy.HighsModelStatus.kTimeLimit:
            self._budget.stop_at_deadline()
        iterations = tuning.RESTART_ITERATIONS + self._solver.getInfoValue("simplex_iteration_count")[1]
        self._budget.spend(iterations * (tuning.ITERATION_WORK_S + tuning.NONZERO_WORK_S * self._nonzeros))
        if status != highspy.HighsModelStatus.kOptimal:
            return None
        values = np.array(self._solver.getSolution().col_value)
        return values[: self._variables], values[self._variables :]


def _solver(budget: Budget, options: dict[str, Any]) -> Any:
    solver = highspy.Highs()
    usual = {"output_flag": False, "threads": 1, "time_limit": max(budget.clock_left_s, 0.01)}
    for name, value in (usual | options).items():
        if solver.setOptionValue(name, value) != highspy.HighsStatus.kOk:
            raise RuntimeError(f"HiGHS refused the option {name}")
    return solver
