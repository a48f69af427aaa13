"""An order, a fault or a limit on one asset leaves the constraints of every other asset alone."""

from dataclasses import replace
from datetime import timedelta

import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from controller.control.inputs import LinkReading
from controller.mpc.step import mpc_step
from tests.support.core_bench import HOUR, MINUTE, START, Bench
from tests.support.twin_peaks import peaks

QUICK = {"control": {"time_limit": "1s", "estimator": False}}
LINKS, TANKS = st.sampled_from(["P1", "P2", "Booster"]), st.sampled_from(["Low", "High"])
ACTIONS, HOURS = st.sampled_from(["on", "off"]), st.integers(1, 30)
LINK_LIMITS = st.sampled_from([{"max_starts": 1}, {"min_run": "2h"}, {"min_rest": "3h"}, {"min_speed": 0.8}])
TANK_LIMITS = st.sampled_from([{"reserve": "40%"}, {"top": "80%"}, {"end_level": "70%"}, {"turnover": "20%"}])
EVENTS = st.one_of(
    st.tuples(st.just("order"), LINKS, ACTIONS, HOURS),
    st.tuples(st.just("booking"), LINKS, ACTIONS, st.integers(1, 20)),
    st.tuples(st.sampled_from(["trip", "hand"]), LINKS),
    st.tuples(st.just("step"), TANKS, st.sampled_from([0.6, -0.6])),
    st.tuples(st.just("pump"), LINKS, LINK_LIMITS),
    st.tuples(st.just("tank"), TANKS, TANK_LIMITS),
)


def after(event=("nothing", "")):
    kind, asset, *details = event
    bench = Bench(peaks(**QUICK, **({kind: {asset: details[0]}} if kind in ("pump", "tank") else {})))
    bench.report()
    if kind == "order":
        assert bench.override(asset, details[0], details[1] * HOUR).accepted
    elif kind == "booking":
        start = START + details[1] * HOUR
        assert bench.override(asset, details[0], start=start, until=start + HOUR).accepted
    elif kind == "trip":
        bench.take(LinkReading(asset, on=False, available=False))
    elif kind == "hand":
        bench.take(LinkReading(asset, on=True, available=False))
    elif kind == "step":
        bench.shown_m[asset] = bench.levels_m[asset] + details[0]
        bench.report()
    bench.now += timedelta(seconds=10)
    return bench


def limits_of(problem):
    """A suction limit is a level in its tank, so it moves with that tank's reading."""
    return {**{name: replace(limits, suction=None) for name, limits in problem.links.items()}, **problem.tanks}


@given(EVENTS)
def test_only_the_named_assets_constraints_change(event):
    usual, changed = limits_of(after().problem()), limits_of(after(event).problem())
    assert {name for name in usual if usual[name] != changed[name]} == {event[1]}


@settings(max_examples=8, phases=[Phase.generate])
@given(st.sampled_from(["P1", "P2"]), st.sampled_from([("order", "off", 30), ("booking", "off", 2), ("trip",)]))
def test_the_real_planner_keeps_every_limit_without_one_of_two_pumps(pump, loss):
    outcome, healthy = (
        mpc_step(bench.core.plan_request(bench.now)) for bench in (after((loss[0], pump, *loss[1:])), after())
    )
    usual = limits_of(healthy.problem)
    assert [name for name, limits in limits_of(outcome.problem).items() if limits != usual[name]] == [pump]
    assert outcome.plan.feasible, outcome.plan.violations
    assert outcome.plan.schedule[pump].at(2.5 * 3600) == 0


@pytest.mark.parametrize(("forced", "other"), [("P1", "P2"), ("P2", "P1")])
def test_the_real_planner_starts_no_other_pump_in_the_peak_for_one_that_is_forced_on(forced, other):
    bench = after(("booking", forced, "on", 10))
    schedule = mpc_step(bench.core.plan_request(bench.now)).plan.schedule
    peak_s = range(10 * 3600, 11 * 3600, int(MINUTE.total_seconds()))
    assert schedule[forced].sample(peak_s).all() and not schedule[other].sample(peak_s).any()
