"""A tank out of service, however it is connected."""

import numpy as np
import pytest

from controller.network.conditions import DAY_S, Conditions
from controller.network.series import StepSeries
from controller.network.toolkit.extended_period import ExtendedPeriodSimulator
from controller.network.toolkit.interactive import InteractiveSimulator
from controller.network.toolkit.sensitivity import SensitivityPoint, SensitivitySolver
from tests.support.dale import HILL, LEVEL_CONTROLS, SECTIONS, dale

MAINS = SECTIONS["PIPES"][:3]
CONNECTIONS = {
    "one pipe": {},
    "two pipes": {"more_pipes": ["second Lane Top 400 150 120"]},
    "check valves": {"pipes": [*MAINS, "in Green Top 400 250 120 0 CV", "out Top Green 400 250 120 0 CV"]},
    "valve": {"pipes": MAINS, "valves": ["gate Green Top 250 TCV 5 0"]},
    "pump into it": {"pumps": ["A Intake Top HEAD lift", "B Intake Works HEAD lift"]},
    "through it": {"pipes": [MAINS[0], MAINS[2], "in Works Top 1500 250 120", "out Top Green 400 250 120"]},
    "controls": {"controls": ["LINK riser OPEN IF NODE Top BELOW 9", "LINK riser OPEN AT TIME 3"]},
    "Darcy-Weisbach": {"options": ["Units LPS", "Headloss D-W"], "pipes": [p[:-3] + "0.1" for p in SECTIONS["PIPES"]]},
}
ONE_PUMP = {"A": StepSeries.constant(1), "B": StepSeries.constant(0)}
FROM_S, UNTIL_S = 4020, 15060


def replay(network, schedule=ONE_PUMP, **conditions):
    with ExtendedPeriodSimulator(network, Conditions(8 * 3600, **conditions), schedule, {"Lane": 0}) as simulator:
        return simulator.replay(schedule)


def level_m(trace, times_s):
    return np.interp(times_s, trace.times_s, trace.levels_m[:, 0])


@pytest.mark.parametrize("connection", CONNECTIONS)
def test_an_isolated_tank_keeps_its_level_and_a_pump_feeds_its_customers(connection):
    network = dale(**CONNECTIONS[connection])
    usual, trace = replay(network), replay(network, isolated={"Top": ((FROM_S, UNTIL_S),)})
    inside = (trace.times_s >= FROM_S) & (trace.times_s <= UNTIL_S)
    assert trace.complete
    assert not trace.low_pressures
    assert trace.levels_m[inside, 0] == pytest.approx(level_m(usual, FROM_S), abs=1e-3)
    assert np.ptp(trace.levels_m[inside, 0]) < 1e-9
    assert level_m(trace, UNTIL_S + 900) > level_m(trace, UNTIL_S) + 0.05


def test_a_full_tank_stays_isolated_once_the_pump_stops():
    schedule = ONE_PUMP | {"A": StepSeries.of([(0, 1), (9000, 0)])}
    trace = replay(dale(), schedule, levels_m={"Top": 4.9}, isolated={"Top": ((FROM_S, 6000), (6000, DAY_S))})
    assert trace.levels_m[-1, 0] == pytest.approx(5)
    assert trace.low_pressures["Lane"][0] == 9000


def test_a_snapshot_is_isolated_by_its_time():
    instants = [
        SensitivityPoint(time_s, (2.5, 2), (1, 0, 1), ()) for time_s in (FROM_S, FROM_S - 1, UNTIL_S - 1, UNTIL_S)
    ]
    with SensitivitySolver(dale(**HILL), Conditions(DAY_S, isolated={"Top": ((FROM_S, UNTIL_S),)}), "ABC") as probe:
        flows = probe.flows(instants)
        by_wear = probe.by_flow_factor(instants, flows, ["A"])
    assert (flows[:, 0] == 0).tolist() == (by_wear[:, 0] == 0).tolist() == [True, False, True, False]
    assert (flows[:, 1] > 0).all()


@pytest.mark.parametrize("tank", ["Top", "Hill"])
def test_a_stepped_run_isolates_as_a_replay_does(tank):
    controls = [*LEVEL_CONTROLS, "LINK C OPEN IF NODE Hill BELOW 1", "LINK C CLOSED IF NODE Hill ABOVE 3.9"]
    network, from_s, until_s = dale(**HILL, controls=controls), 4020, 7260
    with ExtendedPeriodSimulator(network, Conditions(DAY_S, isolated={tank: ((from_s, until_s),)}), ()) as simulator:
        trace = simulator.replay({})
    with InteractiveSimulator(network, Conditions(DAY_S), network.pumps, {"Lane": 0}) as stepper:
        stepper.hold("A", 1)
        for time_s, is_isolated in ((from_s, True), (until_s, False)):
            list(stepper.advance(time_s))
            stepper.isolate(tank, is_isolated)
            stepper.hold("A", None)
            assert stepper.present_m == pytest.approx(trace.levels_m[trace.times_s == time_s][0], abs=2e-3)
        list(stepper.advance(DAY_S))
        assert stepper.present_m == pytest.approx(trace.levels_m[-1], abs=0.02)
