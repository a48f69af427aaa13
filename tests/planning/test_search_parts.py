import random
from contextlib import closing
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from controller.network.series import StepSeries
from controller.planning.budget import Budget
from controller.planning.discretization import discretize
from controller.planning.evaluation.halts import HaltRisk
from controller.planning.evaluation.incumbent import IncumbentTracker
from controller.planning.evaluation.objective import ScheduleEvaluator
from controller.planning.evaluation.verify import verify
from controller.planning.from_inp import ProblemOptions, file_problem, with_options
from controller.planning.problem import Forced, LinkHistory, LinkLimits
from controller.planning.pump_assignment import assign_pumps
from controller.planning.rounding import joined, repair_starts, schedule_of
from controller.planning.search.perturbation import perturbed
from controller.planning.slp.integer_step import integer_step
from controller.planning.slp.linear_model import LinearModel
from controller.planning.slp.soft_constraints import SoftConstraints
from controller.planning.slp.switch_variables import switch_variables
from controller.planning.surrogate.snapshots import SnapshotSampler
from controller.planning.switching_limits import link_violations, switching_violations
from tests.support.dale import HILL, dale

HOUR = 3600
PROBLEM = file_problem(dale(**HILL), ProblemOptions(max_starts=2, cyclic=True, hydraulic_step_minutes=5))
LAYOUT = discretize(PROBLEM)
runs = st.lists(st.integers(0, 1440), max_size=16, unique=True).map(
    lambda minutes: [(60 * start, 60 * end) for start, end in pairwise(sorted(minutes))][::2]
)


def hours(*points):
    return StepSeries.of((round(hour * HOUR), value) for hour, value in points)


@pytest.mark.parametrize(
    ("moves", "limits", "cyclic", "broken"),
    [
        (hours((0, 1), (2, 0), (4, 1), (6, 0)), LinkLimits(1), False, []),
        (hours((0, 1), (2, 0), (4, 1), (6, 0)), LinkLimits(1), True, ["max_starts"]),
        (hours((0, 1), (2, 0.8), (4, 1)), LinkLimits(0), True, []),
        (
            hours((0, 0), (3, 1)),
            LinkLimits(1, history=LinkHistory(False, starts_s=(-20 * HOUR,))),
            False,
            ["max_starts"],
        ),
        (hours((0, 0), (4, 1)), LinkLimits(1, history=LinkHistory(False, starts_s=(-20 * HOUR,))), False, []),
        (hours((0, 0)), LinkLimits(min_run_s=HOUR, history=LinkHistory(True, -600)), False, ["min_run"]),
        (
            hours((0, 0)),
            LinkLimits(min_run_s=HOUR, history=LinkHistory(True, -600), forced=(Forced(0, 60, 0),)),
            False,
            [],
        ),
        (hours((0, 1), (1, 0), (1.5, 1)), LinkLimits(min_rest_s=HOUR), False, ["min_rest"]),
    ],
)
def test_switching_limits(moves, limits, cyclic, broken):
    assert [found.limit for found in link_violations("A", moves, limits, cyclic)] == broken


def test_the_verdict_names_the_tank_the_time_and_the_amount():
    found = verify(PROBLEM, {**dict.fromkeys("BC", StepSeries.constant(0)), "A": StepSeries.constant(1)})
    hill = next(violation for violation in found.violations if violation.asset == "Hill")
    # 2 m of a 7 m tank is 76.97 m³, of which 4 L/s times the pattern takes 61.92 by 07:00, and then 24.48 an hour.
    assert (hill.limit, hill.time_s) == ("tank_empty", pytest.approx(7 * HOUR + 15.05 / 24.48 * HOUR, abs=2))
    assert "tank Hill ends 2.000 m below its start (minute 1440)" in map(str, found.violations)


@given(runs, runs, runs, st.integers(0, 99))
def test_any_runs_are_brought_within_the_start_limits(first, second, booster, seed):
    stages = repair_starts(LAYOUT, [[first, second], [booster]])
    assert sum(end - start for start, end in stages[1][0]) == sum(
        end - start for start, end in joined(booster, 86400, 1)
    )
    for each in (stages, perturbed(LAYOUT, stages, random.Random(seed))):
        assert not list(switching_violations(PROBLEM, schedule_of(LAYOUT, each)))


