"""From the site's rules, prices and forecasts to the planner's problem."""

import math
import pickle
from datetime import UTC, date, datetime, timedelta

import pytest

from controller.control.inputs import CycleDue, DemandForecast, LevelReading, LinkReading, MarketPrices
from controller.errors import InputError
from controller.mpc.prices import site_prices
from controller.mpc.problem_builder import forecast_prices, offline_problem
from controller.mpc.step import mpc_step
from controller.network.inp.reader import parse_network
from controller.site.data_files import SiteData
from controller.site.loader import default_site
from controller.site.reserves import reserve_warnings
from tests.support.core_bench import HOUR, MINUTE, START, Bench
from tests.support.twin_peaks import TEXT, peaks

NIGHT = {"price": 0.3, "band": [{"from": "23:00", "until": "07:00", "price": 0.1}]}


def priced(bench):
    return forecast_prices(bench.core.plan_request(bench.now))


@pytest.mark.parametrize(("day", "hours"), [(date(2027, 3, 27), 7), (date(2027, 6, 5), 8), (date(2027, 10, 30), 9)])
@pytest.mark.parametrize("tariff", [NIGHT, {}])
def test_prices_follow_the_local_clock_through_its_changes(day, hours, tariff):
    site = peaks(timezone="Europe/London", tariff=tariff)
    noon = datetime(day.year, day.month, day.day, 12, tzinfo=site.zone)
    _, from_s, until_s = site_prices(site, noon.astimezone(UTC), 86400)["P1"].times_s
    assert (from_s, until_s) == ((11 * 3600, (11 + hours) * 3600) if tariff else (10 * 3600, (11 + hours) * 3600))


def test_bands_by_season_holiday_and_meter():
    peak = {"price": 0.5, "days": "weekdays", "first_day": "15 Nov", "last_day": "2 Mar", "holidays": "as_sunday"}
    site = peaks(
        tariff={"price": 0.2, "band": [peak]},
        power_meter={"ridge": {"pumps": ["Booster"], "price": -0.05}, "second": {"pumps": ["P2"]}},
        demand={"country": "GB-ENG"},
    )
    days = [(2026, 11, 13), (2026, 11, 16), (2026, 11, 21), (2026, 12, 25), (2027, 3, 2), (2027, 3, 3)]
    prices = [site_prices(site, datetime(*day, 12, tzinfo=UTC), 3600) for day in days]
    assert [each["P2"].at(0) for each in prices] == [0.2, 0.5, 0.2, 0.2, 0.5, 0.2]
    assert {each["Booster"].at(0) for each in prices} == {-0.05}


def test_unpublished_hours_are_estimated_from_earlier_days_and_flagged():
    bench = Bench(peaks())
    yesterday = tuple(0.2 + hour / 100 for hour in range(24))
    bench.take(MarketPrices(START - 24 * HOUR, 3600, (*yesterday, 0.0, -0.1, None, 0.4)))
    bench.restart()
    found = priced(bench)
    assert found.prices["P1"].sample([0, 3600, 7200, 10800, 36000]) == pytest.approx([0, -0.1, 0.22, 0.4, 0.3])
    assert found.estimated_from == START + 2 * HOUR and "estimates" in found.notices[0]


def test_unpublished_prices_follow_days_of_the_same_kind():
    bench = Bench(peaks())  # on a Monday
    bench.take(MarketPrices(START - 7 * 24 * HOUR, 3600, (0.3,) * 5 * 24 + (0.1,) * 2 * 24))
    by_day = priced(bench).prices["P1"].sample([day * 86400 + 3600 for day in range(7)])
    assert by_day == pytest.approx([0.3] * 5 + [0.1] * 2, abs=0.015)


@pytest.mark.parametrize(("over_m", "hours"), [(0.001, 0.5), (0.1, 1.5)])
def test_a_level_above_its_top_has_as_long_to_fall_as_demand_needs(over_m, hours):
    bench = Bench(peaks(), High=3.88 + over_m)
    bench.report()
    tanks = bench.problem().tanks
    assert (tanks["High"].first_top[0], tanks["Low"].first_top) == (hours * 3600, None)


def test_later_prices_replace_earlier_ones_and_a_repeat_is_no_news():
    bench = Bench(peaks(tariff={**NIGHT, "add_bands": True, "market_factor": 2}))
    bench.take(MarketPrices(START, 3600, (1.0,) * 24))
    bench.take(correction := MarketPrices(START + 90 * MINUTE, 900, (3.0,)))
    assert priced(bench).prices["P1"].points()[:4] == [(0, 2.1), (5400, 6.1), (6300, 2.1), (25200, 2.3)]
    bench.follow()
    bench.take(correction)
    assert bench.tick().replan is None


