"""Spaces out starts, for the power supply's sake, and stops, against surge."""

import math
from collections.abc import Container
from dataclasses import replace

from controller.control.measurements.link_tracking import Wish
from controller.control.state import State


class Staggering:
    """Each method changes the wishes that have to wait, and returns when the next of them may be granted."""

    def __init__(self, state: State) -> None:
        self._state = state
        memories = [link.memory for link in state.links.values()]
        self._last_start_s = max((time_s for memory in memories for time_s in memory.starts_s), default=0.0)
        self._last_stop_s = max((memory.since_s or 0.0 for memory in memories if not memory.on), default=0.0)

    @property
    def _gap_s(self) -> float:
        return self._state.site.settings.control.stagger.total_seconds()

    def delay_starts(self, wishes: dict[str, Wish], now_s: float) -> float:
        """Overrides never wait. Valves open before pumps start."""
        state, next_s = self._state, math.inf
        self._last_start_s = min(self._last_start_s, now_s)
        starting = [link for link, wish in wishes.items() if wish.setting and not state.links[link].is_going]
        for link in sorted(starting, key=lambda link: (wishes[link].source != "override", link in state.site.pumps)):
            wish = wishes[link]
            if wish.source == "override" or now_s >= self._last_start_s + self._gap_s:
                self._last_start_s = now_s
                continue
            next_s = self._last_start_s + self._gap_s
            if state.links[link].setting is None:
                del wishes[link]  # it may be running already, so it is not told to stop
            else:
                wishes[link] = replace(wish, setting=0.0, reason=f"{wish.reason} has to wait: starts are staggered")
        return next_s

    def delay_stops(self, wishes: dict[str, Wish], urgent: Container[str], now_s: float) -> float:
        """`urgent` links never wait. Pumps stop before valves shut, and a booster before the pumps that feed it."""
        state, next_s = self._state, math.inf
        self._last_stop_s = min(self._last_stop_s, now_s)

        def order(link: str) -> tuple[bool, bool, bool]:
            return link not in urgent, link not in state.site.pumps, link not in state.layout.suction

        for link in sorted(
            (k for k, wish in wishes.items() if not wish.setting and state.links[k].is_going), key=order
        ):
            wish, tracker = wishes[link], state.links[link]
            if link in urgent or now_s >= self._last_stop_s + self._gap_s:
                self._last_stop_s = now_s
                continue
            next_s = self._last_stop_s + self._gap_s
            setting = tracker.commanded or min(tracker.setting or 1.0, 1.0)
            wishes[link] = replace(wish, setting=setting, reason=f"{wish.reason} has to wait: stops are staggered")
        return next_s
