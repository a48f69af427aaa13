"""Problems and plans as JSON values. This form is stored: add a field with a default, and never rename one."""

from collections.abc import Mapping
from dataclasses import fields
from functools import cache
from typing import Any, get_type_hints

from pydantic import TypeAdapter

from controller.network.model import Network
from controller.planning.plan import Plan
from controller.planning.problem import Problem


@cache
def _problem_adapters() -> dict[str, TypeAdapter[Any]]:
    hints = get_type_hints(Problem)
    return {field.name: TypeAdapter(hints[field.name]) for field in fields(Problem) if field.name != "network"}


@cache
def _plan_adapter() -> TypeAdapter[Plan]:
    return TypeAdapter(Plan)


def problem_to_json(problem: Problem) -> dict[str, Any]:
    """The network is large and seldom changes, so only its digest is included."""
    adapters = _problem_adapters().items()
    values = {name: adapter.dump_python(getattr(problem, name), mode="json") for name, adapter in adapters}
    return {"network": problem.network.digest, **values}


def problem_from_json(data: Mapping[str, Any], network: Network) -> Problem:
    adapters = _problem_adapters().items()
    return Problem(network, **{name: adapter.validate_python(data[name]) for name, adapter in adapters if name in data})


def plan_to_json(plan: Plan) -> dict[str, Any]:
    data: dict[str, Any] = _plan_adapter().dump_python(plan, mode="json")
    return data


def plan_from_json(data: Mapping[str, Any]) -> Plan:
    return _plan_adapter().validate_python(data)
