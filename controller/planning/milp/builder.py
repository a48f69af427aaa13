"""The MILP's variables, and the expressions that its families of constraints share."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pyomo.environ as pyo

from controller.network.series import Floats
from controller.planning.discretization import Discretization
from controller.planning.surrogate.coefficients import AffineModel
from controller.planning.surrogate.snapshots import SnapshotSampler

_NEGLIGIBLE = 1e-7


def weighted(coefficients: Iterable[float], variables: Iterable[Any]) -> Any:
    pairs = zip(coefficients, variables, strict=True)
    return pyo.quicksum(float(factor) * variable for factor, variable in pairs if abs(factor) > _NEGLIGIBLE)


class MilpBuilder:
    """The Pyomo model under construction, with its variables, index sets and common expressions."""

    def __init__(self, discretization: Discretization, sampler: SnapshotSampler, response: AffineModel) -> None:
        self.discretization, self.sampler, self.response = discretization, sampler, response
        self.problem, self.evaluator, self.weights = (
            discretization.problem,
            sampler.evaluator,
            sampler.evaluator.weights,
        )
        self.edges_s: list[int] = discretization.edges_s.tolist()
        self.hours: list[float] = discretization.hours.tolist()
        self.steps, self.tanks = range(len(self.hours)), range(len(self.evaluator.tanks))
        self.stages = [
            (bank, place) for bank, members in enumerate(discretization.banks) for place in range(len(members))
        ]
        self.costs: list[Any] = []
        self.model = model = pyo.ConcreteModel()
        stages, edges = range(len(self.stages)), range(len(self.edges_s))
        combinations = [(g, c) for g, group in enumerate(discretization.groups) for c in range(len(group.combinations))]
        fillings = [(i, t) for t in self.steps for i in response.steps[t].spill_sensitivity]
        model.share = pyo.Var(combinations, self.steps, bounds=(0, 1))
        model.run = pyo.Var(stages, self.steps, bounds=(0, 1))
        model.on = pyo.Var(stages, edges, domain=pyo.Binary)
        model.start = pyo.Var(stages, range(-1, len(self.hours)), bounds=(0, 1))  # -1 is at time 0 itself
        model.level = pyo.Var(self.tanks, edges)
        model.refused = pyo.Var(fillings, domain=pyo.NonNegativeReals)
        model.full = pyo.Var(fillings, domain=pyo.Binary)
        model.slack = pyo.VarList(domain=pyo.NonNegativeReals)
        self.penalties: list[Any] = []

    def family(self, name: str) -> Any:
        self.model.add_component(name, pyo.ConstraintList())
        return self.model.component(name)

    def slack(self, weight: float) -> Any:
        """A new slack variable for a soft constraint, with that penalty weight."""
        variable = self.model.slack.add()
        self.penalties.append(float(weight) * variable)
        return variable

    def effect(self, step: int, pick: Floats) -> Any:
        """The step's mean of `pick`·effects."""
        model, fitted = self.model, self.response.steps[step]
        slopes = pick @ fitted.slopes
        factors, variables = [*slopes / 2, *slopes / 2], [model.level[i, step + k] for k in (0, 1) for i in self.tanks]
        for g, changes in enumerate(fitted.changes):
            factors += (changes @ pick).tolist()
            variables += [model.share[g, c, step] for c in range(len(changes))]
        for tank, change in fitted.spill_sensitivity.items():
            factors.append(pick @ change / self.hours[step])
            variables.append(model.refused[tank, step])
        return weighted(factors, variables) + float(pick @ fitted.base - slopes @ fitted.levels_m)

    def picking(self, index: int) -> Floats:
        pick = np.zeros(self.sampler.size)
        pick[index] = 1
        return pick

    def stages_of(self, bank: int) -> list[int]:
        return [stage for stage, (its_bank, _) in enumerate(self.stages) if its_bank == bank]

    def count(self, bank: int, edge: int) -> Any:
        return pyo.quicksum(self.model.on[stage, edge] for stage in self.stages_of(bank))

    def starts(self, bank: int, steps: Iterable[int]) -> Any:
        return pyo.quicksum(self.model.start[stage, step] for step in steps for stage in self.stages_of(bank))

    def ever_on(self, stage: int, step: int) -> Any:
        if self.is_whole(step):
            return self.model.on[stage, step]
        return self.model.on[stage, step] + self.model.start[stage, step]

    def is_whole(self, step: int) -> bool:
        """Whether the switching grid leaves no room to switch inside this step."""
        return self.edges_s[step + 1] - self.edges_s[step] <= self.problem.switch_grid_s
