"""The slow loop's computation. The daemon runs it in a child process."""

from datetime import timedelta

from controller.estimation.interface import Estimate, EstimationInput
from controller.formulations.catalogue import DEFAULT
from controller.formulations.selection import plan_with
from controller.mpc.meter_series import meter_series
from controller.mpc.problem_builder import build_problem, forecast_prices, outlook_s
from controller.mpc.request import PlanRequest, PlanResult
from controller.network.conditions import Demand, PatternClock, file_demand_lps
from controller.network.series import StepSeries
from controller.planning.plan import Plan, SolveOptions
from controller.planning.problem import Problem

_HOLIDAYS_BACK = 400  # days


def mpc_step(request: PlanRequest) -> PlanResult:
    """One MPC step: estimate, forecast, build the problem, optimise and verify.

    The caller then stores the plan, and the fast loop dispatches it.
    """
    estimate, notices = _estimate_if_possible(request)  # the state, and the demand forecast
    demands = () if estimate else _given_demands(request)
    priced = forecast_prices(request)
    problem = build_problem(request, priced.prices, estimate, demands, ride_through=True)
    plan, planner_notices = _optimise(problem, request)  # verified by an EPANET replay
    return PlanResult(
        problem=problem,
        plan=plan,
        start=request.start,
        trigger=request.trigger,
        demand_source=estimate.demand_source if estimate else "mqtt" if demands else "patterns",
        estimate=estimate,
        prices_estimated_from=priced.estimated_from,
        notices=(*notices, *planner_notices, *plan.notices, *priced.notices),
        meter_series=meter_series(
            request.site, request.data, request.generation, problem.prices, request.start, request.horizon_s
        ),
    )


def _optimise(problem: Problem, request: PlanRequest) -> tuple[Plan, tuple[str, ...]]:
    control = request.site.settings.control
    limit_s = control.time_limit.total_seconds()
    options = SolveOptions(limit_s, control.processes, patience=0, has_deadline=request.has_deadline)
    is_ordered = any(meter.event_kw or meter.surplus_kw for meter in problem.meters.values())
    if (problem.conditions.isolated or is_ordered) and control.formulation != DEFAULT:
        what = "plan for an event or for generation" if is_ordered else "take a tank out of service"
        notice = f"The published formulations cannot {what}, so the default planner is used."
        return plan_with(DEFAULT, problem, options), (notice,)
    return plan_with(control.formulation, problem, options, solver=control.solver), ()


def _estimate_if_possible(request: PlanRequest) -> tuple[Estimate | None, tuple[str, ...]]:
    if not request.site.settings.control.estimator:
        return None, ()
    try:
        estimate = _estimate(request)
    except Exception as error:  # whatever went wrong there, the readings still make a plan
        return None, (f"Estimation failed, so the plan starts from the readings: {error!r}",)
    return estimate, estimate.notices


def _estimate(request: PlanRequest) -> Estimate:
    from controller.estimation.estimator import estimate  # CasADi loads only where it is used

    site, demand = request.site, request.site.settings.demand
    today = request.start.astimezone(site.zone).date()
    days = (today + timedelta(days=ahead) for ahead in range(-_HOLIDAYS_BACK, 16))
    return estimate(
        EstimationInput(
            network=site.network,
            clock=PatternClock(request.start, site.settings.timezone),
            horizon_s=outlook_s(request),
            log=request.log,
            learnt=request.learnt,
            trusted_m=request.trusted_m,
            meters=site.flow_meters,
            forecasts=request.forecasts,
            forecast_max_age_s=int(demand.forecast_max_age.total_seconds()),
            holidays=frozenset(day for day in days if day in site.holidays),
            weather=request.data.weather,
            reaction_s=int(demand.reaction.total_seconds()),
            retracted=request.retracted,
            steps=request.steps,
            isolated=request.outages,
        )
    )


def _given_demands(request: PlanRequest) -> tuple[Demand, ...]:
    """Without the estimator: each fresh forecast as far as it reaches, and the file's patterns beyond."""
    site, span_s = request.site, outlook_s(request)
    fresh = [
        each for each in request.forecasts if request.start - each.received <= site.settings.demand.forecast_max_age
    ]
    flows: dict[tuple[str, ...], StepSeries] = {}
    for forecast in sorted(fresh, key=lambda each: (-len(each.junctions), each.received)):
        from_s = int((forecast.start - request.start).total_seconds())
        until_s = from_s + forecast.step_s * len(forecast.flow_lps)
        if until_s > 0 and from_s < span_s:
            clock = PatternClock(request.start, site.settings.timezone)
            under = flows.get(forecast.junctions) or file_demand_lps(site.network, forecast.junctions, clock, span_s)
            points = [point for point in under.points() if point[0] < from_s]
            points += zip(range(from_s, until_s, forecast.step_s), forecast.flow_lps, strict=True)
            points += [(until_s, under.at(until_s)), *(point for point in under.points() if point[0] > until_s)]
            flows[forecast.junctions] = StepSeries.of(points).shifted(0)
    return tuple(Demand(junctions, flow_lps) for junctions, flow_lps in flows.items())
