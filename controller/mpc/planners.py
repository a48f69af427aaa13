"""Plans with the formulation that the user names. Nothing heavy is imported until a plan is asked for."""

from collections.abc import Callable

from controller.errors import InputError
from controller.formulations.catalogue import FORMULATIONS
from controller.planning.plan import Plan, Progress, SolveOptions
from controller.planning.problem import Problem

DEFAULT = "default"
NAMES = (DEFAULT, *FORMULATIONS)


class NoScheduleError(InputError):
    """A published formulation has hard limits, so it can end without a schedule. The default planner never does."""


def known_name(name: str) -> str:
    spelt = name.strip().lower()
    if spelt not in NAMES:
        raise InputError(f"There is no formulation '{name}'. Choose from {', '.join(NAMES)}.")
    return spelt


def plan_with(
    name: str,
    problem: Problem,
    effort: SolveOptions,
    progress: Callable[[Progress], None] | None = None,
    solver: str | None = None,
) -> Plan:
    name = known_name(name)
    if name != DEFAULT:
        from controller.formulations.planner import plan_published

        return plan_published(FORMULATIONS[name], problem, effort, progress, solver)
    if solver is not None:
        raise InputError(
            "The default planner always uses HiGHS. Name a published formulation too, or leave the solver out."
        )
    from controller.planning.planner import plan

    return plan(problem, effort, progress)
