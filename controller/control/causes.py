"""What is wrong in the field now, and what the plan says will go wrong."""

from collections.abc import Container, Iterator, Mapping
from datetime import timedelta

from controller.control.alarms import KINDS, Cause, alarm_key
from controller.control.guard import GRACE, Guard
from controller.control.layout import EMPTY
from controller.control.request import PlanInForce
from controller.control.state import State
from controller.control.status import Rung
from controller.control.timing import spoken, utc
from controller.planning.plan import Violation
from controller.site.files import SiteData

_FULL = 0.995  # of the tank's range
_NOTABLE_SHORTFALL = 0.05  # of the tank's range, at the end of a plan or in its turnover
_JUDGED_HERE = ("tank_empty", "tank_reserve", "tank_full")  # against the site's limits, not the planner's tighter ones


def sensor_causes(state: State, now_s: float, listening_s: float) -> Iterator[Cause]:
    site = state.site
    for name, sensor in state.sensors.items():
        quality, memory = state.quality[name], sensor.memory
        if sensor.fault:
            yield Cause("level_faulty", name, f"Tank {name}'s level is not believed: {sensor.fault}.")
        if quality == "estimated" and memory and memory.frozen_s is None:
            since, until = (site.local_text(utc(time_s)) for time_s in (memory.read_s, sensor.estimate_ends_s))
            words = f"no good level since {since}, against a limit of {spoken(sensor.max_age_s)}"
            yield Cause("level_stale", name, f"Tank {name} has had {words}. An estimate stands in until {until}.")
        elif quality == "lost" and (memory or listening_s > state.pace.slack_s):
            since = f"since {site.local_text(utc(memory.read_s))}" if memory else "yet"
            links = ", ".join(link for link in site.scheduled if name in state.layout.fills[link])
            effect = f" Left to local control: {links}." if links else ""
            yield Cause("level_lost", name, f"Tank {name} has had no good level {since}.{effect}")
        elif memory and abs(sensor.disagreement) > 1:
            words = f"{abs(memory.unexplained_m):.2f} m {'higher' if memory.unexplained_m > 0 else 'lower'}"
            yield Cause("level_disagrees", name, f"Tank {name} reads {words} than its pumps and demand can explain.")


def tank_causes(state: State, guard: Guard, standing: Container[str], now_s: float) -> Iterator[Cause]:
    """An alarm that stands clears only once the level is well back, so that it does not flicker."""
    for name in state.known_tanks():
        tank, sensor = state.site.network.tanks[name], state.sensors[name]
        share, reserve_m = (sensor.steady_m - tank.min_m) / tank.range_m, state.site.reserve_m(name, utc(now_s))
        found = []
        if share <= EMPTY * (1 + (alarm_key("tank_empty", name) in standing)):
            found.append(("tank_empty", f"empty or nearly so; its minimum is {tank.min_m:.2f} m"))
        if sensor.steady_m < reserve_m - GRACE * tank.range_m * (alarm_key("tank_reserve", name) not in standing):
            found.append(("tank_reserve", f"below its reserve of {reserve_m:.2f} m"))
        is_full = share >= _FULL or alarm_key("tank_full", name) in standing
        if is_full and name in guard.watches and not guard.is_low(name):
            found.append(("tank_full", f"above its top of {state.layout.top_m[name]:.2f} m"))
        for kind, words in found:
            when = state.site.local_text(utc(now_s))
            yield Cause(kind, name, f"Tank {name} is {words}. It stood at {sensor.level_m:.2f} m on {when}.")


def link_causes(state: State, now_s: float) -> Iterator[Cause]:
    site = state.site
    for name, link in state.links.items():
        memory, called = link.memory, f"{site.kind(name).capitalize()} {name}"
        if not memory.available:
            yield Cause("unavailable", name, f"{called} reports itself unavailable, so plans do without it.")
        if memory.stuck_s is not None:
            deed, limit = "stop" if memory.reported_on else "run", spoken(link.respond_s)
            words = f"did not {deed} within {limit} of being told, at {site.local_text(utc(memory.stuck_s))}"
            yield Cause("disobeys", name, f"{called} {words}. Plans work round it.")
        if memory.reported_on is not None and memory.repeats and link.reported(now_s) is None:
            words = f"since {site.local_text(utc(memory.reported_s))}, against a limit of {spoken(link.max_age_s)}"
            yield Cause("state_stale", name, f"{called} has not reported {words}.")
        most = link.rules.max_starts
        if name in site.scheduled and most is not None and len(starts_s := link.recent_starts_s(now_s)) > most:
            words = f"{len(starts_s)} times in the 24 hours to {site.local_text(utc(starts_s[-1]))}"
            yield Cause("max_starts", name, f"{called} has started {words}, against a limit of {most}.")


