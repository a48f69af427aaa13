"""The demand that the planner is given: from outside, learnt, or the file's."""

import numpy as np
import pytest

from controller.estimation.demand.fitted_model import fit
from controller.estimation.estimator import estimate
from controller.estimation.interface import EstimationInput, ExternalDemandForecast
from controller.estimation.measurement_log import MeasurementLog
from controller.estimation.memory import ZoneMemory
from controller.network.conditions import PatternClock
from controller.network.inp.reader import parse_network
from tests.support.recorded_town import START, TOWN, TOWN_TEXT, Run, at, wandering

ALL = ("Town", "Ridge")


def given(junctions, *flows_lps, start=0, received=0):
    return ExternalDemandForecast(junctions, at(start), 3600, flows_lps, at(received))


def with_forecasts(*forecasts, network=TOWN):
    return estimate(EstimationInput(network, PatternClock(START, "UTC"), 86400, MeasurementLog(), forecasts=forecasts))


def drawn_lps(found, hours):
    return {demand.junctions: demand.flow_lps.at(hours * 3600) for demand in found.demands}


def test_a_total_is_shared_as_the_file_shares_it():
    found = with_forecasts(given(ALL, *[30.0] * 24))
    assert drawn_lps(found, 9) == pytest.approx({("Town",): 24, ("Ridge",): 6})
    assert found.demand_source == "mqtt"


def test_a_narrow_forecast_stands_and_the_total_gives_the_rest():
    found = with_forecasts(given(("Ridge",), 10.0), given(ALL, 30.0, 30.0))
    assert drawn_lps(found, 0) == pytest.approx({("Town",): 20, ("Ridge",): 10})
    assert drawn_lps(found, 1) == pytest.approx({("Town",): 24, ("Ridge",): 6})


def test_our_own_goes_on_where_a_forecast_is_too_short():
    found = with_forecasts(given(("Town",), 40.0, 40.0, 40.0, start=-1))
    assert [drawn_lps(found, hours)["Town",] for hours in (1.9, 2, 7)] == pytest.approx([40, 6, 18])
    assert found.demand_source == "patterns+mqtt"


def test_a_stale_forecast_is_not_used():
    found = with_forecasts(given(ALL, *[30.0] * 72, start=-30, received=-30))
    assert (found.demands, found.demand_source) == ((), "patterns")
    assert "too old" in found.notices[0]


def test_a_junction_without_demand_in_the_file_can_be_given_one():
    assert drawn_lps(with_forecasts(given(("Main",), 4.0)), 0) == pytest.approx({("Main",): 4})


def test_the_error_of_an_outside_forecast_is_tracked_and_widens_the_reserve():
    exact, run = Run(8).until(8, every=1), Run(24)
    too_high = tuple(1.5 * sum(series.at(3600 * hour) for series in run.demand_lps.values()) for hour in range(24))
    last = run.until(8, forecasts=(given(ALL, *too_high),))
    assert last.total.error == pytest.approx(0.5, abs=0.02)
    assert last.extra_reserve_m["Low"] > exact.extra_reserve_m["Low"] + 0.2
    assert last.extra_reserve_m["Low"] <= 0.15 * TOWN.tanks["Low"].range_m


def test_our_own_demands_leave_an_outside_forecast_out():
    def last(**fields):
        return Run(8, demand=lambda zone, hours, lps: lps * (1.2 if zone == "Low" else 1)).until(8, every=4, **fields)

    alone, overlaid = last(), last(forecasts=(given(ALL, *[90.0] * 48),))
    assert [demand.junctions for demand in alone.demands] == [("Town",)]
    assert overlaid.own_demands == alone.own_demands == alone.demands != overlaid.demands


def test_a_wrong_forecast_leaves_no_trace_once_it_has_gone():
    clean, misled = Run(9), Run(9)
    before, during = clean.until(8), misled.until(8, forecasts=(given(("Town",), *[40.0] * 48),))
    assert during.extra_reserve_m["Low"] > before.extra_reserve_m["Low"] + 0.2
    assert during.zones["High"] == before.zones["High"]
    assert misled.until(9) == clean.until(9)


def test_a_wrong_forecast_counts_against_the_next_for_a_day_only():
    run = Run(44)
    run.until(6, every=2, forecasts=(given(("Town",), *[40.0] * 48),))
    right = given(("Town",), *[12 * factor for factor in TOWN.patterns["Day"]] * 4, received=6)
    last = run.until(44, every=2, forecasts=(right,), forecast_max_age_s=2 * 86400)
    assert last.zones["Low"].source == "mqtt"
    assert last.extra_reserve_m["Low"] <= 0.01


