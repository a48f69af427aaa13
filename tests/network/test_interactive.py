"""The step-by-step run, against EPANET left to itself."""

import numpy as np
import pytest

from controller.network.conditions import DAY_S, Conditions
from controller.network.inp.reader import parse_network
from controller.network.series import StepSeries
from controller.network.toolkit.extended_period import ExtendedPeriodSimulator
from controller.network.toolkit.interactive import InteractiveSimulator
from tests.support.twin_peaks import TEXT

HOUR_S = 3600
RULES = """[RULES]
RULE low
IF TANK Low LEVEL BELOW 2
THEN PUMP P1 STATUS IS OPEN
AND PUMP P2 STATUS IS OPEN
RULE high
IF TANK Low LEVEL ABOVE 4
THEN PUMP P1 STATUS IS CLOSED
AND PUMP P2 STATUS IS CLOSED
"""


def town(controls="", sections=""):
    text = TEXT.replace("[CONTROLS]\n", f"[CONTROLS]\n{controls}\n").replace("[END]", f"{sections}[END]")
    return parse_network(text, "town.inp")


def stepper(network, days=1, links=()):
    return InteractiveSimulator(network, Conditions(days * DAY_S), [*network.pumps, *links], {})


def run(steps, until_s, every_s=HOUR_S):
    stops_s = [*range(steps.time_s + every_s, until_s, every_s), until_s]
    return [interval for stop_s in stops_s for interval in steps.advance(stop_s)]


def energy_kwh(stretches):
    return sum(sum(each.flows.power_kw) * (each.until_s - each.from_s) / HOUR_S for each in stretches)


@pytest.mark.parametrize("every_s", [37, 900, DAY_S])
def test_looking_at_the_run_does_not_disturb_it(every_s):
    network = town("LINK P1 OPEN IF NODE Low BELOW 2\nLINK P1 CLOSED IF NODE Low ABOVE 4\nLINK P2 CLOSED AT TIME 1.3")
    with ExtendedPeriodSimulator(network, Conditions(DAY_S), ()) as whole, stepper(network) as steps:
        trace, stretches = whole.replay({}), run(steps, DAY_S, every_s)
    assert energy_kwh(stretches) == pytest.approx(trace.power_kw.sum(axis=1) @ trace.hours, rel=1e-9)
    expected_m = np.interp([each.until_s for each in stretches], trace.times_s, trace.levels_m[:, 0])
    assert [each.levels_m[0] for each in stretches] == pytest.approx(expected_m, abs=1e-5)  # EPANET rounds its units


def test_holding_links_is_the_same_as_replaying_their_schedule():
    network = town()
    schedule = {
        "P1": StepSeries.of([(0, 1), (4000, 0), (20_011, 0.9), (40_000, 0)]),
        "P2": StepSeries.constant(0),
        "Booster": StepSeries.of([(0, 0), (7777, 1), (20_011, 0)]),
    }
    with ExtendedPeriodSimulator(network, Conditions(DAY_S // 2), schedule) as whole, stepper(network) as steps:
        trace, stretches = whole.replay(schedule), []
        for until_s in (4000, 7777, 20_011, 40_000, DAY_S // 2):
            for link, moves in schedule.items():
                steps.hold(link, moves.at(steps.time_s))
            stretches += run(steps, until_s, 60)
    assert steps.present_m == pytest.approx(trace.levels_m[-1], abs=1e-4)
    assert energy_kwh(stretches) == pytest.approx(trace.power_kw.sum(axis=1) @ trace.hours, rel=1e-4)


@pytest.mark.parametrize(
    ("controls", "sections"),
    [
        ("LINK P1 OPEN IF NODE Low BELOW 2", ""),
        ("LINK P1 OPEN IF NODE Town BELOW 31.5", ""),
        ("LINK P1 OPEN AT CLOCKTIME 3 AM", ""),
        ("LINK P1 OPEN AT TIME 3", ""),
        ("", RULES),
    ],
    ids=["level", "pressure", "clock", "timer", "rule"],
)
def test_the_files_controls_leave_a_held_pump_alone_and_take_it_back(controls, sections):
    with stepper(town(controls, sections)) as steps:
        for pump in ("P1", "P2"):
            steps.hold(pump, 0.0)
        assert all(each.flows.flow_lps[0] == 0 for each in run(steps, 6 * HOUR_S))
        steps.hold("P1", None)
        assert run(steps, 7 * HOUR_S)[-1].flows.flow_lps[0] > 10
        assert steps.flows().flow_lps[1] == 0


def test_timers_repeat_in_whole_days():
    with stepper(town("LINK P2 CLOSED AT TIME 1\nLINK P2 OPEN AT TIME 20"), days=3) as steps:
        run(steps, 2 * DAY_S + 2 * HOUR_S)
        assert steps.flows().settings["P2"] == 0


def test_a_link_with_no_controls_returns_to_its_first_state():
    with stepper(town(), links=["Lane"]) as steps:
        for link in ("P1", "Lane"):
            steps.hold(link, 0.0)
        run(steps, 600)
        assert (steps.flows().settings["P1"], steps.flows().settings["Lane"]) == (0, 0)
        for link in ("P1", "Lane"):
            steps.hold(link, None)
        assert (steps.flows().settings["P1"], steps.flows().settings["Lane"]) == (1, 1)


def test_a_leak_takes_its_flow_whatever_the_files_multiplier_and_pattern():
    with stepper(town(sections="[OPTIONS]\nDemand Multiplier 2\nPattern Day\n")) as steps:
        usual_lps = steps.drawn_lps(["Town"])
        steps.leak("Town", 7)
        assert steps.drawn_lps(["Town"]) == pytest.approx(usual_lps + 7)
        steps.leak("Town", 0)
        assert steps.drawn_lps(["Town"]) == pytest.approx(usual_lps)
