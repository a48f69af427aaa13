"""The interface to the HiGHS solver.

Pyomo's own interface captures the process's output, and takes longer to change bounds than HiGHS takes to solve. The
search solves each model many times.
"""

from dataclasses import dataclass
from typing import Any

import highspy
import numpy as np
import pyomo.environ as pyo
from numpy.typing import NDArray
from pyomo.repn import generate_standard_repn

from controller.network.series import Floats

_HAS_SOLUTION = 2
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

    @classmethod
    def soft(
        cls, costs: Floats, upper: Floats, rows: Floats, least: Floats, excess: NDArray[np.int64], weights: Floats
    ) -> "LinearProgramme":
        """The LP with soft rows `rows·x + e[excess] ≥ least`. The slacks e follow x, and cost `weights`."""
        wide = np.hstack([rows, np.ones((len(rows), 1))])
        row, column = np.nonzero(np.abs(wide) > _TINY)
        columns = np.where(column < len(costs), column, len(costs) + excess[row])
        starts, unbounded = np.searchsorted(row, np.arange(len(rows) + 1)), np.full(len(weights), np.inf)
        bounds = np.zeros(len(costs) + len(weights)), np.append(upper, unbounded)
        return cls(np.append(costs, weights), 0.0, *bounds, starts, columns, wide[row, column], least, least + np.inf)

    def solve(
        self,
        seconds: float,
        integers: NDArray[np.bool_] | None = None,
        gap: float = 1e-3,
        nodes: int | None = None,
        start: Floats | None = None,
        seed: int = 0,
        presolve: bool = True,
    ) -> LpSolution | None:
        """The best solution found in that time, if any was."""
        is_mixed = integers is not None and bool((integers & (self.lower < self.upper)).any())
        solver = highspy.Highs()
        options: dict[str, Any] = {"output_flag": False, "threads": 1, "time_limit": max(seconds, 0.01)}
        options["presolve"] = "on" if presolve else "off"
        if is_mixed:
            options |= {"mip_rel_gap": gap, "random_seed": seed, "mip_max_nodes": nodes or 2**30}
            options |= {"mip_allow_restart": False, "mip_heuristic_run_feasibility_jump": False}
        for name, value in options.items():
            if solver.setOptionValue(name, value) != highspy.HighsStatus.kOk:
                raise RuntimeError(f"HiGHS refused the option {name}")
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
        solver.run()
        info, found = solver.getInfo(), solver.getSolution()
        is_optimal = solver.getModelStatus() == highspy.HighsModelStatus.kOptimal
        if info.primal_solution_status != _HAS_SOLUTION or not (is_mixed or is_optimal):
            return None
        objective = info.objective_function_value
        bound = info.mip_dual_bound if is_mixed else objective
        return LpSolution(np.array(found.col_value), objective, bound, np.array(found.row_dual))


class CompiledModel:
    """A linear Pyomo model as a `LinearProgramme`, with the place of each variable and constraint in it."""

    def __init__(self, model: Any) -> None:
        variables = list(model.component_data_objects(pyo.Var))
        constraints = list(model.component_data_objects(pyo.Constraint))
        self._places = {id(item): place for items in (variables, constraints) for place, item in enumerate(items)}
        self.integers = np.array([variable.is_integer() for variable in variables])
        starts, columns, coefficients, limits = [0], list[int](), list[float](), []
        for constraint in constraints:
            lower, body, upper = constraint.to_bounded_expression(evaluate_bounds=True)
            terms = generate_standard_repn(body, quadratic=False)
            columns += [self._places[id(variable)] for variable in terms.linear_vars]
            coefficients += terms.linear_coefs
            starts.append(len(columns))
            limits.append(np.array(_finite_or_not((lower, upper))) - terms.constant)
        costs, offset = self.linear(model.objective.expr)
        lower, upper = np.array([_finite_or_not(variable.bounds) for variable in variables]).T.copy()
        row_lower, row_upper = np.array(limits).reshape(-1, 2).T.copy()
        matrix = np.array(starts), np.array(columns, dtype=int), np.array(coefficients, dtype=float)
        self.programme = LinearProgramme(costs, offset, lower, upper, *matrix, row_lower, row_upper)

    def linear(self, expression: Any) -> tuple[Floats, float]:
        """An expression's factor for each variable, and its constant."""
        terms, factors = generate_standard_repn(expression, quadratic=False), np.zeros(len(self.integers))
        factors[self.places(terms.linear_vars)] = terms.linear_coefs
        return factors, float(terms.constant)

    def places(self, items: Any) -> NDArray[np.int64]:
        return np.array([self._places[id(item)] for item in items], dtype=int)


def _finite_or_not(bounds: tuple[float | None, float | None]) -> tuple[float, float]:
    return -np.inf if bounds[0] is None else bounds[0], np.inf if bounds[1] is None else bounds[1]
