"""Pumps whose reports are stale, wrong or late, and the limits that protect them."""

from datetime import timedelta
from itertools import groupby

import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from controller.control.inputs import LinkReading
from tests.support.core_bench import HOUR, MINUTE, START, Bench
from tests.support.twin_peaks import peaks

SECOND = timedelta(seconds=1)
OF_RULES = {"plan_failed", "level_rules"}


def metered(metered=True, levels_m=None, **tables):
    bench = Bench(peaks(**tables), **(levels_m or {}))
    bench.is_metered = metered
    return bench


def starts_of(bench, pump):
    return sum(link == pump for link, _ in bench.starts)


@pytest.mark.parametrize("is_repeated", [True, False])
def test_unavailable_expires_unless_it_is_repeated(is_repeated):
    bench = metered()
    bench.follow(P1=1)
    bench.take(LinkReading("Booster", on=False, available=False))
    bench.silent, bench.shown = set() if is_repeated else {"Booster"}, {"Booster": {"available": False}}
    bench.run(70 * MINUTE)
    assert bench.order_of("Booster") == ((False, "fallback") if is_repeated else None)
    assert ("availability_stale.Booster" in bench.active) != is_repeated
    assert bench.order_of("P1") == (True, "plan") and bench.problem().links["Booster"].forced[-1].setting == 0
    bench.run(12 * HOUR, 2 * MINUTE)
    assert (bench.lowest_m["High"] > 0.7) != is_repeated


def test_a_retained_replay_does_not_keep_unavailable_fresh():
    bench = metered()
    bench.follow(P1=1)
    bench.take(LinkReading("Booster", available=False))
    for _ in range(7):
        bench.run(10 * MINUTE)
        bench.take(LinkReading("Booster", available=False, retained=True))
    assert "availability_stale.Booster" in bench.active


@pytest.mark.parametrize("is_metered", [True, False])
@pytest.mark.parametrize("shown", [True, False])
def test_a_broken_run_contact_is_named_and_the_pump_still_used(is_metered, shown):
    bench = metered(is_metered, all_pumps={"max_starts": 4})
    bench.fail()
    bench.shown = {"Booster": {"on": shown}}
    bench.run(24 * HOUR)
    assert bench.faults - OF_RULES == {"contact_faulty.Booster"}
    # With nothing to outvote it, a contact that turns on is one more start.
    assert bench.status.links["Booster"].starts_24h - (shown and not is_metered) == starts_of(bench, "Booster") <= 3
    assert bench.lowest_m["High"] > 1.3 and bench.highest_m["High"] < 3.7
    bench.shown.clear()
    bench.override("Booster", "off" if shown else "on")
    bench.run(3 * MINUTE)
    assert "contact_faulty.Booster" not in bench.active


@settings(max_examples=8, phases=[Phase.generate])
@given(st.sampled_from(["P1", "Booster"]), st.sampled_from(["deaf", "air_locked"]), st.booleans(), st.integers(2, 6))
def test_retries_count_against_the_start_limit(pump, fault, is_metered, most):
    bench = metered(
        is_metered, {"Low": 4.0, "High": 3.8}, all_pumps={"max_starts": most}, control={"retry_after": "5m"}
    )
    getattr(bench, fault).add(pump)
    bench.follow(**{"P2": 1, pump: 1})
    bench.run(9 * HOUR)
    told = [command.on for command in bench.commands if command.link == pump]
    tries = sum(now and not before for before, now in zip([False, *told], told, strict=False))
    assert 1 <= tries == bench.status.links[pump].starts_24h <= most


def test_a_start_by_someone_else_counts_once():
    bench = metered(False)
    bench.follow(P1=1)
    for minutes in (1, 20):
        bench.run(20 * MINUTE)
        bench.deaf, bench.settings["P2"] = {"P2"}, 1.0
        bench.run(minutes * MINUTE)
        bench.settings["P2"] = 0.0
    bench.run(5 * MINUTE)
    assert [link.starts_24h for link in bench.status.links.values()] == [1, 2, 0]


@pytest.mark.parametrize("is_timed", [True, False])
@pytest.mark.parametrize("obeys", [True, False])
def test_slow_polling_is_not_disobedience_and_does_not_hide_it(is_timed, obeys):
    bench = metered(False)
    bench.silent, bench.deaf, on_its_way = set(bench.settings), set() if obeys else {"P1"}, {}
    bench.follow(P1={0: 0, 16: 1, 61: 0, 89: 1})
    for minute in range(120):
        if minute % 15 == 0:
            time = bench.now if is_timed else None
            on_its_way[minute + 4] = [LinkReading(link, on=bool(s), time=time) for link, s in bench.settings.items()]
        for state in on_its_way.pop(minute, ()):
            bench.take(state)
        bench.run(MINUTE)
    assert bool(bench.raised("disobeys.P1")) != obeys and not bench.raised("disobeys.P2")
    assert not obeys or bench.status.links["P1"].starts_24h == 2


