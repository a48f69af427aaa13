"""Head loss: equations (13) to (16), and check valves. Each function yields one family of constraints."""

from collections.abc import Iterator
from typing import Any

import pyomo.environ as pyo

from controller.formulations.fitting.components import Conduit
from controller.formulations.fitting.curves import Piece, Quadratic
from controller.formulations.fitting.parameters import ModelParameters

SIGNS = (1, -1)  # forward and reverse


def declare(model: Any, system: ModelParameters) -> None:
    conduits, steps = system.conduits, system.steps
    pieces = [(name, k) for name, pipe in conduits.items() if len(pipe.pieces) > 1 for k in range(len(pipe.pieces))]
    curved = [name for name, pipe in conduits.items() if pipe.curve]
    checked = [name for name, pipe in conduits.items() if pipe.can_check]
    model.piece = pyo.Var(pieces, steps, domain=pyo.Binary)
    model.forward = pyo.Var(curved, steps, domain=pyo.Binary)
    model.one_way_flow = pyo.Var(curved, SIGNS, steps, domain=pyo.NonNegativeReals)
    model.one_way_loss = pyo.Var(curved, SIGNS, steps, domain=pyo.NonNegativeReals)
    model.check_open = pyo.Var(checked, steps, domain=pyo.Binary)
    model.held_head = pyo.Var(checked, steps, domain=pyo.NonNegativeReals)
    for name, step in model.forward:
        low, high = conduits[name].flow_lps
        if low >= 0 or high <= 0:
            model.forward[name, step].fix(int(low >= 0))


def _each(system: ModelParameters) -> Iterator[tuple[str, Conduit, int]]:
    return ((name, pipe, step) for name, pipe in system.conduits.items() for step in system.steps)


def _friction_m(model: Any, pipe: Conduit, step: int) -> Any:
    link = pipe.link
    drop = model.head[link.start, step] - model.head[link.end, step]
    return drop + model.held_head[link.id, step] if pipe.can_check else drop


def pipe_straight(model: Any, system: ModelParameters) -> Iterator[Any]:
    for name, pipe, step in _each(system):
        if len(pipe.pieces) == 1:
            yield _friction_m(model, pipe, step) == pipe.pieces[0].line(model.flow[name, step])


def pipe_direction(model: Any, system: ModelParameters) -> Iterator[Any]:
    """The last line of (14): only the direction that the binary picks has flow and head loss."""
    for name, pipe, step in _each(system):
        if pipe.curve:
            flow, loss, forward = model.one_way_flow, model.one_way_loss, model.forward[name, step]
            yield model.flow[name, step] == flow[name, 1, step] - flow[name, -1, step]
            yield _friction_m(model, pipe, step) == loss[name, 1, step] - loss[name, -1, step]
            for sign, chosen, end in ((1, forward, 1), (-1, 1 - forward, 0)):
                yield flow[name, sign, step] <= max(sign * pipe.flow_lps[end], 0) * chosen
                yield loss[name, sign, step] <= sign * pipe.loss_m[end] * chosen


def pipe_quadratic(model: Any, system: ModelParameters) -> Iterator[Any]:
    """(13), in each direction. The relaxation lets a pipe lose more than its curve says."""
    for name, pipe, step in _each(system):
        if pipe.curve:
            for sign in SIGNS:
                excess = model.one_way_loss[name, sign, step] - pipe.curve(model.one_way_flow[name, sign, step])
                yield excess >= 0 if system.variant.relaxed else excess == 0


def pipe_piece_choice(model: Any, system: ModelParameters) -> Iterator[Any]:
    """The conditions of (15): one piece is chosen, and the flow lies on it."""
    for name, pipe, step in _each(system):
        if len(pipe.pieces) > 1:
            chosen = [(model.piece[name, k, step], piece.flow_lps) for k, piece in enumerate(pipe.pieces)]
            yield sum(binary for binary, _ in chosen) == 1
            yield model.flow[name, step] >= sum(low * binary for binary, (low, _) in chosen)
            yield model.flow[name, step] <= sum(high * binary for binary, (_, high) in chosen)


def pipe_piecewise(model: Any, system: ModelParameters) -> Iterator[Any]:
    """(16). Each big-M is the furthest that the chosen piece lies from this line, so none could be smaller."""
    for name, pipe in system.conduits.items():
        for k, piece in enumerate(pipe.pieces if len(pipe.pieces) > 1 else ()):
            others = {n: _offsets_m(other, piece.line) for n, other in enumerate(pipe.pieces) if n != k}
            for step in system.steps:
                offset = _friction_m(model, pipe, step) - piece.line(model.flow[name, step])
                yield offset >= sum(min(ends) * model.piece[name, n, step] for n, ends in others.items())
                yield offset <= sum(max(ends) * model.piece[name, n, step] for n, ends in others.items())


def _offsets_m(piece: Piece, line: Quadratic) -> list[float]:
    offsets = (piece.line(flow) - line(flow) for flow in piece.flow_lps)
    return [offset if abs(offset) > 1e-6 else 0.0 for offset in offsets]


def check_valve(model: Any, system: ModelParameters) -> Iterator[Any]:
    """Open, it holds no head back. Shut, it passes no flow."""
    for name, pipe, step in _each(system):
        if pipe.can_check:
            is_open, most_held_m = model.check_open[name, step], max(-system.drop_m(pipe.link)[0], 0)
            yield model.flow[name, step] <= pipe.flow_lps[1] * is_open
            yield model.held_head[name, step] <= most_held_m * (1 - is_open)


FAMILIES = (pipe_straight, pipe_direction, pipe_quadratic, pipe_piece_choice, pipe_piecewise, check_valve)
