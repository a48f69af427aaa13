"""Forecasts, prices and readings that cannot be right, and their withdrawal."""

from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from controller.control.inputs import DemandForecast, FlowReading, LinkReading, MarketPrices
from controller.mpc.step import mpc_step
from tests.support.core_bench import HOUR, MINUTE, START, Bench
from tests.support.twin_peaks import NETWORK, peaks

DAY = NETWORK.patterns["Day"]
BASE_LPS = {"total": 15, "Low": 12, "Ridge": 3}
PEAK_PRICED = {"tariff": {"price": 0.1, "peak_price_per_kw": 10}}


def forecast(factor=1.0, names=("total",), hours=24):
    return DemandForecast(START, 3600, {n: tuple(factor * BASE_LPS[n] * share for share in DAY[:hours]) for n in names})


def in_use(bench):
    request = bench.core.plan_request(bench.now)
    return [each.flow_lps[0] for each in request.forecasts], [price for _, _, price in request.market_prices]


@given(
    st.sampled_from([3.6, 15.85, 86.4, 1000, 1 / 3.6, 0.0864, 0.001, 0]) | st.floats(0.5, 2),
    st.lists(st.sampled_from(list(BASE_LPS)), min_size=1, unique=True),
)
def test_a_forecast_in_another_unit_is_refused_and_one_that_is_merely_unusual_is_not(factor, names):
    bench = Bench(peaks())
    bench.take(forecast(factor, names))
    bench.tick()
    is_plausible = 0.5 <= factor <= 2
    assert (bool(in_use(bench)[0]), "forecast_refused" not in bench.active) == (is_plausible, is_plausible)


def test_a_refusal_names_the_unit_keeps_the_last_forecast_and_clears_with_a_good_one():
    bench = Bench(peaks())
    bench.take(forecast())
    bench.take(forecast(3.6))
    bench.restart()
    bench.tick()
    assert "as if it were in m³/h" in bench.active["forecast_refused"].message and in_use(bench)[0] == [7.5]
    bench.take(forecast(1.2))
    bench.tick()
    assert "forecast_refused" not in bench.active and in_use(bench)[0] == [9.0]


def test_one_absurd_value_refuses_the_forecast():
    bench = Bench(peaks())
    bench.take(DemandForecast(START, 60, {"total": (15.0,) * 1400 + (9999.0,)}))
    bench.tick()
    assert "9999" in bench.active["forecast_refused"].message


def test_a_stored_forecast_is_screened_again_at_a_restart():
    bench = Bench(peaks(demand={"forecast_tolerance": 5}))
    bench.take(forecast(3.6))
    assert in_use(bench)[0]
    bench.restart(peaks())
    bench.tick()
    assert not in_use(bench)[0] and "forecast_refused" in bench.active


@pytest.mark.parametrize("estimator", [True, False])
def test_a_forecast_does_not_change_the_model_that_stands_in_for_a_level(estimator):
    bench = Bench(peaks(control={"time_limit": "0.3s", "estimator": estimator}))
    bench.report()
    bench.take(forecast(2.2))
    bench.core.activate_plan("a", mpc_step(bench.core.plan_request(bench.now)), bench.now)
    bench.restart()
    bench.silent = {"Low", "High"}
    bench.run(2 * HOUR)
    assert bench.status.plan.demand_source.startswith("mqtt")
    assert {name: tank.level_m for name, tank in bench.status.tanks.items()} == pytest.approx(bench.levels_m, abs=0.03)


def test_a_withdrawn_input_stays_withdrawn_when_the_broker_sends_it_again():
    bench, prices = Bench(peaks()), MarketPrices(START, 3600, (0.2, 0.3))
    for news in (forecast(names=("Low", "Ridge")), prices):
        bench.take(news)
    assert "Did you mean 'Ridge'" in bench.withdraw("forecast", target="ridge").message
    assert bench.withdraw("forecast", target="Ridge").accepted
    assert in_use(bench) == ([6.0], [0.2, 0.3])
    assert bench.withdraw("prices").accepted and bench.withdraw("forecast").accepted
    bench.restart()
    for news in (forecast(names=("Low", "Ridge")), prices):
        bench.take(news)
    assert in_use(bench) == ([], [])
    bench.take(replace(prices, per_kwh=(0.25,)))
    bench.take(forecast(1.2))
    assert in_use(bench) == ([9.0], [0.25])


@pytest.mark.parametrize(
    ("per_kwh", "tariff", "is_used"),
    [
        ((20.0,) * 24, {}, False),
        ((200.0,) * 24, {}, False),
        ((0.0002,) * 24, {}, False),
        ((0.2,) * 23 + (9999.0,), {}, False),
        ((0.2,) * 20 + (9.0,) * 4, {}, True),
        ((0.0, -0.05) * 12, {}, True),
        ((20.0,) * 24, {"price_range": [-1, 30]}, True),
        ((0.2, 2.0), {"price_range": [-1, 1]}, False),
    ],
)
def test_prices_in_another_unit_are_refused_and_spikes_are_not(per_kwh, tariff, is_used):
    bench = Bench(peaks(tariff={"price": 0.15, **tariff}))
    bench.take(MarketPrices(START, 3600, per_kwh))
    bench.tick()
    assert (bool(in_use(bench)[1]), "prices_refused" not in bench.active) == (is_used, is_used)


def peak_kw_with(power_kw):
    bench = Bench(peaks(**PEAK_PRICED))
    bench.is_metered = True
    bench.follow(P1=1)
    bench.run(5 * MINUTE)
    bench.silent = {"P1"}
    if power_kw is not None:
        bench.take(LinkReading("P1", on=True, power_kw=power_kw))
    bench.run(15 * MINUTE)
    bench.silent.clear()
    bench.run(HOUR)
    return bench


@pytest.mark.parametrize("power_kw", [35.0, 14_000.0, -9999.0])
def test_one_absurd_power_reading_does_not_set_the_peak(power_kw):
    usual, bench = peak_kw_with(None), peak_kw_with(power_kw)
    assert bench.status.peak_kw == pytest.approx(usual.status.peak_kw, rel=0.01) and usual.status.peak_kw["tariff"] > 10
    assert bench.raised("reading_implausible.P1") == (abs(power_kw) > 100)


def test_a_peak_can_be_withdrawn_meter_by_meter():
    bench = Bench(peaks(**PEAK_PRICED, power_meter={"ridge": {"pumps": ["Booster"]}}))
    bench.follow(P1={0: 1, 30: 0}, Booster={0: 1, 30: 0})
    bench.run(HOUR)
    before = bench.status.peak_kw
    assert not bench.withdraw("peak", target="other").accepted and bench.withdraw("peak", target="ridge").accepted
    bench.restart()
    assert bench.status.peak_kw == {"tariff": before["tariff"], "ridge": 0} and before["ridge"] > 0


def test_an_absurd_flow_reaches_neither_the_estimator_nor_the_status():
    bench = Bench(peaks(flow_meter={"town": {"zone": "Low"}, "ridge": {"zone": "High"}}))
    for news in (FlowReading("town", 12_000.0), FlowReading("ridge", 9.0), LinkReading("P1", on=True, flow_lps=400.0)):
        bench.take(news)
    bench.tick()
    assert bench.faults == {"reading_implausible.town", "reading_implausible.P1"}
    log = bench.core.plan_request(bench.now).log
    assert (list(log.metered_lps), log.pump_flows_lps, bench.status.links["P1"].flow_lps) == (["ridge"], {}, None)