def meter_causes(
    state: State, metered: Mapping[str, tuple[float, float]], now_s: float, began_s: float
) -> Iterator[Cause]:
    for name, meter in state.site.settings.flow_meter.items():
        heard_s, max_age_s = metered.get(name, (began_s, 0))[0], state.pace.seconds(meter.max_age)
        if now_s - heard_s > max_age_s:
            words = f"since {state.site.local_text(utc(heard_s))}, against a limit of {spoken(max_age_s)}"
            yield Cause("flow_stale", name, f"Flow meter {name} has not reported {words}.")


def planning_causes(state: State, failure: str | None, rung: Rung, data: SiteData, now_s: float) -> Iterator[Cause]:
    site, plan = state.site, state.current_plan(now_s)
    if failure:
        rest = f"The last plan holds until {site.local_text(plan.until)}." if plan else "There is no earlier plan."
        yield Cause("plan_failed", None, f"No new plan was made: {failure.rstrip('.')}. {rest}")
    if rung == "rules":
        yield Cause("level_rules", None, "There is no plan, so level rules run the pumps.")
    if plan and plan.prices_estimated_from and plan.prices_estimated_from.timestamp() <= now_s:
        yield Cause("prices_missing", None, "No price is published for the present hour, so an estimate stands in.")
    if data.faults:
        yield Cause("data_file", None, " ".join(data.faults))


def is_moot(state: State, predicted: Cause) -> bool:
    """A prediction from a level that nobody knows is no reason to wake anyone."""
    return predicted.kind.startswith("predicted_tank") and state.quality[predicted.asset or ""] == "lost"


def predicted_causes(state: State, plan: PlanInForce) -> list[Cause]:
    site, causes = state.site, list[Cause]()
    for name, tank in site.network.tanks.items():
        if tank.range_m > 0:
            causes += _tank_predictions(state, plan, name)
    low_pressures = [found for found in plan.plan.violations if found.limit == "min_pressure"]
    others = [found for found in plan.plan.violations if found.limit not in (*_JUDGED_HERE, "min_pressure")]
    for found in [*low_pressures[:1], *others]:
        kind, at = f"predicted_{found.limit}", plan.start + timedelta(seconds=found.time_s)
        if kind in KINDS and _is_notable(state, found):
            asset = None if found in low_pressures else found.asset
            more = f", and so at {len(low_pressures) - 1} more nodes" if not asset and len(low_pressures) > 1 else ""
            causes.append(Cause(kind, asset, f"Predicted for {site.local_text(at)}: {found.message}{more}.", at))
    for burst in plan.bursts:
        words = f"an unexplained {burst.flow_lps:.1f} L/s since {site.local_text(burst.since)}"
        causes.append(Cause("possible_burst", burst.zone, f"Zone {burst.zone} has been losing {words}."))
    return causes


def _is_notable(state: State, found: Violation) -> bool:
    is_tank = found.limit in ("tank_end", "tank_turnover")
    return not is_tank or found.amount > _NOTABLE_SHORTFALL * state.site.network.tanks[found.asset].range_m


def _tank_predictions(state: State, plan: PlanInForce, name: str) -> Iterator[Cause]:
    """A tank that begins outside a limit has its own alarm, so only a breach after it is back inside counts."""
    site, tank, trajectory = state.site, state.site.network.tanks[name], plan.plan.trajectory
    times = [plan.start + timedelta(seconds=time_s) for time_s in trajectory.times_s]
    levels_m = trajectory.levels_m[name]
    reserves_m = [site.reserve_m(name, time) for time in times]
    limits = [
        ("tank_empty", "will empty", [tank.min_m + 1e-3] * len(times), -1),
        ("tank_reserve", "will fall below its reserve of {:.2f} m", reserves_m, -1),
    ]
    if state.layout.top_m[name] is not None:
        limits.append(("tank_full", "will be full", [tank.min_m + _FULL * tank.range_m] * len(times), 1))
    for limit, words, bounds_m, sign in limits:
        outside = [sign * (level_m - bound_m) > 0 for level_m, bound_m in zip(levels_m, bounds_m, strict=True)]
        first = next((index for index in range(1, len(times)) if outside[index] and not outside[index - 1]), None)
        if first is not None:
            lowest = f", to {min(levels_m[first:]):.2f} m at the lowest" if limit == "tank_reserve" else ""
            message = f"Tank {name} {words.format(bounds_m[first])} by {site.local_text(times[first])}{lowest}."
            yield Cause(f"predicted_{limit}", name, message, times[first])