@pytest.mark.parametrize(
    "news",
    [
        MarketPrices(START, 3600, (math.inf,)),
        MarketPrices(START, 0, (1.0,)),
        MarketPrices(START - 900 * HOUR, 3600, (1.0,)),
        DemandForecast(START, 3600, {"total": (1.0,), "Twn": (1.0,)}),
        DemandForecast(START, 3600, {"total": (1.0, math.nan)}),
        DemandForecast(START, 3600, {"total": (-1.0,)}),
    ],
)
def test_a_bad_series_changes_nothing(news):
    bench = Bench(peaks())
    with pytest.raises(InputError):
        bench.take(news)
    request = bench.core.plan_request(bench.now)
    assert request.forecasts == request.market_prices == ()


def test_the_peak_is_an_interval_mean_that_lasts_the_billing_period():
    bench = Bench(peaks(tariff={"price": 0.1, "peak_price_per_kw": 31, "cap": [{"from": "16:00", "kw": 20}]}))
    bench.follow(P1={0: 1, 15: 0})
    for _ in range(15):
        bench.take(LinkReading("P1", power_kw=40))
        bench.run(MINUTE)
    bench.run(HOUR)
    bench.restart(away=timedelta(days=20) - 75 * MINUTE)
    meter = bench.problem().meters["tariff"]
    (charge,) = meter.charges
    assert (charge.so_far_kw, charge.price_per_kw, charge.period_s) == (pytest.approx(20), 31, (0, 11 * 86400))
    assert meter.cap_kw.until(86400).points() == [(0, -1), (57600, 20), (86400, -1)]
    bench.restart(away=timedelta(days=11))
    assert bench.problem().meters["tariff"].charges[0].so_far_kw == 0


def test_a_sources_allowance_counts_what_was_drawn_today():
    bench = Bench(peaks(source={"Well": {"daily_limit_m3": 1500}}))
    bench.follow(P1=1)
    bench.run(2 * HOUR)
    today, tomorrow, *later = bench.problem().sources["Well"].allowances
    drawn_m3 = 7.2 * bench.core.plan.plan.trajectory.flow_lps["P1"][4]
    assert (today.until_s, today.volume_m3) == (22 * 3600, pytest.approx(1500 - drawn_m3, abs=2))
    assert (tomorrow.from_s, tomorrow.volume_m3) == (22 * 3600, 1500)
    assert [each.volume_m3 for each in later] == [1500] * 7  # for the look-ahead


def test_the_offline_problem_has_the_sites_rules():
    site = peaks(
        tank={"Low": {"reserve_window": [{"from": "05:00", "until": "08:00", "reserve": 3}], "turnover": "30%"}},
        pressure={"customers_m": 15, "nodes_m": {"Ridge": 25}},
    )
    problem, _ = offline_problem(site, START + timedelta(seconds=30), hours=12)
    low = problem.tanks["Low"]
    assert dict(low.reserve_m.points()) == pytest.approx({0: 1.1, 18000: 3.1, 28800: 1.1})
    assert (low.top_m, low.turnover_m, problem.horizon_s) == (4.85, 1.5, 43200)
    assert problem.min_pressure_m == {"Town": 15, "Ridge": 25} and problem.forbid_dead_head


def test_a_customer_with_no_tank_gets_a_pressure_floor():
    direct = parse_network(
        TEXT.replace("Lane High Ridge", "Lane Lift Ridge").replace("600 150 120", "600 150 120 0 CV"), "d.inp"
    )
    assert offline_problem(default_site(direct), START)[0].min_pressure_m == {"Ridge": 0}


@pytest.mark.parametrize("estimator", [True, False])
def test_a_forecast_reaches_the_plan_and_is_recorded(estimator):
    bench = Bench(peaks(control={"time_limit": "1s", "estimator": estimator}))
    bench.report()
    bench.take(DemandForecast(START, 3600, {"total": (9.0,) * 30}))
    outcome = mpc_step(pickle.loads(pickle.dumps(bench.core.plan_request(bench.now))))
    assert (outcome.demand_source, outcome.estimate is not None) == ("mqtt", estimator)
    assert sum(demand.flow_lps.at(30000) for demand in outcome.problem.conditions.demands) == pytest.approx(9, rel=0.01)
    bench.core.activate_plan("a", outcome, bench.now)
    bench.restart()
    assert bench.status.plan.demand_source == "mqtt"


