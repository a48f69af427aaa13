"""Explains, for the operator, what the plan is doing with each pump."""

from collections.abc import Mapping, Sequence

from controller.control.status import LinkStatus, Status
from controller.mpc.request import ActivePlan
from controller.network.series import StepSeries


def plan_reasons(status: Status, plan: ActivePlan | None, fills: Mapping[str, Sequence[str]]) -> dict[str, str]:
    """For the pumps that follow the plan. The others' commands carry their own reasons."""
    if plan is None:
        return {}
    return {
        name: _reason(link, plan, prices, fills.get(name, ()), status.time.timestamp())
        for name, link in status.links.items()
        if link.source == "plan" and link.on == link.planned_on and (prices := plan.plan.prices.get(name))
    }


def _reason(link: LinkStatus, plan: ActivePlan, prices: StepSeries, tanks: Sequence[str], now_s: float) -> str:
    price = prices.at(plan.elapsed_s(now_s))
    if not link.on:
        start = link.next_switch_at
        waits = start and prices.at(plan.elapsed_s(start.timestamp())) < price
        return "Waiting for a lower price" if waits else "Not needed now"
    work = f"Feeding {' and '.join(tanks[:2])}" if tanks else "Running"
    in_horizon = [value for time_s, value in prices.points() if time_s < plan.conditions.horizon_s] or [price]
    lowest, spread = min(in_horizon), max(in_horizon) - min(in_horizon)
    if spread == 0:
        return work
    height = (price - lowest) / spread
    return f"{work} at a {'low' if height < 1 / 3 else 'middling' if height < 2 / 3 else 'high'} price"
