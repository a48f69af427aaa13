"""One process's search: a first schedule at once, then better ones until the time is up."""

import math
import random
import time
from collections.abc import Callable, Collection
from dataclasses import dataclass

import numpy as np

from controller.network.schedule import Schedule
from controller.network.series import Floats
from controller.planning.discretization import Layout
from controller.planning.evaluation.incumbent import Candidate, Evaluator, OutOfTime, best_of
from controller.planning.milp.neighbourhood import free_binaries
from controller.planning.milp.solve import FittedModel, Relaxation
from controller.planning.search.beam import Beam, suits_beam
from controller.planning.search.best_case import BestCase
from controller.planning.search.initial import last_plan, level_rules, own_controls
from controller.planning.search.perturbation import kicked
from controller.planning.search.rounding import Rungs, rungs_of, schedule_of, within_limits
from controller.planning.slp.trust_region import Polisher
from controller.planning.surrogate.coefficients import fit_response
from controller.planning.surrogate.snapshots import Effects

_NODES = 200
_TOO_SOON_S = 900  # a limit that breaks this early is taken to be past saving
_PATIENCE = 5  # fruitless rounds
_WANDER = 0.003  # the search may move on to a schedule this much dearer than the best
_WORTHWHILE = 0.001


@dataclass
class _Stage:
    run: Callable[[], Candidate | None]
    share: float
    seconds: float = 0.0