def test_a_tank_below_its_reserve_gets_a_recovery_from_the_true_reading():
    bench = Bench(peaks(control={"time_limit": "1s"}))
    bench.take(LevelReading("Low", 0.4))
    bench.take(LevelReading("High", 4.02))
    plan = mpc_step(bench.core.plan_request(bench.now)).plan
    assert plan.trajectory.levels_m["Low"][0] == pytest.approx(0.4, abs=0.01)
    assert plan.trajectory.levels_m["Low"][-1] > 1


def test_real_plans_are_followed_without_interference():
    bench = Bench(peaks(control={"time_limit": "1s"}, all_pumps={"max_starts": 4}))
    for minute in range(24 * 60):
        if minute % 360 == 0:
            bench.take(CycleDue())
            bench.report()
            bench.core.activate_plan(f"p{minute}", mpc_step(bench.core.plan_request(bench.now)), bench.now)
            bench.tick()
        bench.run(MINUTE)
    assert {command.source for command in bench.commands} == {"plan"}
    assert bench.lowest_m["Low"] > 1 and bench.lowest_m["High"] > 0.8


def test_the_market_beats_the_price_file_which_beats_the_bands():
    bench, start_s = Bench(peaks(tariff=NIGHT)), START.timestamp()
    bench.take(SiteData(prices={"tariff": ((start_s, start_s + 7200, 0.5),)}, faults=("weather.csv is broken.",)))
    bench.take(MarketPrices(START, 3600, (0.7,)))
    assert priced(bench).prices["P1"].points()[:4] == [(0, 0.7), (3600, 0.5), (7200, 0.1), (25200, 0.3)]
    bench.follow(P1=1)
    assert bench.faults == {"data_file"}


def test_a_plan_predicts_a_shortage_rather_than_run_exclusive_pumps_together():
    settings = {"control": {"time_limit": "1s"}, "demand": {"forecast_tolerance": 5}}
    bench = Bench(peaks(**settings, exclusive=[{"pumps": ["P1", "P2"]}]))
    bench.report()
    bench.take(DemandForecast(START, 3600, {"total": (52.0,) * 30}))
    limits = {found.limit for found in mpc_step(bench.core.plan_request(bench.now)).plan.violations}
    assert "exclusive" not in limits and "tank_reserve" in limits


@pytest.mark.parametrize("has_estimator", [True, False])
def test_plans_keep_each_tanks_own_ride_through_above_its_margin(has_estimator):
    def floors_m(low, high):
        tanks = {"Low": {"ride_through": low}, "High": {"ride_through": high}}
        bench = Bench(peaks(control={"time_limit": "0.2s", "estimator": has_estimator}, tank=tanks))
        bench.report()
        limits = mpc_step(bench.core.plan_request(bench.now)).problem.tanks
        return bench.site, {name: limits[name].reserve_m.at(6 * 3600) for name in tanks}, limits["High"].top_m

    site, without, top_m = floors_m("0s", "0s")
    assert without == pytest.approx({"Low": 1.1, "High": 0.88})
    half_hour_m = site.served_lps["Low"] * 1.8 / site.network.tanks["Low"].area_m2
    assert floors_m("30m", "0s")[1] == pytest.approx({"Low": without["Low"] + half_hour_m, "High": without["High"]})
    most_m = 0.4 * (top_m - without["High"])
    assert floors_m("0s", "20h")[1] == pytest.approx({"Low": without["Low"], "High": without["High"] + most_m})
    assert [each[:27] for each in reserve_warnings(floors_m("30m", "20h")[0], {})] == ["Tank High keeps only 4.4 h "]


def test_an_unset_ride_through_is_an_hour_that_is_priced():
    bench = Bench(peaks(control={"time_limit": "0.2s", "estimator": False}, tank={"High": {"ride_through": "0s"}}))
    bench.report()
    limits, low = mpc_step(bench.core.plan_request(bench.now)).problem.tanks, bench.site.network.tanks["Low"]
    assert (limits["Low"].reserve_m.at(0), limits["High"].priced_floors) == (pytest.approx(1.1), ())
    hour_m = bench.site.served_lps["Low"] * 3.6 / low.area_m2
    assert limits["Low"].priced_floors[0].level_m.at(0) == pytest.approx(1.1 + min(hour_m, 0.15 * 0.77 * low.range_m))
