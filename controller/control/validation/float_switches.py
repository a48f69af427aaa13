"""A tank's float switch, and what it says of the level transmitter."""

from dataclasses import dataclass

from controller.network.model import Tank

# Shares of the tank's range.
_TOLERANCE = 0.06  # between a switch's level and the reading at which it acts
_STUCK_MOVE = 0.1  # a switch that has not reset after the reading moved this far away is stuck
_UNREAD_STUCK_MOVE = 0.35  # the same by the water balance, where there is no reading
_RESET = {1: 0.1, -1: 0.03}  # the guard goes on for this far after a low or a high switch acts
_LONGEST_HOLD_S = 7200


@dataclass
class SwitchMemory:
    active: bool | None = None
    reported_s: float = 0.0
    learnt_m: float | None = None  # the reading at which it first acted
    is_crossing: bool = False  # it was seen to act, and was not merely found active
    is_judged: bool = True  # the reading has been compared with it since it acted
    extreme_m: float | None = None  # the lowest reading since a low switch acted, or the highest for a high one
    moved_m: float = 0.0  # away from it since then, by the water balance
    has_moved: bool = False  # far enough for the guard to let go
    hold_until_s: float = 0.0
    error_m: float = 0.0  # the reading less the switch's level, where the two disagreed
    judged_s: float = 0.0  # when they first did
    is_stuck: bool = False


class FloatSwitch:
    """One float switch. `sign` is the direction in which the level resets it: 1 for low, and -1 for high."""

    def __init__(self, tank: Tank, sign: int, level_m: float | None, assumed_m: float, memory: SwitchMemory) -> None:
        """`level_m` is the site file's. Without it, the switch may be anywhere beyond `assumed_m`."""
        self.sign, self.memory, self.name = sign, memory, "low" if sign > 0 else "high"
        self._range_m, self._given_m, self._assumed_m = tank.range_m or 1.0, level_m, assumed_m
        self.is_silent = False  # the reading is well past the switch, which has not acted

    @property
    def level_m(self) -> float | None:
        return self.memory.learnt_m if self._given_m is None else self._given_m

    @property
    def is_active(self) -> bool:
        return bool(self.memory.active) and not self.memory.is_stuck

    def holds(self, now_s: float) -> bool:
        """Whether the guard has to move the level away from it."""
        return self.is_active or (now_s < self.memory.hold_until_s and not self.memory.has_moved)

    def report(self, active: bool, time_s: float) -> bool:
        """Takes a report, and returns whether the switch has changed."""
        memory, was_active = self.memory, self.memory.active
        if time_s < memory.reported_s:
            return False
        memory.active, memory.reported_s = active, time_s
        if active and not was_active:
            memory.is_crossing, memory.is_judged = was_active is not None, False
            memory.extreme_m, memory.moved_m, memory.has_moved = None, 0.0, False
        elif was_active and not active:
            memory.hold_until_s = 0.0 if memory.is_stuck else time_s + _LONGEST_HOLD_S
            memory.is_stuck = False
        return active != was_active

    def advance(self, change_m: float, has_reading: bool) -> None:
        memory = self.memory
        memory.moved_m = max(memory.moved_m + self.sign * change_m, 0)
        memory.has_moved |= memory.moved_m >= _RESET[self.sign] * self._range_m
        if self.is_active and not has_reading and memory.moved_m > _UNREAD_STUCK_MOVE * self._range_m:
            memory.is_stuck = True

    def compare(self, reading_m: float, is_fresh: bool, now_s: float) -> None:
        """Compares the switch with the level reading. `is_fresh` says that its last report is recent."""
        memory, tolerance_m = self.memory, _TOLERANCE * self._range_m
        level_m = self._assumed_m if self.level_m is None else self.level_m
        clear_m = self.sign * (reading_m - level_m)  # positive on the side where the switch should be reset
        self.is_silent = memory.active is False and is_fresh and self.level_m is not None and clear_m < -tolerance_m
        if self.is_silent and self._given_m is None:
            memory.learnt_m, self.is_silent = None, False
        if not self.is_active:
            return
        if not memory.is_judged:
            memory.is_judged = True
            if clear_m > tolerance_m:
                memory.error_m, memory.judged_s = reading_m - level_m, memory.judged_s if memory.error_m else now_s
            elif memory.is_crossing and memory.learnt_m is None:
                memory.learnt_m = reading_m
        if memory.extreme_m is None or self.sign * (reading_m - memory.extreme_m) < 0:
            memory.extreme_m = reading_m
        if clear_m > tolerance_m and self.sign * (reading_m - memory.extreme_m) > _STUCK_MOVE * self._range_m:
            memory.is_stuck, memory.error_m, memory.learnt_m = True, 0.0, None

    def accept_reading(self) -> None:
        """The transmitter is right, so a switch that contradicts it is stuck, or is at another level."""
        memory = self.memory
        memory.is_stuck |= bool(memory.active and memory.error_m)
        memory.error_m, memory.learnt_m, memory.hold_until_s = 0.0, None, 0.0