class Search:
    def __init__(
        self, layout: Layout, evaluator: Evaluator, seed: int, without: Collection[str] = (), is_hasty: bool = False
    ) -> None:
        """`without` names stages to leave out, to measure what they add. A hasty search forgoes the last 0.1%."""
        self._is_hasty = is_hasty
        self._layout, self._evaluator, self._dice, self._without = layout, evaluator, random.Random(seed), without
        self._budget_s = evaluator.seconds_left
        self._has_speeds = any(limits.min_speed < 1 for limits in layout.problem.links.values())
        self._fitted: tuple[Candidate, FittedModel] | None = None
        self._relaxation: Relaxation | None = None
        self._beam: Beam | None = None
        self._beam_width, self._beam_seconds = 50, 0.0
        seconds = max(self._budget_s / 10, 0.5)
        self._current = evaluator.evaluate(last_plan(layout) or own_controls(layout, time.monotonic() + seconds))
        if losses := BestCase(evaluator.judge, evaluator.exact, self._current, time.monotonic() + seconds).losses():
            evaluator.concede(losses)
            with evaluator.overtime(seconds):
                self._current = evaluator.evaluate(self._current.schedule)
        self._effects = Effects(evaluator.judge)
        if evaluator.judge.emptying:
            # That tank's emptying is no longer a failure for `make_safe` to see.
            with evaluator.overtime(seconds):
                self._current = best_of(self._current, self._ruled(self._level_rules()))
        self._polisher = Polisher(layout, self._effects, evaluator, self._dice)

    def close(self) -> None:
        self._effects.close()
        if self._beam:
            self._beam.close()

    @property
    def best(self) -> Candidate:
        return self._evaluator.best or self._current

    def begin(self, varied: bool = False) -> None:
        """Reaches a good schedule by the shortest way."""
        problem = self._layout.problem
        if self._effects.is_huge:
            self._improved(self._current, trust_s=900)
        elif problem.previous:
            self._rounded(self._polisher.mend(self._current))
        elif self._evaluator.judge.losses:
            self._rounded(self._current)  # only a replay shows an empty tank's customers going without
        else:
            if not varied:
                self._polisher.rescue(self._current)
            tanks = problem.network.tanks.values()
            levels_m = [(problem.start_level_m(tank.id) + tank.min_m + tank.range_m / 2) / 2 for tank in tanks]
            if "rounding" not in self._without:
                self._rounded(np.array(levels_m), self._dice if varied else None)
        self._current = self.best

    def settle(self) -> None:
        """Goes on only while a round of the stages gains something, or a limit might yet be kept."""
        patience = _PATIENCE
        while True:
            before = self.best.verdict
            self._current = self.best
            self._solve_near()
            if self.best is not self._current or not before.violations:
                self._current = self.best
                self._rounded(self._current, self._dice)
            now = self.best.verdict
            if before.merit - now.merit > 10 * _WORTHWHILE * max(abs(before.objective), 10 * now.penalty):
                continue
            patience -= 1
            if not (patience and any(found.time_s > _TOO_SOON_S for found in now.violations)):
                return

    def explore(self, exchange: Callable[[], None]) -> None:
        """Shares the time among the stages, favouring those that find something, until `OutOfTime` is raised."""
        stages = {"milp": _Stage(self._solve_near, 1), "kicks": _Stage(self._kick, 0.7)}
        if self._effects.is_huge:
            stages = {"polish": _Stage(lambda: self._improved(self._current), 5), **stages}
        if suits_beam(self._layout):
            stages = {"beam": _Stage(self._sweep, 20 if self._layout.is_coarse else 0.8), **stages}
        chosen = [stage for name, stage in stages.items() if name not in self._without]
        while True:
            self._evaluator.check_time()
            exchange()
            stage, before, began = min(chosen, key=lambda stage: stage.seconds), self.best.verdict, time.monotonic()
            found = stage.run()
            gain = (before.merit - self.best.verdict.merit) / (abs(before.objective) + 1e-9)
            stage.seconds += (time.monotonic() - began) / stage.share / (4 if gain > _WORTHWHILE / 5 else 1)
            limit = self.best.verdict.merit + _WANDER * abs(self.best.verdict.objective)
            if found and found.verdict.merit <= limit:
                self._current = found
            elif self._current.verdict.merit > limit or self._dice.random() < 0.3:
                self._current = self.best

    def make_safe(self) -> None:
        """However short the time was, the answer must be no worse for supply than level control.

        Nor may a lost or isolated tank cost the others their limits for want of a few more steps.
        """
        is_upset = bool(self._evaluator.judge.losses or self._layout.problem.conditions.isolated)
        if not (self.best.fails_supply or (is_upset and self.best.verdict.violations)):
            return
        ruled = self._ruled(rungs := self._level_rules())
        if self.best.fails_supply:
            self._evaluator.evaluate(schedule_of(self._layout, rungs))
        if is_upset:
            self._regain_limits(ruled)

    def _level_rules(self) -> Rungs:
        return rungs_of(self._layout, level_rules(self._layout, self._effects))

    def _ruled(self, rungs: Rungs) -> Candidate:
        return self._evaluator.evaluate(schedule_of(self._layout, within_limits(self._layout, rungs)))

    def _regain_limits(self, ruled: Candidate) -> None:
        """Tries each way of keeping the limits, quickest first, for as long as a round of them halves the penalty."""
        ways: list[Callable[[], object]] = [
            lambda: self._polisher.rescue(self.best),
            lambda: self._polisher.rescue(ruled),
            lambda: self._rounded(self.best, self._dice),
            self._solve_near,
        ]
        penalty = math.inf
        while self.best.verdict.penalty < penalty / 2:
            penalty = self.best.verdict.penalty
            for way in ways:
                if not self.best.verdict.violations:
                    return
                self._current = self.best
                way()

    def model_view(self) -> tuple[float | None, float | None]:
        """The MILP's cost for the best schedule's runs, and its bound; fitted afresh where time allows."""
        try:
            about, model = self.best, self._model(self.best)
        except OutOfTime:
            if self._fitted is None:
                return None, self._relaxation.bound if self._relaxation else None
            about, model = self._fitted
        seconds = max(self._evaluator.seconds_left, self._budget_s / 50)
        found = model.solve_near(about.schedule, np.zeros(model.binaries, dtype=bool), seconds, 1, 0)
        relaxation = model.relax(seconds)
        return found[1] if found else None, relaxation.bound if relaxation else None

    def _improved(self, candidate: Candidate, trust_s: int = 1800) -> Candidate:
        if "polish" in self._without:
            return candidate
        return self._polisher.polish(candidate, trust_s, self._has_speeds, self._is_hasty)

    def _tried(self, rungs: Rungs) -> Candidate:
        schedule = schedule_of(self._layout, rungs)
        if self._has_speeds:
            schedule = self._layout.at_speeds(schedule, self._layout.speeds(self._current.schedule))
        tried = self._evaluator.evaluate(schedule)
        most = 100 * self._evaluator.judge.weights.scale * abs(tried.verdict.objective)
        is_hopeless = tried.verdict.penalty > max(most, 10 * self.best.verdict.penalty)
        return tried if is_hopeless else self._improved(tried)

    def _model(self, about: Candidate | Floats) -> FittedModel:
        if self._fitted and self._fitted[0] is about:
            return self._fitted[1]
        began = time.monotonic()
        response = fit_response(self._layout, self._effects, about, self._evaluator.check_time)
        model = FittedModel(self._layout, self._effects, response)
        if self._relaxation is None and (fit_s := time.monotonic() - began) < self._budget_s / 20:
            self._evaluator.deadline -= 1.3 * fit_s  # for `model_view`
        if isinstance(about, Candidate):
            self._fitted = about, model
        return model

    def _rounded(self, about: Candidate | Floats, dice: random.Random | None = None) -> Candidate | None:
        relaxation = self._model(about).relax(self._evaluator.seconds_left, isinstance(about, Candidate))
        if relaxation is None:
            return None
        self._relaxation = relaxation
        return self._tried(within_limits(self._layout, relaxation.rungs, dice))

    def _solve_near(self) -> Candidate | None:
        model = self._model(self._current)
        seconds = min(self._evaluator.seconds_left / 2, max(self._budget_s / 20, 0.5))
        found = model.solve_near(
            self._current.schedule,
            free_binaries(self._layout, self._current.verdict.violations, self._dice),
            seconds,
            _NODES,
            self._dice.randrange(10**6),
        )
        if found is None:
            return None
        return self._tried(found[0])

    def _kick(self) -> Candidate:
        return self._tried(kicked(self._layout, rungs_of(self._layout, self._current.schedule), self._dice))

    def _sweep(self) -> Candidate | None:
        if self._beam is None:
            relaxation = self._model(self.best).relax(self._evaluator.seconds_left) or self._relaxation
            if relaxation is None:
                return None
            scale = abs(self.best.verdict.objective) + 1e-9
            self._beam = Beam(
                self._layout, self._evaluator.judge, relaxation.water_values, scale, self._evaluator.check_time
            )
        # Each sweep is twice as wide as the last, as far as the time left allows.
        growth = min(2.0, 0.8 * self._evaluator.seconds_left / max(self._beam_seconds, 1e-3))
        self._beam_width, began = (
            min(max(int(self._beam_width * growth), 20), 5000 if self._layout.is_coarse else 200),
            time.monotonic(),
        )
        schedules: list[Schedule] = self._beam.search(self._beam_width, math.exp(self._dice.uniform(-7.2, -6)))
        self._beam_seconds = time.monotonic() - began
        return self._improved(best_of(*map(self._evaluator.evaluate, schedules))) if schedules else None
