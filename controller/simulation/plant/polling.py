"""The `slow_poll` fault: readings that are taken seldom and delivered late."""

from collections.abc import Iterable

from controller.control.inputs import FlowReading, LinkReading
from controller.mqtt.codec import Measurement
from controller.simulation.fault_kinds import EVERY_ASSET
from controller.simulation.faults import Fault
from controller.simulation.scenario import Scenario


class Polling:
    """The readings on their way. Each arrives half a period after it was taken, with the time of measurement."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self._next_s: dict[Fault, float] = {}
        self._waiting: list[tuple[float, Measurement]] = []

    def slow_poll(self, measurement: Measurement, time_s: int) -> Fault | None:
        fault = self._scenario.fault("slow_poll", EVERY_ASSET, time_s)
        if fault or isinstance(measurement, FlowReading):
            return fault
        asset = measurement.link if isinstance(measurement, LinkReading) else measurement.tank
        return self._scenario.fault("slow_poll", asset, time_s)

    def poll(self, measurements: Iterable[Measurement], time_s: int) -> list[Measurement]:
        """Those that arrive at once. Of the rest, it keeps those whose poll is due."""
        prompt, polled = [], {}
        for measurement in measurements:
            if not (fault := self.slow_poll(measurement, time_s)):
                prompt.append(measurement)
            elif time_s >= self._next_s.get(fault, 0):
                period_s = 60 * fault.size
                polled[fault] = time_s + period_s
                self._waiting.append((time_s + period_s / 2, measurement))
        self._next_s |= polled
        return prompt

    def arrived(self, time_s: int) -> list[Measurement]:
        arrived = [measurement for due_s, measurement in self._waiting if due_s <= time_s]
        self._waiting = [each for each in self._waiting if each[0] > time_s]
        return arrived
