"""Cross-checks the reports of pumps, meters and levels, once in each step of the fast loop."""

from collections.abc import Mapping

from controller.control.state import SiteState
from controller.control.validation.link_tracking import LinkTracker
from controller.control.validation.pump_response import LONGEST_S, ResponseTest
from controller.site.influence import EMPTY

_LEAST_TIMING_S = 60.0  # how well the time of a start or a stop is ever known
_JUST_SWITCHED_S = 120.0
_FULL_FLOW, _THROTTLED = 0.8, (0.02, 0.6)  # of the model's flow
_THROTTLED_S = 1800  # two low flows within this time are not a spike
_DELIVERS = 0.2  # of its rated flow: a pump that the model gives less is not faulty if it delivers nothing


class CrossChecks:
    """The pump response tests, and each tank's expected rate of change."""

    def __init__(self, state: SiteState) -> None:
        self._state = state
        self._told_on: dict[str, bool | None] = {}
        self._responses: dict[str, ResponseTest] = {}
        # By pump that has had its full flow in this run: its low readings.
        self._throttling: dict[str, list[float]] = {}
        self._switched_s: dict[str, tuple[bool, float]] = {}

    def update(self, metered: Mapping[str, tuple[float, float]], now_s: float) -> None:
        """`metered` has each flow meter's last time and flow."""
        state = self._state
        for name in state.site.pumps:
            link = state.links[name]
            link.can_deliver = link.measured("flow", now_s) is None or self._can_deliver(name, link)
            self._test_response(name, link, now_s)
            self._test_throttling(name, link, now_s)
        for name, link in state.links.items():
            if link.misjudged_s is not None:
                for tank in (*state.influence.fills[name], *state.influence.draws[name]):
                    state.monitors[tank].forget(link.misjudged_s)
                link.misjudged_s = None
        self._set_expectations(metered, now_s)

    def is_testing(self, pump: str) -> bool:
        """Whether the level has yet to show what the pump's last start did."""
        test, link = self._responses.get(pump), self._state.links[pump]
        # The latest time at which its failure would have been found.
        found_s = (link.memory.since_s or 0) + link.respond_s + 2 * link.gap_s + _LEAST_TIMING_S
        return test is not None and test.since_s <= found_s

    def _can_deliver(self, pump: str, link: LinkTracker) -> bool:
        """Whether the model expects flow. A full tank, low suction or a shut valve is no pump fault."""
        state = self._state
        if not link.memory.on:
            return True

        def share(name: str) -> float:
            tank = state.site.network.tanks[name]
            return (state.sensors[name].steady_m - tank.min_m) / (tank.range_m or 1.0)

        if any(share(tank) > 1 - EMPTY for tank in state.influence.fills[pump]) or pump in state.low_suction:
            return False
        flow_lps = state.balance.flows({**state.settings, pump: link.setting or link.commanded or 1.0}).pump_lps[pump]
        return flow_lps > _DELIVERS * state.influence.ratings[pump].flow_lps

    def _test_response(self, pump: str, link: LinkTracker, now_s: float) -> None:
        state, told_on = self._state, None if link.commanded is None else link.commanded > 0
        tank, is_new = next(iter(state.influence.fills[pump]), None), told_on != self._told_on.get(pump)
        self._told_on[pump] = told_on
        is_confirmed = link.is_healthy and (link.measured("flow", now_s) if told_on else not link.reported(now_s))
        if (
            tank is None
            or told_on is None
            or is_confirmed
            or state.quality[tank] != "good"
            or not link.memory.available
        ):
            self._responses.pop(pump, None)
            return
        monitor, test = state.monitors[tank], self._responses.get(pump)
        if is_new or (not test and link.is_stuck) or (not test and link.is_dry and told_on):
            before_mps, is_strict = monitor.drift.recent_mps(now_s), told_on and link.is_healthy
            self._responses[pump] = ResponseTest(
                monitor, now_s, monitor.sensor.steady_m, before_mps or 0, now_s, is_strict
            )
            if is_strict and before_mps is None:  # a burst that was already there would look the same
                del self._responses[pump]
        elif test:
            others_known = monitor.expected.is_certain or not link.is_healthy
            if not (others_known and monitor.is_balanced) or monitor.memory.stepped_s >= test.since_s:
                del self._responses[pump]
                return
            running, stopped = ({**state.settings, pump: setting} for setting in (link.commanded or 1.0, 0.0))
            test.advance(state.balance.rise_mps(tank, running), state.balance.rise_mps(tank, stopped), now_s)
            if (delivers := test.verdict(now_s)) is not None:
                link.level_shows(delivers, test.since_s, now_s)
            if delivers is not None or not 0 <= now_s - test.since_s < LONGEST_S:
                del self._responses[pump]

    def _test_throttling(self, pump: str, link: LinkTracker, now_s: float) -> None:
        state, flow_lps = self._state, link.measured("flow", now_s)
        if not link.setting or flow_lps is None or len(tanks := state.influence.fills[pump]) != 1:
            self._throttling.pop(pump, None)
            return
        share, read_s = (
            flow_lps / max(state.balance.flows(state.settings).pump_lps[pump], 1e-9),
            link.measurements["flow"][0],
        )
        if share >= _FULL_FLOW:
            self._throttling.setdefault(pump, [])
        elif _THROTTLED[0] < share < _THROTTLED[1] and (lows_s := self._throttling.get(pump)) is not None:
            lows_s[:] = [*(time_s for time_s in lows_s[:1] if 0 <= read_s - time_s <= _THROTTLED_S), read_s]
            if read_s - lows_s[0] >= _LEAST_TIMING_S:
                state.monitors[tanks[0]].note_throttled(now_s)

    def _set_expectations(self, metered: Mapping[str, tuple[float, float]], now_s: float) -> None:
        state, site = self._state, self._state.site
        unknown = {name for name, link in state.links.items() if _is_in_doubt(link, now_s)}
        pumps_lps = {
            name: flow_lps for name in site.pumps if (flow_lps := state.links[name].measured("flow", now_s)) is not None
        }
        ratios = {
            name: flow_lps / file_lps
            for name, (read_s, flow_lps) in metered.items()
            if now_s - read_s <= state.time_scale.seconds(site.settings.flow_meter[name].max_age)
            if (file_lps := state.balance.file_lps(site.flow_meters[name], read_s)) > 0
        }
        timing_s = {name: self._timing_s(name, link, now_s) for name, link in state.links.items()}
        expected = state.balance.expectations(state.settings, unknown, pumps_lps, ratios, timing_s)
        inflows_lps = state.flows().inflow_lps
        for name, expectation in expected.items():
            state.monitors[name].expected = expectation
            state.sensors[name].expect(inflows_lps[name], expectation.is_certain)

    def _timing_s(self, name: str, link: LinkTracker, now_s: float) -> float:
        is_on = bool(self._state.settings[name])
        if self._switched_s.get(name, (None,))[0] != is_on:
            self._switched_s[name] = is_on, now_s
        if now_s - self._switched_s[name][1] > _JUST_SWITCHED_S:
            return 0.0
        return _LEAST_TIMING_S + (0.0 if link.memory.lease else link.gap_s)


def _is_in_doubt(link: LinkTracker, now_s: float) -> bool:
    """Whether its flow is unknown, or rests on one signal that may be the faulty one."""
    if link.is_dry:
        return bool(link.memory.on)
    return link.setting is None or (link.is_stuck and link.lacks_witnesses(now_s))