def test_a_daily_shape_is_learnt_from_levels_where_the_file_has_none():
    flat = parse_network(TOWN_TEXT.replace("12 Day", "12").replace("3 Day", "3"), "flat.inp")
    run = Run(120, flat, demand=lambda zone, hours, lps: lps * (1 - 0.5 * np.cos(hours * np.pi / 12)))
    last = run.until(120, every=2)
    assert [drawn_lps(last, hours)["Town",] for hours in (12, 23.5)] == pytest.approx([18, 6], abs=1.5)
    assert last.demand_source == "learnt"
    assert not any(found.bursts for found in run.estimates)


def test_meters_give_demand_where_pump_states_are_unknown():
    run = Run(8, demand=lambda zone, hours, lps: 1.3 * lps)
    last = run.until(8, signals=("meters",), meters={"Low": ("Town",), "High": ("Ridge",)})
    measured = [hour.measured_lps for hour in last.zones["Low"].hours if hour.start in (at(6), at(7))]
    assert measured == pytest.approx([1.3 * 12 * 1.2, 1.3 * 12 * 1.5], rel=0.02)


def test_a_meter_on_part_of_a_district_makes_it_a_zone():
    network = parse_network(TOWN_TEXT.replace("Main 0 0", "Main 0 2"), "two.inp")
    found = estimate(
        EstimationInput(network, PatternClock(START, "UTC"), 86400, MeasurementLog(), meters={"docks": ("Main",)})
    )
    assert set(found.zones) == {"Low", "Low/docks", "High"}


def test_the_band_holds_most_outcomes():
    random = np.random.default_rng(1)
    run = Run(72, demand=lambda zone, hours, lps: lps * wandering(len(lps), 4, random))
    run.until(72)
    days = (found.zones[zone].hours for found in run.estimates[48::24] for zone in ("Low", "High"))
    held = [h.low_lps <= h.measured_lps <= h.high_lps for hours in days for h in hours if h.measured_lps]
    assert len(held) == 96
    assert 0.8 < np.mean(held) < 0.98
    assert not any(found.bursts for found in run.estimates)


def test_a_burst_is_named_sized_planned_for_and_cleared():
    run = Run(48, demand=lambda zone, hours, lps: lps + 8 * (zone == "Low") * (hours >= 30) * (hours < 40))
    run.until(27, every=3)
    assert not run.until(30).bursts
    during = run.until(34)
    (burst,) = during.bursts
    assert (burst.zone, burst.since, burst.flow_lps) == ("Low", at(30), pytest.approx(8, abs=0.5))
    assert drawn_lps(during, 16)["Town",] == pytest.approx(6 + 8, abs=1)
    assert not run.until(44).bursts
    assert not run.until(48).bursts


def after_weeks_of(demand_lps, **fields):
    """The fitted forecast for Low on a Monday, after six weeks in which each hour drew `demand_lps(hours)`."""
    now, hours = int(START.timestamp()) // 3600, np.arange(-42 * 24, 0)
    zone = ZoneMemory("", dict(zip((now + hours).tolist(), demand_lps(hours).tolist(), strict=True)))
    return fit(
        zone, EstimationInput(TOWN, PatternClock(START, "UTC"), 86400, MeasurementLog(), **fields), now, 26
    ).middle


def test_a_holiday_is_forecast_like_a_weekend():
    def quiet_weekends(hours):
        return np.where(hours // 24 % 7 >= 5, 8.0, 12.0)

    assert after_weeks_of(quiet_weekends)[12] == pytest.approx(12, abs=1)
    assert after_weeks_of(quiet_weekends, holidays=frozenset({START.date()}))[12] == pytest.approx(8, abs=1)


def test_a_hot_day_to_come_raises_the_forecast():
    warmth = np.repeat(np.random.default_rng(0).uniform(10, 30, 42), 24)

    def forecast_at(celsius):
        readings = tuple((at(hour - 42 * 24), value) for hour, value in enumerate([*warmth, *[celsius] * 30]))
        return after_weeks_of(lambda hours: 6 + 0.3 * warmth, weather={"Air temperature": readings})[12]

    assert forecast_at(30) > forecast_at(10) + 3


def test_plans_hours_apart_leave_no_gap_in_the_chart():
    past = [hour for hour in Run(12).until(12, every=4).total.hours if at(4) <= hour.start < at(12)]
    assert len(past) == 8
    assert all(hour.measured_lps == pytest.approx(hour.forecast_lps, rel=0.02) for hour in past)
