"""The decision core. The daemon, `simulate` and the tests all drive it through these few calls."""

from collections.abc import Iterator, Mapping
from datetime import datetime
from statistics import fmean
from typing import Any

from controller.control import checkpoint, inputs, status_builder
from controller.control.alarms import conditions
from controller.control.alarms.registry import AlarmBook, Cause
from controller.control.cross_checks import CrossChecks
from controller.control.dispatch.guard import Guard
from controller.control.dispatch.leases import Leases
from controller.control.dispatch.precedence import Dispatcher
from controller.control.ingest import Intake
from controller.control.measurements.external_forecasts import Feeds
from controller.control.measurements.totalizers import Ledger
from controller.control.order_execution import obey
from controller.control.orders import RefusalError, Start
from controller.control.outputs import Ack, Tick
from controller.control.replan import request_builder
from controller.control.replan.trigger import Replanner
from controller.control.state import restored_state
from controller.control.status import Rung, Status
from controller.mpc.request import Outcome, PlanInForce, PlanRequest
from controller.site.comparison import is_same_for_control
from controller.site.data_files import SiteData
from controller.site.model import MAIN_METER, Site
from controller.site.settings.root import Mode
from controller.timing import Pace, spoken, utc, whole_minute_s

Input = (
    inputs.Level
    | inputs.Switches
    | inputs.LinkState
    | inputs.MeteredFlow
    | inputs.DemandForecast
    | inputs.Prices
    | inputs.CycleDue
    | inputs.PlanFailed
    | inputs.Trouble
    | SiteData
)
_SAVE_EVERY_RENEWALS = 6