@given(st.lists(st.integers(0, 2), min_size=24, max_size=24))
def test_sharing_out_keeps_the_count_and_evens_the_starts(counts):
    count = hours(*enumerate(counts))
    pooled = sum(max(after - before, 0) for before, after in pairwise([counts[-1], *counts]))
    problem = replace(PROBLEM, links=dict.fromkeys("ABC", LinkLimits(-(-pooled // 2))))
    schedule = assign_pumps(replace(LAYOUT, problem=problem), [count, StepSeries.constant(0)])
    assert (schedule["A"].sample(count.times_s) + schedule["B"].sample(count.times_s)).tolist() == list(count.values)
    assert not list(switching_violations(problem, schedule))


@given(
    st.lists(st.tuples(st.integers(-50, 200), st.integers(-5, 5)), min_size=1),
    st.lists(st.integers(0, 150), min_size=2, unique=True),
)
def test_the_means_of_a_series_agree_with_sampling_each_second(points, edges):
    series, edges = StepSeries.of(sorted(dict(points).items())), sorted(edges)
    assert series.means(edges) == pytest.approx(
        [np.mean([series.at(t) for t in range(*span)]) for span in pairwise(edges)]
    )


def test_the_local_model_predicts_what_a_small_move_costs_in_epanet():
    schedule = {
        "A": hours((0, 1), (9.5, 0), (13.2, 1)),
        "B": hours((0, 0), (1.3, 1), (2.6, 0)),
        "C": hours((0, 0), (3.4, 1), (8.1, 0), (14.5, 1), (17.5, 0)),
    }
    evaluator = ScheduleEvaluator(with_options(PROBLEM, ProblemOptions(never_full=True)))
    tracker, sampler = IncumbentTracker(evaluator, Budget(), lambda _: None), SnapshotSampler(evaluator, Budget())
    start = tracker.evaluate(schedule)
    moves = switch_variables(LAYOUT, LinearModel(sampler, start, 0), 600, random.Random(0))
    costs, _ = moves.linearized([], np.zeros(0))
    real = [
        2 * index + 1
        for index, switch in enumerate(moves.switches)
        if 0 < switch.time_s < 86400 and not switch.is_opening
    ]
    assert len(real) == 8
    for variable in real:
        moved = tracker.evaluate(moves.applied(np.eye(len(costs))[variable] * 5 / 60))
        assert moved.evaluation.cost - start.evaluation.cost == pytest.approx(
            costs[variable] * 5 / 60, rel=0.05, abs=0.005
        )


def test_a_schedule_that_only_ends_low_is_preferred_to_a_lighter_penalty_that_empties_a_tank():
    evaluator = ScheduleEvaluator(PROBLEM)
    evaluator.weights = replace(
        evaluator.weights, tank_empty=0 * evaluator.weights.tank_empty, tank_end=0 * evaluator.weights.tank_end
    )
    with closing(IncumbentTracker(evaluator, Budget(), lambda _: None)) as tracker:
        idle = tracker.evaluate(dict.fromkeys("ABC", hours((0, 0))))
        ends_low = tracker.evaluate(dict.fromkeys("ABC", hours((0, 1), (17, 0))))
        assert {found.limit for found in ends_low.evaluation.violations} == {"tank_end"}
        assert tracker.best is idle and idle.fails_supply
        tracker.prefer_supply()
    assert tracker.best is ends_low


@given(st.integers(0, 10_000))
def test_a_step_keeps_every_row_that_holds_without_it(seed):
    rng, rows = np.random.default_rng(seed), SoftConstraints(np.ones(8))
    for slack in range(3):
        # Rows that tie where nothing moves, as those of a level at a switch do.
        for variable in rng.permutation(8)[:5]:
            rows.add(slack, 1e4, -np.eye(8)[variable], -rng.integers(3) / 60 * (slack > 0))
    costs = rng.uniform(0.1, 1, 8) * np.tile([1, -1], 4) + 0.05
    step = integer_step(costs, rows, 1 / 60, random.Random(seed), Budget())
    assert rows.penalty(step) == pytest.approx(0, abs=1e-6) and costs @ step <= 0


def test_the_risk_of_a_halt_is_learnt_for_each_kind_of_switch():
    def booster_starts(hour, a):
        return {"A": hours((0, a)), "B": hours((0, 0)), "C": hours((0, 0), (hour, 1), (20, 0))}

    risk = HaltRisk(PROBLEM)
    assert not risk and risk.of(booster_starts(3, 0)) == 0
    for replay in range(100):
        risk.record(booster_starts(3, 0), 3 * HOUR if replay % 2 else 24 * HOUR, bool(replay % 2))
        risk.record(booster_starts(3, 1), 24 * HOUR, False)
    assert risk.of(booster_starts(9, 0)) == pytest.approx(0.5, abs=0.02)
    assert 0 < risk.of(booster_starts(9, 1)) < 0.02
    assert risk.least_samples(booster_starts(9, 0)) == 50  # half of its replays never reached the stop
