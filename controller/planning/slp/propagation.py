"""Carries the SLP's impulses through the horizon, by the tanks' linearised dynamics. Over a span of h hours:

    δℓ(t + h) = (I − J·h/2)⁻² δℓ(t)

J is the (tanks, tanks) Jacobian of rise on level, in 1/h. A shift δℓ is (tanks, variables), in metres.
"""

from functools import partial

import numpy as np
from numpy.typing import NDArray

from controller.network.series import Floats
from controller.planning.discretization import Ints
from controller.planning.slp.linear_model import Impulse, LinearModel
from controller.planning.slp.soft_constraints import SoftConstraints

OVERSHOOT = 0.005  # of its range; enough for a tank to begin or cease to fill, which the next model then sees
_Jumps = list[tuple[int, Floats]]  # a tank, and the change in the response, times hours, for each metre of its shift


class Propagation:
    """What each variable does to the levels, the cost and the water that is drawn.

    It adds to `rows` the constraints that a tank which fills in the replay still does.
    """

    def __init__(self, model: LinearModel, impulses: list[Impulse], rows: SoftConstraints) -> None:
        self._model, self._rows, sampler = model, rows, model.sampler
        spans, tanks, variables = len(model.hours), len(model.evaluator.tanks), len(rows.reach)
        # The impulses, as arrays.
        self.variables, self.knots = (
            np.array([getattr(i, f) for i in impulses], dtype=int) for f in ("variable", "knot")
        )
        self.hours = np.array([impulse.hours for impulse in impulses])
        self.changes = np.array([impulse.change for impulse in impulses]).reshape(len(impulses), sampler.size)
        self.costs = np.bincount(self.variables, [impulse.cost for impulse in impulses], variables).astype(float)
        self.arriving_m = np.zeros((spans + 1, tanks, variables))  # at each knot, before its own impulses
        self.middles_m = np.zeros((spans, tanks, variables))
        self.drawn = np.zeros((spans, sampler.source.stop - sampler.source.start, variables))  # in m³
        self._episodes: dict[int, tuple[Floats, float]] = {}  # for each tank now full: the shift absorbed, and its room
        _add_at(self.drawn, self.knots.clip(max=spans - 1), self.variables, self.changes[:, sampler.source])
        kicks_m = self.at_knots(np.ones(len(impulses), dtype=bool), self.changes[:, sampler.rise])
        self._carry(kicks_m)
        self.end_m = self.arriving_m[-1] + kicks_m[-1]
        answers = model.slopes * model.hours[:, None, None]
        self.costs += (model.tariffs[:, None] @ answers @ self.middles_m).sum(axis=(0, 1))
        self.costs -= model.evaluator.end_above @ self.end_m
        self.drawn += answers[:, sampler.source] @ self.middles_m

    def at_knots(self, chosen: NDArray[np.bool_], values_m: Floats) -> Floats:
        """The chosen impulses' (impulses, tanks) values, as a shift at each knot."""
        shifts_m = np.zeros_like(self.arriving_m)
        _add_at(shifts_m, self.knots[chosen], self.variables[chosen], values_m[chosen])
        return shifts_m

    def at_moved_knots(self) -> Floats:
        """The shift at each knot once it has moved."""
        model = self._model
        rises = model.sampler.rises(model.candidate.trace, (model.rows[self.knots] - 1).clip(0))
        return self.arriving_m + self.at_knots(self.hours != 0, self.hours[:, None] * rises)

    def _carry(self, kicks_m: Floats) -> None:
        model, sampler, evaluator = self._model, self._model.sampler, self._model.evaluator
        identity = np.eye(len(evaluator.tanks))
        halves = np.linalg.inv(identity - model.slopes[:, sampler.rise] * model.hours[:, None, None] / 2)
        fills = np.vstack([np.zeros(len(identity)), model.full.cumsum(axis=0)])
        filling = (fills[model.rows[1:] + 1] > fills[model.rows[:-1] + 1]).tolist()
        trips, emptying = set(model.controlled_rows.tolist()), list(map(evaluator.tanks.index, evaluator.emptying))
        for span, (half, last) in enumerate(zip(halves, model.rows[1:].tolist(), strict=True)):
            middle_m = np.matmul(half, self.arriving_m[span] + kicks_m[span], out=self.middles_m[span])
            shift_m = np.matmul(half, middle_m, out=self.arriving_m[span + 1])
            full = [tank for tank, is_full in enumerate(filling[span]) if is_full]
            jumps = self._fillings(span, full, shift_m) if full or self._episodes else []
            for tank, change in jumps + (self._trippings(last) if last in trips else []):
                self.costs += (model.tariffs[span] @ change) * shift_m[tank]
                self.drawn[span] += change[sampler.source, None] * shift_m[tank]
                shift_m += change[sampler.rise, None] * shift_m[tank]
            for tank in emptying:
                if model.levels_m[span + 1, tank] <= evaluator.empty_m[tank]:
                    shift_m[tank] = 0  # it is empty whatever went before

    def _fillings(self, span: int, full: list[int], shift_m: Floats) -> _Jumps:
        """The sensitivity to each tank's level that comes from its filling sooner, while it still fills."""
        model, sampler, last, jumps = self._model, self._model.sampler, self._model.rows[span + 1], _Jumps()
        if full:
            measure = partial(self._spills, span, full)
            inlets_open, jumps = sampler.reused((model.steps[span], *full), model.middles[span], measure)
        for tank in full:
            rise_m = model.levels_m[span + 1, tank] - model.levels_m[span, tank]
            absorbed, spare_m = self._episodes.get(tank, (0.0, OVERSHOOT * sampler.range_m[tank]))
            refused_m = max(inlets_open[tank] * model.hours[span] - rise_m, 0)
            self._episodes[tank] = absorbed + shift_m[tank], spare_m + refused_m
        for tank in list(self._episodes):
            if span + 1 == len(model.hours) or not any(model.full[last - 1 : last + 2, tank].tolist()):
                absorbed, spare_m = self._episodes.pop(tank)
                self._rows.add(("fills", tank, span), model.evaluator.weights.tank_end[tank] / 2, absorbed, -spare_m)
        return jumps

    def _spills(self, span: int, full: list[int]) -> tuple[Floats, _Jumps]:
        sampler, point = self._model.sampler, self._model.middles[span]
        response = sampler.at(point)
        return response, [(tank, sampler.spill_sensitivity(point, tank, response)) for tank in full]

    def _trippings(self, row: int) -> _Jumps:
        """The sensitivity to each tank's level that comes from its tripping one of the file's controls."""
        sampler, trace = self._model.sampler, self._model.candidate.trace
        before, after = sampler.of_step(trace, row - 1), sampler.of_step(trace, row)
        return [
            (tank, (after - before) / before[tank])
            for tank in self._triggering_tanks(row)
            if abs(before[tank]) > 1e-3 and after[tank] / before[tank] > -20
        ]

    def _triggering_tanks(self, row: int) -> list[int]:
        model = self._model
        trace, network, tanks = model.candidate.trace, model.problem.network, model.evaluator.tanks
        links = {
            model.sampler.controlled[i] for i in np.flatnonzero(trace.controlled[row] != trace.controlled[row - 1])
        }
        watched = [
            control.node
            for control in network.controls
            if control.link in links and control.node in tanks
            if abs(trace.levels_m[row, tanks.index(control.node)] - control.value) < 0.01
        ]
        watched += [node for rule in network.rules if links.intersection(rule.links) for node in rule.nodes]
        return [tanks.index(node) for node in watched if node in tanks][:1]


def _add_at(shifts: Floats, knots: Ints, variables: Ints, values: Floats) -> None:
    np.add.at(shifts.transpose(0, 2, 1), (knots, variables), values)