class Core:
    """`now` is the site's time, which runs `speed` times as fast as the wall's. One thread at a time may call."""

    def __init__(
        self,
        site: Site,
        now: datetime,
        saved: Mapping[str, Any] | None = None,
        speed: float = 1.0,
        start: Start = "alone",
    ) -> None:
        now_s = now.timestamp()
        parts, unreadable = checkpoint.restore(saved or {})
        field: checkpoint.FieldMemory = parts.get("field") or checkpoint.FieldMemory(now_s)
        self._feeds: Feeds = parts.get("feeds") or Feeds()
        self._changed = {"orders", "field"}
        if self._feeds.screen_stored(site, now_s):
            parts["plan"] = None
            self._changed |= {"feeds", "plan"}
        orders, plan, monitors = parts.get("orders"), parts.get("plan"), parts.get("validation", {})
        state = restored_state(site, Pace(speed), field.sensors, field.links, orders, plan, monitors, start)
        self.site, self._state = site, state
        self._intake, self._guard, self._ledger = Intake(state), Guard(state), Ledger(state, field.ledger)
        self._checks, self._leases = CrossChecks(state), Leases(state, field.seq, now_s)
        self._dispatcher = Dispatcher(state, self._guard, self._checks)
        self._replanner, self._alarms = Replanner(state, now_s), AlarmBook(field.alarms, now_s)
        self._learnt: Mapping[str, Any] = parts.get("learnt") or {}
        self._data = SiteData()
        self._predicted = conditions.predicted_causes(state, state.plan) if state.plan else []
        self._troubles: dict[str, Cause] = {}
        self._events: dict[str, Cause] = {}  # causes that last for one tick
        self._reasons: dict[str, str] = {}
        self._asked_levels_m: dict[str, float] = {}
        self._asked_retracted: Mapping[str, datetime] = {}
        self._began_s, self._saved_s, self._last_s = now_s, now_s, max(field.time_s, now_s)
        if unreadable:
            self._event("saved_state", f"Stored state could not be read, and begins afresh: {', '.join(unreadable)}.")
        if state.orders.ignored_auto:
            words = f"This daemon's site file says auto, but the last daemon's said otherwise, so it stays {self.mode}."
            self._event("mode_kept", f"{words} Make the files agree, and order auto if that is meant.")
        self._catch_up(now_s)

    @property
    def mode(self) -> Mode:
        return self._state.orders.memory.mode

    @property
    def plan(self) -> PlanInForce | None:
        return self._state.current_plan(self._last_s)

    def tick(self, now: datetime) -> Tick:
        """The fast loop's whole turn."""
        state, now_s = self._state, now.timestamp()
        self._catch_up(now_s)
        if self._replanner.notice_changes(self._guard.update(now_s)):
            self._changed.add("field")
        wishes = self._dispatcher.decide(now_s, self._replanner.is_awaiting_first_plan(now_s))
        commands = self._leases.issue(wishes, now_s)
        if any(command.changed for command in commands):
            state.observe_links(now_s)
            self._changed.add("field")
        self._checks.update(self._intake.metered, now_s)
        for monitor in state.monitors.values():
            if monitor.has_changed:
                monitor.has_changed = False
                self._changed.add("validation")
        self._intake.record_settings(now_s)
        self._reasons = {link: wish.reason for link, wish in wishes.items()}
        replan = self._replanner.due(now_s)
        alarms = self._alarms.update(self._causes(now_s), now_s)
        if alarms or abs(now_s - self._saved_s) >= _SAVE_EVERY_RENEWALS * state.pace.renewal_s:
            self._changed.add("field")
        return Tick(commands, alarms, replan, bool(self._changed), utc(self._next_s(now_s)))

    def renew(self) -> None:
        """Has the next tick send every lease again, as when the broker is back."""
        self._leases.renew_at_once()

    def take(self, news: Input, now: datetime) -> None:
        """Raises `InputError`, and changes nothing, for an unknown id or a series that cannot be used."""
        now_s = now.timestamp()
        self._check_clock(now_s)
        match news:
            case inputs.Level():
                self._intake.level(news, now_s)
            case inputs.Switches():
                self._intake.switches(news, now_s)
            case inputs.LinkState():
                self._intake.link_state(news, now_s)
            case inputs.MeteredFlow():
                self._intake.metered_flow(news, now_s)
            case inputs.DemandForecast() | inputs.Prices():
                self._take_series(news, now_s)
            case SiteData() if news != self._data:
                self._data = news
                self._replanner.want("a data file changed")
            case inputs.CycleDue() if not self._replanner.solving:
                self._replanner.want("the timer")
            case inputs.PlanFailed():
                self._replanner.failed(news.reason, now_s)
            case inputs.Trouble(kind, None):
                self._troubles.pop(kind, None)
            case inputs.Trouble(kind, str(message)):
                (self._events if kind == "bad_message" else self._troubles)[kind] = Cause(kind, None, message)

    def _take_series(self, series: inputs.DemandForecast | inputs.Prices, now_s: float) -> None:
        refused = set(self._feeds.refused)
        if isinstance(series, inputs.Prices):
            is_new, reason = self._feeds.add_prices(self.site, series, self._own_prices(), now_s), "new prices"
        else:
            is_new, reason = self._feeds.add_forecast(self.site, series, now_s), "a new demand forecast"
        if is_new:
            self._replanner.want(reason)
        if is_new or refused != self._feeds.refused.keys():
            self._changed.add("feeds")

    def _own_prices(self) -> list[float]:
        """Those that the site file gives for the same energy as the market's, and so in the same unit."""
        tariff = self.site.settings.tariff
        if filed := self._data.prices.get(MAIN_METER):
            return [price for _, _, price in filed[-2000:]]
        prices = [*(band.price for band in tariff.band), tariff.price]
        return [
            price / tariff.market_factor for price in prices if price and tariff.market_factor and not tariff.add_bands
        ]

    def order(self, order: inputs.Order, now: datetime) -> Ack:
        """It takes effect at the next tick."""
        book, now = self._state.orders, utc(now.timestamp())
        self._catch_up(now.timestamp())
        try:
            book.check_delivery(order, now)
            if earlier := book.earlier_answer(order):
                return earlier
            ack = book.accept(order, obey(order, self._state, self._feeds, self._ledger, now))
        except RefusalError as refusal:
            return Ack(order.id, False, str(refusal))
        self._changed |= {"orders", "feeds"} if isinstance(order, inputs.WithdrawOrder) else {"orders"}
        self._replanner.want(f"order {order.id}")
        return ack

    def plan_request(self, now: datetime) -> PlanRequest:
        """To be answered with `adopt` or `PlanFailed`."""
        state, site, now_s = self._state, self.site, now.timestamp()
        self._catch_up(now_s)
        self._guard.plan_requested()
        start_s, ready_s = whole_minute_s(now_s), now_s + self._replanner.latency_s
        previous, previous_until_s = request_builder.rest_of_plan(state, start_s, now_s)
        self._asked_levels_m = {name: state.sensors[name].steady_m for name in state.known_tanks()}
        monitors = state.monitors.items()
        self._asked_retracted = {name: utc(since_s) for name, each in monitors if (since_s := each.memory.retracted_s)}
        for name, since in self._asked_retracted.items():
            self._intake.recorder.forget_levels(name, since)
        return PlanRequest(
            site=site,
            layout=state.layout,
            start=utc(start_s),
            horizon_s=int(site.settings.control.horizon.total_seconds()),
            data=self._data,
            trigger=self._replanner.asked(now_s),
            levels_m={name: state.level_for_model_m(name) for name in site.tanks},
            trusted_m=request_builder.trusted_levels(state, now_s),
            lost_tanks=frozenset(name for name, quality in state.quality.items() if quality == "lost"),
            local_links=request_builder.handed_back(state),
            link_open={name: setting > 0 for name, setting in state.settings.items()},
            histories={name: request_builder.history(state.links[name], start_s, now_s) for name in site.scheduled},
            forced={name: request_builder.forced(state, name, start_s, now_s, ready_s) for name in site.scheduled},
            previous=previous,
            previous_until_s=previous_until_s,
            market_prices=tuple(self._feeds.prices),
            forecasts=self._feeds.given_forecasts(site),
            peak_kw=self._ledger.peak_kw(now_s),
            drawn_m3=self._ledger.drawn_today_m3(now_s),
            log=self._intake.recorder.log(now),
            learnt=self._learnt,
            margins_m={name: state.monitors[name].margins_m for name in state.known_tanks()},
            switch_bands_m={name: each.switch_band_m for name, each in monitors},
            outages=request_builder.outages(state),
            retracted=self._asked_retracted,
            steps={name: tuple(map(utc, each.steps_s)) for name, each in monitors if each.steps_s},
        )

    def adopt(self, plan_id: str, outcome: Outcome, now: datetime) -> None:
        """The plan is followed from the next tick, unless EPANET could not replay it or another core asked for it."""
        state, now_s = self._state, now.timestamp()
        if (
            not self._replanner.has_asked
            or outcome.problem.network.hydraulic_digest != self.site.network.hydraulic_digest
        ):
            return
        if outcome.estimate:
            self._learnt = outcome.estimate.learnt
            self._feeds.demand_factor = fmean(outcome.estimate.demand_factors.values() or [1.0])
            self._changed.add("learnt")
            for name in self._asked_retracted:
                state.monitors[name].end_retraction()
        if any(found.limit == "hydraulics" for found in outcome.plan.violations):
            self._replanner.failed("EPANET could not replay the plan to its end", now_s)
            return
        state.plan = PlanInForce.of(plan_id, outcome, utc(now_s), self._asked_levels_m)
        state.twin.learn(state.plan.own_conditions)
        self._predicted = conditions.predicted_causes(state, state.plan)
        self._replanner.succeeded(now_s)
        self._guard.plan_adopted()
        self._changed.add("plan")

    def status(self, now: datetime) -> Status:
        state, site, now_s = self._state, self.site, now.timestamp()
        alarms, metered = self._alarms.gravest_first(), self._intake.metered
        return Status(
            site=site.name,
            time=utc(now_s),
            timezone=site.settings.timezone,
            currency=site.settings.currency,
            mode=self.mode,
            rung=self._rung(now_s),
            supply=status_builder.supply(state, alarms),
            solving=self._replanner.solving,
            plan=status_builder.plan_status(state, now_s),
            tanks={name: status_builder.tank_status(state, name, now_s) for name in site.tanks},
            links={
                name: status_builder.link_status(state, self._ledger, name, self._reasons, now_s) for name in site.links
            },
            flow_meters={
                name: status_builder.meter_status(state, name, metered.get(name), now_s) for name in site.flow_meters
            },
            overrides=tuple(state.orders.pending(now)),
            alarms=alarms,
            peak_kw=self._ledger.peak_kw(now_s),
            outages=tuple(state.orders.outages(now)),
        )

    def unsaved(self) -> dict[str, Any]:
        """The parts of the durable state that have changed since the last call."""
        parts = self._dump({*self._changed, "field"})
        self._changed, self._saved_s = set(), self._last_s
        return parts

    def reloaded(self, site: Site, now: datetime) -> "Core":
        """A core for the new settings that carries on where this one stands: itself, if control is not affected."""
        if is_same_for_control(site, self.site):
            self.site = self._state.site = site
            return self
        core = Core(site, now, self._dump(set(checkpoint.PARTS)), self._state.pace.speed)
        core._replanner.restart("a reload")
        core._changed, core._troubles, core._data = set(checkpoint.PARTS), self._troubles, self._data
        if site.network.hydraulic_digest == self.site.network.hydraulic_digest:
            core._intake.recorder = self._intake.recorder
            core._guard.watches = self._guard.watches
            core._state.low_suction = self._state.low_suction & core._state.layout.suction.keys()
            for name in core._state.links.keys() & self._state.links.keys():
                core._state.links[name].measurements = self._state.links[name].measurements
        return core

    def _dump(self, parts: set[str]) -> dict[str, Any]:
        state = self._state
        field = checkpoint.FieldMemory(
            time_s=self._last_s,
            seq=self._leases.seq,
            sensors={name: sensor.memory for name, sensor in state.sensors.items()},
            links={name: link.memory for name, link in state.links.items()},
            ledger=self._ledger.memory,
            alarms=list(self._alarms.active.values()),
        )
        values = {"orders": state.orders.memory, "field": field, "plan": state.plan, "feeds": self._feeds}
        values["validation"] = {name: monitor.memory for name, monitor in state.monitors.items()}
        return {part: checkpoint.dump(part, values.get(part, dict(self._learnt))) for part in sorted(parts)}

    def _catch_up(self, now_s: float) -> None:
        state = self._state
        self._check_clock(now_s)
        state.look(now_s)
        self._ledger.count(now_s)
        if "broker" in self._troubles:  # no command gets through, so no link is to blame
            for link in state.links.values():
                link.excuse(now_s)
        if state.observe_links(now_s):
            self._changed.add("field")
        if self.mode == "off" and state.plan:
            state.plan = None
            self._changed.add("plan")

    def _check_clock(self, now_s: float) -> None:
        state, step_s = self._state, now_s - self._last_s
        self._last_s = now_s
        if step_s < -state.pace.renewal_s / 10:
            state.clock_set_back(now_s)
            self._replanner.clock_set_back(now_s)
            self._began_s = min(self._began_s, now_s)
            self._leases.renew_at_once()
        if step_s < -state.pace.renewal_s or step_s > 2 * self._leases.lease_s:
            what = "went back" if step_s < 0 else "jumped ahead, or this process stood still,"
            self._event(
                "clock_jump", f"The clock {what} by {spoken(abs(step_s))}, to {self.site.local_text(utc(now_s))}."
            )
            self._replanner.want("the clock jumped")

    def _event(self, kind: str, message: str) -> None:
        self._events[kind] = Cause(kind, None, message)

    def _causes(self, now_s: float) -> Iterator[Cause]:
        state, events, self._events = self._state, self._events, {}
        yield from (*events.values(), *self._troubles.values())
        yield from conditions.sensor_causes(state, now_s, now_s - self._began_s)
        yield from conditions.tank_causes(state, self._guard, self._alarms.active, now_s)
        yield from conditions.outage_causes(state, now_s)
        yield from conditions.link_causes(state, self._dispatcher.held_for_suction, now_s)
        yield from conditions.input_causes(self._intake.implausible, self._feeds, now_s)
        yield from conditions.meter_causes(state, self._intake.metered, now_s, self._began_s)
        yield from conditions.planning_causes(state, self._replanner.failure, self._rung(now_s), self._data, now_s)
        if state.current_plan(now_s):
            yield from (cause for cause in self._predicted if not conditions.is_moot(state, cause, now_s))

    def _rung(self, now_s: float) -> Rung:
        return status_builder.rung(self._state, bool(self._replanner.failure), self._dispatcher.on_rules, now_s)

    def _next_s(self, now_s: float) -> float:
        state, plan = self._state, self._state.current_plan(now_s)
        times_s = [now_s + state.pace.renewal_s, self._leases.renewal_due_s, self._dispatcher.next_s]
        times_s += [plan.next_switch_s(link, now_s) or now_s for link in plan.plan.schedule] if plan else []
        spans = [(each.start, each.until) for each in state.orders.memory.overrides]
        spans += [(each.start, each.until) for each in state.orders.memory.outages]
        times_s += [time.timestamp() for span in spans for time in span]
        return min(time_s for time_s in times_s if time_s > now_s + 1e-3)