@pytest.mark.parametrize("is_metered", [True, False])
def test_a_pump_that_delivers_nothing_is_planned_without_until_it_does(is_metered):
    bench = metered(is_metered)
    bench.air_locked = {"P1"}
    bench.follow(P1={0: 0, 40: 1})
    bench.run(85 * MINUTE)
    assert bench.faults == {"no_delivery.P1"} and not bench.status.links["P1"].delivering
    assert [on for on, _ in groupby(each.on for each in bench.commands if each.link == "P1")][:3] == [
        False,
        True,
        False,
    ]
    links = bench.problem().links
    assert [(window.until_s, window.setting) for window in links["P1"].forced] == [(86400, 0)]
    assert not links["P2"].forced
    bench.air_locked.clear()
    bench.run(2 * HOUR)
    assert "no_delivery.P1" not in bench.active and not bench.problem().links["P1"].forced


def test_a_dead_flow_meter_does_not_cost_the_only_pump():
    bench = metered(levels_m={"High": 1.4})
    bench.shown = {"Booster": {"flow_lps": 0.0}}
    bench.fail()
    bench.run(12 * HOUR)
    assert bench.faults - OF_RULES == {"flow_faulty.Booster"} and bench.lowest_m["High"] > 1.3


def test_a_pump_against_a_shut_valve_is_not_blamed():
    bench = metered(valve={"Rising": {}})
    bench.follow()
    bench.override("Rising", "off")
    bench.override("P1", "on")
    bench.run(30 * MINUTE)
    assert "no_delivery.P1" not in bench.active


@pytest.mark.parametrize(("limit", "lowest_m"), [("5%", 0.25), ("0.6m", 0.6), ("0%", 0.0)])
def test_a_booster_stops_at_its_suction_limit_though_its_own_tank_is_low(limit, lowest_m):
    bench = metered(levels_m={"Low": 0.9, "High": 0.5}, pump={"Booster": {"min_suction_level": limit}})
    bench.shown = {pump: {"available": False} for pump in ("P1", "P2")}
    bench.follow(Booster=1)
    bench.leak_lps["High"], running_at_m = 5, []
    for _ in range(240):
        bench.run(MINUTE)
        running_at_m += [bench.levels_m["Low"]] * bool(bench.settings["Booster"])
    assert min(running_at_m) == pytest.approx(lowest_m, abs=0.03)
    assert ("low_suction.Booster" in bench.active) == bool(lowest_m)
    assert ("may run dry" in bench.override("Booster", "on").message) == bool(lowest_m)


@pytest.mark.parametrize(("in_hand", "partner"), [("P1", "P2"), ("P2", "P1")])
def test_a_pump_in_hand_holds_off_its_exclusive_partner(in_hand, partner):
    bench = metered(exclusive=[{"pumps": ["P1", "P2"]}])
    bench.follow(**{partner: 1, "Booster": 1})
    bench.run(15 * MINUTE)
    bench.deaf, bench.settings[in_hand], bench.shown = {in_hand}, 1.0, {in_hand: {"available": False}}
    bench.run(5 * MINUTE)
    assert not bench.command(partner).on and bench.command("Booster").on
    assert bench.problem().links[in_hand].forced[-1].setting == 1
    bench.settings[in_hand] = 0.0
    bench.run(15 * MINUTE)
    assert bench.command(partner).on


def test_stops_are_staggered_and_valves_shut_last():
    bench = metered(False, valve={"Rising": {}})
    bench.follow(**{link: {0: 1, 20: 0} for link in bench.settings})
    bench.run(19 * MINUTE)
    bench.run(2 * MINUTE, SECOND)
    stops = [each for each in bench.commands if each.changed and not each.on and each.time >= START + 20 * MINUTE]
    assert [(each.link, each.time.second) for each in stops] == [("Booster", 0), ("P1", 5), ("P2", 10), ("Rising", 15)]


def test_local_control_is_not_handed_a_pump_that_has_only_just_started():
    bench = metered(False, all_tanks={"max_age": "5m", "estimate_for": "0s"})
    bench.follow(Booster={0: 0, 20: 1})
    bench.run(17 * MINUTE)
    bench.silent = {"High"}
    bench.run(11 * MINUTE)
    assert bench.status.tanks["High"].quality == "lost" and bench.command("Booster").on
    bench.run(4 * MINUTE)
    assert bench.command("Booster") is None


def test_a_pump_is_not_started_into_a_tank_with_no_room_for_its_shortest_run():
    bench = metered(False, {"High": 3.87})
    bench.follow(P1=1, Booster=1)
    bench.run(5 * MINUTE)
    assert "no room" in bench.command("Booster").reason and bench.command("P1").on
    bench.run(40 * MINUTE)
    first, stop = [each.time for each in bench.commands if each.link == "Booster" and each.changed][1:3]
    assert stop - first >= 10 * MINUTE


def test_a_pump_that_obeys_late_still_gets_its_shortest_run():
    bench = metered()
    bench.deaf = {"P2"}
    bench.follow(P1=1, P2={0: 1, 11: 0})
    bench.run(9 * MINUTE)
    bench.deaf.clear()
    bench.run(8 * MINUTE)
    assert bench.command("P2").on
    bench.run(5 * MINUTE)
    assert not bench.command("P2").on
