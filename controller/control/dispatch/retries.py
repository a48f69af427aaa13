"""Retries a link that has failed. Only a start can show that it has recovered."""

from controller.control.cross_checks import CrossChecks
from controller.control.dispatch.guard import Guard
from controller.control.outputs import Setpoint
from controller.control.state import SiteState
from controller.control.validation.link_tracking import LinkTracker

_LONGEST_RUN_S = 900  # for which a pump that delivers nothing is left to finish its `min_run`
_RETRY_SHARE = 0.5  # of `max_starts`; the rest is kept for when a tank needs the pump


def retry(
    state: SiteState, guard: Guard, checks: CrossChecks, link: str, by_rule: bool, now_s: float
) -> Setpoint | None:
    """The setpoint of a failed link, or None for local control. `by_rule` says that level rules would run it."""
    tracker, tanks = state.links[link], state.influence.fills[link]
    is_low, is_high = any(map(guard.is_low, tanks)), any(map(guard.is_high, tanks))
    others = {other for tank in tanks for other in state.influence.fillers(tank) if other != link}
    is_alone = not any(state.links[other].is_healthy for other in others if other in state.site.pumps)
    is_needed = is_low or (is_alone and not is_high and (by_rule or not state.fed_directly.isdisjoint(tanks)))
    is_urgent = any(guard.is_low(tank) and guard.is_urgent(tank, now_s) for tank in tanks)
    may_start = is_urgent or not tracker.blocking_limit(True, now_s)
    if not tracker.memory.available:
        words = "its report of being unavailable has expired, and its tank is low"
        return Setpoint(1.0, "fallback", words) if is_low and may_start and not tracker.is_in_hand(now_s) else None
    if tracker.is_stuck and tracker.memory.running:
        if is_needed and tracker.lacks_witnesses(now_s):
            return Setpoint(
                1.0, "fallback", "it did not stop when told, but its contact may be wrong and its tank needs it"
            )
        return Setpoint(0.0, "fallback", "it did not stop when told, and is still being told")
    failure = "it delivered nothing" if tracker.is_dry else "it did not run when told"
    if is_needed and may_start:
        return Setpoint(1.0, "fallback", f"{failure}, but its tank needs it")
    if tracker.is_on_or_commanded:
        is_wanted = _is_on_trial(tracker, checks.is_testing(link), now_s)
    else:
        is_wanted = may_start and _is_due(state, tracker, now_s)
    if is_wanted and not is_high:
        return Setpoint(1.0, "fallback", f"{failure}, and is being tried again")
    return Setpoint(0.0, "fallback", f"{failure}, so the plan does without it")


def _is_on_trial(tracker: LinkTracker, is_testing: bool, now_s: float) -> bool:
    """Whether a retry is still in progress. It lasts until the reports, or else the level, show its result."""
    least_s = max(tracker.respond_s + 2 * tracker.gap_s, min(tracker.rules.min_run.total_seconds(), _LONGEST_RUN_S))
    needs_level = tracker.lacks_witnesses(now_s) or tracker.is_loaded(now_s)
    return now_s - (tracker.memory.since_s or 0) < least_s or (needs_level and is_testing)


def _is_due(state: SiteState, tracker: LinkTracker, now_s: float) -> bool:
    most, wait_s = tracker.rules.max_starts, state.site.settings.control.retry_after.total_seconds()
    has_starts = most is None or len(tracker.recent_starts_s(now_s)) < _RETRY_SHARE * most
    return has_starts and now_s - (tracker.memory.since_s or 0) >= wait_s
