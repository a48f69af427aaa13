"""The slow loop's work, for a process of its own: estimate, price, pose, plan."""

from datetime import timedelta

from controller.estimation.interface import Estimate, Request
from controller.mpc.planners import DEFAULT, plan_with
from controller.mpc.problem_builder import outlook_s, pose, prices_for
from controller.mpc.request import Outcome, PlanRequest
from controller.network.conditions import Demand, PatternClock, file_demand_lps
from controller.network.series import StepSeries
from controller.planning.plan import SolveOptions

_HOLIDAYS_BACK = 400  # days


def solve(request: PlanRequest) -> Outcome:
    control, notices = request.site.settings.control, list[str]()
    estimate = None
    if control.estimator:
        try:
            estimate = _estimate(request)
            notices += estimate.notices
        except Exception as error:  # whatever went wrong there, the readings still make a plan
            notices.append(f"Estimation failed, so the plan starts from the readings: {error!r}")
    priced = prices_for(request)
    demands = () if estimate else _given_demands(request)
    problem = pose(request, priced.prices, estimate, demands, ride_through=True)
    effort = SolveOptions(control.time_limit.total_seconds(), control.processes, thorough=False)
    formulation, solver = control.formulation, control.solver
    if problem.conditions.isolated and formulation != DEFAULT:
        formulation, solver = DEFAULT, None
        notices.append("The published formulations cannot take a tank out of service, so the default planner is used.")
    return Outcome(
        problem=problem,
        plan=plan_with(formulation, problem, effort, solver=solver),
        start=request.start,
        trigger=request.trigger,
        demand_source=estimate.demand_source if estimate else "mqtt" if demands else "patterns",
        estimate=estimate,
        prices_estimated_from=priced.estimated_from,
        notices=(*notices, *priced.notices),
    )


def _estimate(request: PlanRequest) -> Estimate:
    from controller.estimation.estimator import estimate  # CasADi loads only where it is used

    site, demand = request.site, request.site.settings.demand
    today = request.start.astimezone(site.zone).date()
    days = (today + timedelta(days=ahead) for ahead in range(-_HOLIDAYS_BACK, 16))
    return estimate(
        Request(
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
