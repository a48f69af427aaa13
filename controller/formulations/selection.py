"""Selects the default planner or a published formulation. Solvers are imported only when a plan is made."""

from collections.abc import Callable

from controller.errors import InputError
from controller.formulations.catalogue import DEFAULT, FORMULATIONS, known_name
from controller.planning.plan import Plan, Progress, SolveOptions
from controller.planning.problem import Problem


def plan_with(
    name: str,
    problem: Problem,
    options: SolveOptions,
    progress: Callable[[Progress], None] | None = None,
    solver: str | None = None,
) -> Plan:
    name = known_name(name)
    if name != DEFAULT:
        from controller.formulations.planner import plan_published

        return plan_published(FORMULATIONS[name], problem, options, progress, solver)
    if solver is not None:
        raise InputError(
            "The default planner always uses HiGHS. Name a published formulation too, or leave the solver out."
        )
    from controller.planning.planner import plan

    return plan(problem, options, progress)
