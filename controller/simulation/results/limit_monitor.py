"""Checks a plant's true state against the site's limits, in constant memory."""

from controller.network.conditions import DAY_S
from controller.network.toolkit.interactive import HydraulicInterval
from controller.planning.plan import Limit, Violation
from controller.simulation.scenario import Scenario

_AT_LIMIT_M = 1e-4
_ROUNDING_M = 1e-3
_CUT_OFF_M, _CUT_OFF = 1000, "pressure at {} is lost: it is cut off"  # EPANET gives such a node millions of metres
_RESERVE_EVERY_S = 60
_DRY = 0.01  # of its range: a suction tank this low is practically empty


class LimitMonitor:
    """The extreme levels and the violations of a run.

    A tank that starts outside a limit is not checked against it until it has come inside, or has had a day to.
    """

    def __init__(self, scenario: Scenario) -> None:
        self._scenario, tanks = scenario, scenario.site.network.tanks
        self.lowest_m = {name: tank.initial_m for name, tank in tanks.items()}
        self.highest_m = dict(self.lowest_m)
        self._reserves_m = {name: scenario.controller_site.reserve_m(name, scenario.start) for name in tanks}
        self._windowed = [name for name, rules in scenario.site.tanks.items() if rules.reserve_window]
        self._reserves_s = 0
        self._found: dict[tuple[Limit, str], tuple[int, float]] = {}  # when it first broke, and its worst
        # By pump: its suction tank's column, and the level at which it runs dry, which is under any dry-run switch.
        self._dry_m: dict[str, tuple[int, float]] = {}
        for pump, limit in scenario.influence.suction.items():
            tank = tanks[limit.tank]
            dry_m = tank.min_m + min(_DRY * tank.range_m, (limit.level_m - tank.min_m) / 4)
            self._dry_m[pump] = list(tanks).index(limit.tank), dry_m
        self._excused = set(self._level_breaches(list(self.lowest_m.values())))

    def add(self, interval: HydraulicInterval) -> None:
        site, time_s = self._scenario.site, interval.until_s
        if self._windowed and time_s >= self._reserves_s + _RESERVE_EVERY_S:
            self._reserves_s, before = time_s, self._scenario.time(time_s - 1)
            self._reserves_m |= {
                name: self._scenario.controller_site.reserve_m(name, before) for name in self._windowed
            }
        for name, level_m in zip(site.tanks, interval.levels_m, strict=True):
            self.lowest_m[name] = min(self.lowest_m[name], level_m)
            self.highest_m[name] = max(self.highest_m[name], level_m)
        breaches = self._level_breaches(interval.levels_m)
        self._excused = {key for key in self._excused if key in breaches and time_s < DAY_S}
        for key in breaches.keys() - self._excused:
            self._note(key, time_s, breaches[key])
        for pump, (column, dry_m) in self._dry_m.items():
            if interval.flows.settings[pump] and interval.levels_m[column] <= dry_m:
                self._note(("suction", pump), time_s, 0.0)
        for node, short_m in interval.flows.shortfalls_m.items():
            self._note(("min_pressure", node), interval.from_s, short_m)
        if not interval.flows.solved:
            self._note(("hydraulics", site.network.name), interval.from_s, 0.0)

    def _level_breaches(self, levels_m: list[float]) -> dict[tuple[Limit, str], float]:
        breaches: dict[tuple[Limit, str], float] = {}
        for (name, tank), level_m in zip(self._scenario.site.network.tanks.items(), levels_m, strict=True):
            if level_m <= tank.min_m + _AT_LIMIT_M and tank.range_m > 0:
                breaches["tank_empty", name] = 0.0
            if level_m < self._reserves_m[name] - _ROUNDING_M:
                breaches["tank_reserve", name] = self._reserves_m[name] - level_m
            if level_m >= tank.max_m - _AT_LIMIT_M and self._scenario.tops_m[name] is not None:
                breaches["tank_full", name] = 0.0
        return breaches

    def _note(self, key: tuple[Limit, str], time_s: int, amount: float) -> None:
        first_s, worst = self._found.get(key, (time_s, amount))
        self._found[key] = first_s, max(worst, amount)

    @property
    def violations(self) -> list[Violation]:
        words = {
            "tank_empty": "tank {} is empty",
            "tank_reserve": "tank {} falls {:.3f} m below its reserve",
            "tank_full": "tank {} is full",
            "suction": "pump {} runs with its suction tank practically empty",
            "min_pressure": "pressure at {} falls {:.2f} m below its floor",
            "hydraulics": "EPANET could not solve {}",
        }
        return [
            Violation(
                limit, asset, time_s, amount, (_CUT_OFF if amount > _CUT_OFF_M else words[limit]).format(asset, amount)
            )
            for (limit, asset), (time_s, amount) in sorted(self._found.items(), key=lambda item: (item[1][0], item[0]))
        ]
