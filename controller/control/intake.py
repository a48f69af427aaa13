"""Takes readings in: to the sensors and trackers that judge them, and to the record that the estimator reads."""

from collections.abc import Collection
from datetime import timedelta

from controller.control.estimation.recorder import Recorder
from controller.control.inputs import Level, LinkState, MeteredFlow
from controller.control.state import State
from controller.control.timing import spoken, utc
from controller.errors import InputError
from controller.site.values import suggestion

_LEAST_RECORD = timedelta(hours=6)
_LARGEST_LPS = 1e7


class Intake:
    def __init__(self, state: State) -> None:
        self._state = state
        self.recorder = Recorder(_LEAST_RECORD + state.site.settings.control.replan_every)
        self.metered: dict[str, tuple[float, float]] = {}  # by flow meter: the last time and flow

    def level(self, reading: Level, now_s: float) -> None:
        _require(reading.tank, "tank", self._state.sensors)
        sensor = self._state.sensors[reading.tank]
        # What the broker kept may be from a feed that has long been dead, so the same value is no news.
        if reading.retained and not reading.time and sensor.memory and sensor.memory.reading_m == reading.level_m:
            return
        time_s = reading.time.timestamp() if reading.time else now_s
        if sensor.read(reading.level_m, time_s, now_s):
            self.recorder.level(reading.tank, utc(min(time_s, now_s)), reading.level_m)

    def link_state(self, report: LinkState, now_s: float) -> None:
        _require(report.link, "pump or scheduled valve", self._state.links)
        link = self._state.links[report.link]
        is_known = link.memory.reported_on is not None
        time_s = self._time_s(report, f"state of {report.link}", now_s)
        if report.on is not None and is_known:
            is_replay = report.retained and not report.time and report.on == link.memory.reported_on
            if time_s < link.memory.reported_s or (is_replay and report.available in (None, link.memory.available)):
                return
        link.report(report, time_s)
        if report.flow_lps is not None and report.link in self._state.site.pumps:
            self.recorder.pump_flow(report.link, utc(time_s), report.flow_lps)

    def metered_flow(self, reading: MeteredFlow, now_s: float) -> None:
        _require(reading.meter, "flow meter", self._state.site.flow_meters)
        if not abs(reading.flow_lps) < _LARGEST_LPS:
            raise InputError(f"Flow meter {reading.meter} read {reading.flow_lps:g} L/s. Send a finite flow.")
        if reading.retained and not reading.time:
            return
        time_s = self._time_s(reading, f"flow of {reading.meter}", now_s)
        self.recorder.metered(reading.meter, utc(time_s), reading.flow_lps)
        if reading.meter not in self.metered or not time_s < self.metered[reading.meter][0] <= now_s:
            self.metered[reading.meter] = time_s, reading.flow_lps

    def _time_s(self, reading: LinkState | MeteredFlow, what: str, now_s: float) -> float:
        time_s = reading.time.timestamp() if reading.time else now_s
        if time_s > now_s + self._state.pace.slack_s:
            raise InputError(f"The {what} is timed {spoken(time_s - now_s)} ahead of this machine. Check both clocks.")
        return max(min(time_s, now_s), 0)

    def record_settings(self, now_s: float) -> None:
        now = utc(now_s)
        for name, link in self._state.links.items():
            self.recorder.setting(name, now, link.setting)


def _require(name: str, kind: str, known: Collection[str]) -> None:
    if name not in known:
        raise InputError(f"There is no {kind} '{name[:80]}'. {suggestion(name, known)}")
