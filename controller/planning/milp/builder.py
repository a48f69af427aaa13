"""The MILP's variables, and the expressions that its families of constraints share."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pyomo.environ as pyo

from controller.network.series import Floats
from controller.planning.discretization import Layout
from controller.planning.surrogate.coefficients import Response
from controller.planning.surrogate.snapshots import Effects

_NEGLIGIBLE = 1e-7


def weighted(coefficients: Iterable[float], variables: Iterable[Any]) -> Any:
    pairs = zip(coefficients, variables, strict=True)
    return pyo.quicksum(float(factor) * variable for factor, variable in pairs if abs(factor) > _NEGLIGIBLE)


class Builder:
    """Holds what the families of constraints share."""

    def __init__(self, layout: Layout, effects: Effects, response: Response) -> None:
        self.layout, self.effects, self.response = layout, effects, response
        self.problem, self.judge, self.weights = layout.problem, effects.judge, effects.judge.weights
        self.edges_s: list[int] = layout.edges_s.tolist()
        self.hours: list[float] = layout.hours.tolist()
        self.steps, self.tanks = range(len(self.hours)), range(len(self.judge.tanks))
        self.rungs = [(unit, place) for unit, members in enumerate(layout.units) for place in range(len(members))]
        self.costs: list[Any] = []
        self.model = model = pyo.ConcreteModel()
        rungs, edges = range(len(self.rungs)), range(len(self.edges_s))
        combinations = [(g, c) for g, group in enumerate(layout.groups) for c in range(len(group.combinations))]
        fillings = [(i, t) for t in self.steps for i in response.steps[t].turning_away]
        model.share = pyo.Var(combinations, self.steps, bounds=(0, 1))
        model.run = pyo.Var(rungs, self.steps, bounds=(0, 1))
        model.on = pyo.Var(rungs, edges, domain=pyo.Binary)
        model.start = pyo.Var(rungs, range(-1, len(self.hours)), bounds=(0, 1))  # -1 is at time 0 itself
        model.level = pyo.Var(self.tanks, edges)
        model.refused = pyo.Var(fillings, domain=pyo.NonNegativeReals)
        model.full = pyo.Var(fillings, domain=pyo.Binary)
        model.excess = pyo.VarList(domain=pyo.NonNegativeReals)
        self.penalties: list[Any] = []

    def family(self, name: str) -> Any:
        self.model.add_component(name, pyo.ConstraintList())
        return self.model.component(name)

    def excess(self, weight: float) -> Any:
        """A new variable by which a limit may break, at that price."""
        variable = self.model.excess.add()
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
        for tank, change in fitted.turning_away.items():
            factors.append(pick @ change / self.hours[step])
            variables.append(model.refused[tank, step])
        return weighted(factors, variables) + float(pick @ fitted.base - slopes @ fitted.levels_m)

    def picking(self, index: int) -> Floats:
        pick = np.zeros(self.effects.size)
        pick[index] = 1
        return pick

    def rungs_of(self, unit: int) -> list[int]:
        return [rung for rung, (its_unit, _) in enumerate(self.rungs) if its_unit == unit]

    def count(self, unit: int, edge: int) -> Any:
        return pyo.quicksum(self.model.on[rung, edge] for rung in self.rungs_of(unit))

    def starts(self, unit: int, steps: Iterable[int]) -> Any:
        return pyo.quicksum(self.model.start[rung, step] for step in steps for rung in self.rungs_of(unit))

    def ever_on(self, rung: int, step: int) -> Any:
        if self.is_whole(step):
            return self.model.on[rung, step]
        return self.model.on[rung, step] + self.model.start[rung, step]

    def is_whole(self, step: int) -> bool:
        """Whether the switching grid leaves no room to switch inside this step."""
        return self.edges_s[step + 1] - self.edges_s[step] <= self.problem.switch_grid_s
