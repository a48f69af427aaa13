"""Moves a schedule's switch times by trust-region linear programmes, each checked in EPANET."""

import random
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from controller.network.schedule import Schedule
from controller.network.series import Floats
from controller.planning.effects import Effects
from controller.planning.evaluation import Candidate, Evaluator
from controller.planning.highs import Programme
from controller.planning.local import LocalModel, Push, Rows
from controller.planning.switches import Spacing, Switch, find_switches, moved
from controller.planning.switching import steady_until_s

_WIDEST_S = 3600
_WHOLE_WITHIN = 4  # grid points; a smaller trust region is searched in whole ones
_LENIENCE = 0.15  # of the penalty counts while steps are long, since shorter ones will mend what they break
_MOST_ROUNDS = 40


@dataclass(frozen=True)
class Shifting:
    """Levers 2i and 2i+1 are the hours by which switch i moves earlier and later."""

    switches: list[Switch]
    spacings: list[Spacing]
    pushes: list[Push]
    reach: Floats

    def add_spacings(self, rows: Rows, weight: float) -> None:
        for spacing in self.spacings:
            row, gap_s = np.zeros(len(rows.reach)), self.switches[spacing.later].time_s
            row[2 * spacing.later : 2 * spacing.later + 2] = -1, 1
            if spacing.earlier >= 0:
                row[2 * spacing.earlier : 2 * spacing.earlier + 2] = 1, -1
                gap_s -= self.switches[spacing.earlier].time_s
            if (least := (spacing.least_s - gap_s) / 3600) > -(np.abs(row) @ rows.reach):
                rows.add(spacing, weight * (1 if least > 0 else 100), row, least)

    def applied(self, local: LocalModel, levers: Floats, schedule: Schedule) -> Schedule:
        grid_s = local.problem.switch_grid_s
        shifts = np.round((levers[1 : len(self.reach) : 2] - levers[0 : len(self.reach) : 2]) * 3600 / grid_s)
        times_s = [switch.time_s + int(shift) * grid_s for switch, shift in zip(self.switches, shifts, strict=True)]
        times_s = [min(-(-time_s // grid_s) * grid_s, local.problem.horizon_s) for time_s in times_s]
        return moved(local.problem, schedule, self.switches, times_s)


def shifting(local: LocalModel, trust_s: int, dice: random.Random) -> Shifting:
    problem, effects, edges_s = local.problem, local.effects, local.judge.edges_s
    switches, spacings = find_switches(problem, local.candidate.schedule, edges_s[1:-1].tolist(), dice)
    names, pushes, reach = list(problem.links), [], np.zeros(2 * len(switches))
    for index, switch in enumerate(switches):
        name, knot = names[switch.link], local.knot_at[switch.time_s]
        # A switch's worth changes where the price does; and, where pressures or caps bind, at every step.
        stops_s = [*(problem.prices[name].times_s if name in problem.prices else ()), steady_until_s(problem)]
        stops_s += edges_s.tolist() if effects.has_instant_limits else []
        earliest_s = max([switch.earliest_s, *(stop_s for stop_s in stops_s if stop_s < switch.time_s)])
        latest_s = min([switch.latest_s, *(stop_s for stop_s in stops_s if stop_s > switch.time_s)])
        sides = (
            (knot - 1, switch.after, switch.time_s - earliest_s, -1),
            (knot, switch.before, latest_s - switch.time_s, 1),
        )
        for lever, (span, setting, room_s, direction) in enumerate(sides, 2 * index):
            if room_s := min(room_s, trust_s) // problem.switch_grid_s * problem.switch_grid_s:
                reach[lever] = room_s / 3600
                instead = local.instant(span, knot).with_setting(switch.link, setting)
                pushes.append(local.push(lever, knot, span, instead, direction))
    if effects.has_instant_limits:
        spacings += _keeping_order(local, switches, trust_s)
    return Shifting(switches, spacings, pushes, reach)


def _keeping_order(local: LocalModel, switches: list[Switch], trust_s: int) -> list[Spacing]:
    """Two links keep the order of their switches where the other order would break a limit."""
    spacings, effects = [], local.effects
    by_time = sorted(range(len(switches)), key=lambda index: switches[index].time_s)
    neighbours = [*pairwise(by_time), *zip(by_time, by_time[2:], strict=False)]
    for first, second in [*neighbours, *((b, a) for a, b in neighbours if switches[a].time_s == switches[b].time_s)]:
        one, other = switches[first], switches[second]
        if one.link != other.link and other.time_s - one.time_s <= 2 * trust_s and one.time_s < local.problem.horizon_s:
            knot = local.knot_at[one.time_s]
            usual = local.instant(knot, knot)
            swapped = usual.with_setting(one.link, one.before).with_setting(other.link, other.after)
            fines = [effects.fine(instant, local.at(instant, knot), local.peaks_kw) for instant in (usual, swapped)]
            if fines[1] > fines[0]:
                spacings.append(Spacing(first, second, 0))
    return spacings


def change_of_mind_costs(local: LocalModel, moves: Shifting) -> Floats:
    problem, costs = local.problem, np.zeros(len(moves.reach))
    names, until_s = list(problem.links), steady_until_s(problem)
    for index, switch in enumerate(moves.switches):
        name = names[switch.link]
        if problem.previous and name in problem.previous and switch.time_s <= until_s:
            rate, was = local.judge.weights.change_of_mind.get(name, 0.0), problem.previous[name]
            costs[2 * index] = rate * (-1 if (was.at(switch.time_s - 1) > 0) == (switch.after > 0) else 1)
            if switch.time_s < until_s:
                costs[2 * index + 1] = rate * (-1 if (was.at(switch.time_s) > 0) == (switch.before > 0) else 1)
    return costs


def _step(local: LocalModel, trust_s: int, dice: random.Random, seconds: float) -> Schedule | None:
    grid_s = local.problem.switch_grid_s
    is_whole = trust_s <= _WHOLE_WITHIN * grid_s
    moves = shifting(local, trust_s, dice)
    if not moves.pushes:
        return None
    costs, rows = local.carry(moves.pushes, moves.reach, 3e-4 if is_whole else 1e-3)
    costs += change_of_mind_costs(local, moves)
    moves.add_spacings(rows, local.judge.weights.short_hour)
    # In grid points, so that whole ones can be asked for.
    levers, unit = len(costs), grid_s / 3600
    scale = np.concatenate([np.full(levers, unit), np.ones(len(rows.weights))])
    upper = np.concatenate([np.round(moves.reach / unit), np.full(len(rows.weights), np.inf)])
    costs = np.concatenate([costs + 1e-6 * np.abs(costs).max(), rows.weights]) * scale
    programme = Programme.dense(costs, np.zeros(len(upper)), upper, rows.matrix() * scale, np.array(rows.least))
    for _ in range(4):
        if (found := programme.solve(seconds)) is None:
            return None
        # Where a switch's two directions differ, moving both ways at once can look like a gain.
        pairs = found.values[:levers].reshape(-1, 2)
        both = np.flatnonzero(pairs.min(axis=1) > 1e-6)
        if not both.size:
            break
        upper[2 * both + (pairs[both] + [[dice.random() * 1e-3, 5e-4]]).argmin(axis=1)] = 0
    if is_whole:
        idle = pairs < 1e-6
        upper[:levers][(idle & ~idle[:, ::-1]).ravel()] = 0
        both_idle = np.flatnonzero(
            idle.all(axis=1) & (np.abs(costs[:levers].reshape(-1, 2).sum(axis=1)) > 1e-3 * np.abs(costs[:levers]).max())
        )
        upper[2 * both_idle + np.array([dice.randrange(2) for _ in both_idle], dtype=int)] = 0
        found = programme.solve(min(seconds, 0.3), np.arange(len(upper)) < levers, gap=0.1, nodes=10) or found
    return moves.applied(local, found.values * scale, local.candidate.schedule)


def _lenient(candidate: Candidate) -> float:
    return candidate.verdict.objective + _LENIENCE * candidate.verdict.penalty


def polish(
    effects: Effects,
    evaluator: Evaluator,
    start: Candidate,
    dice: random.Random,
    trust_s: int = 1800,
    hopeless: bool = True,
) -> Candidate:
    """The best schedule met on the way. Gives up early on one that is settling well above the best known."""
    grid_s = effects.judge.problem.switch_grid_s
    best = current = start
    trust_s, failures = max(trust_s, grid_s), 0
    for _ in range(_MOST_ROUNDS):
        if not current.trace.complete:
            break
        evaluator.check_time()
        schedule = _step(LocalModel(effects, current), trust_s, dice, evaluator.seconds_left)
        trial = current if schedule is None or schedule == current.schedule else evaluator.evaluate(schedule)
        is_best = trial.verdict.rank < best.verdict.rank
        best = trial if is_best else best
        gain = _lenient(current) - _lenient(trial)
        scale = abs(best.verdict.objective) + 1e-9
        if trust_s <= _WHOLE_WITHIN * grid_s:
            failures += not is_best or (not trial.verdict.violations and gain < 1e-4 * scale)
            if failures > 2 or (trial is current and not current.verdict.violations):
                break
            if trial.verdict.violations and gain > 0.01 * scale:
                trust_s *= 2
            elif not is_best:
                trust_s = max(trust_s // 2, grid_s)
        elif gain > 0.02 * scale:
            trust_s = min(trust_s * 3 // 2, _WIDEST_S)
        elif gain < 0.002 * scale:
            trust_s = max(int(trust_s * 0.4), 2 * grid_s)
            champion = evaluator.best
            if (
                hopeless
                and champion
                and trust_s < 600
                and not champion.verdict.violations
                and min(_lenient(trial), _lenient(current), trial.verdict.objective)
                > champion.verdict.objective + 0.005 * scale
            ):
                break
        if trial.trace.complete and gain > -0.03 * scale:
            current = trial
    return best
