"""The SLP's variables: variable 2i moves switch i earlier, and variable 2i+1 moves it later, in hours."""

import random
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from controller.network.schedule import Schedule
from controller.network.series import Floats
from controller.planning.discretization import Discretization
from controller.planning.slp.linear_model import Impulse, LinearModel
from controller.planning.slp.soft_constraints import SoftConstraints
from controller.planning.slp.source_steps import step_spacings
from controller.planning.slp.subproblem import linearize
from controller.planning.slp.switch_times import MovableSwitch, Spacing, find_switches, moved
from controller.planning.switching_limits import suppressed_until_s


@dataclass(frozen=True)
class SwitchVariables:
    """The switch-time variables of one SLP step, with their impulses and their trust region `reach`."""

    local: LinearModel
    switches: list[MovableSwitch]
    spacings: list[Spacing]
    impulses: list[Impulse]
    reach: Floats

    def linearized(self, other_impulses: list[Impulse], other_reach: Floats) -> tuple[Floats, SoftConstraints]:
        """The costs and limits of these variables, and of any others that follow them."""
        costs, rows = linearize(self.local, [*self.impulses, *other_impulses], np.append(self.reach, other_reach))
        costs[: len(self.reach)] += self._move_suppression_costs()
        self._add_spacings(rows)
        return costs, rows

    def _add_spacings(self, rows: SoftConstraints) -> None:
        for spacing in self.spacings:
            row, gap_s = np.zeros(len(rows.reach)), self.switches[spacing.later].time_s
            row[2 * spacing.later : 2 * spacing.later + 2] = -1, 1
            if spacing.earlier >= 0:
                row[2 * spacing.earlier : 2 * spacing.earlier + 2] = 1, -1
                gap_s -= self.switches[spacing.earlier].time_s
            if (least := (spacing.least_s - gap_s) / 3600) > -(np.abs(row) @ rows.reach):
                # One that holds now is as good as hard.
                weight = self.local.evaluator.weights.short_hour * (1 if least > 0 else 100)
                rows.add(spacing, spacing.weight or weight, row, least)

    def _move_suppression_costs(self) -> Floats:
        problem, costs = self.local.problem, np.zeros(len(self.reach))
        names, until_s = list(problem.links), suppressed_until_s(problem)
        for index, switch in enumerate(self.switches):
            name = names[switch.link]
            if problem.previous and name in problem.previous and switch.time_s <= until_s:
                rate, was = self.local.evaluator.weights.move_suppression.get(name, 0.0), problem.previous[name]
                costs[2 * index] = -rate if (was.at(switch.time_s - 1) > 0) == (switch.after > 0) else rate
                if switch.time_s < until_s:
                    costs[2 * index + 1] = -rate if (was.at(switch.time_s) > 0) == (switch.before > 0) else rate
        return costs

    def new_times_s(self, variables: Floats) -> list[int]:
        grid_s, horizon_s = self.local.problem.switch_grid_s, self.local.problem.horizon_s
        shifts_s = 3600 * np.diff(variables[: len(self.reach)].reshape(-1, 2)).ravel()
        return [
            min(round((switch.time_s + shift_s) / grid_s) * grid_s, horizon_s) if abs(shift_s) > 1 else switch.time_s
            for switch, shift_s in zip(self.switches, shifts_s.tolist(), strict=True)
        ]

    def applied(self, variables: Floats) -> Schedule:
        return moved(self.local.problem, self.local.candidate.schedule, self.switches, self.new_times_s(variables))


def switch_variables(
    discretization: Discretization, local: LinearModel, trust_s: int, rng: random.Random
) -> SwitchVariables:
    """The variables for a schedule. Switches in one group interact, so they keep their order. Ties are random."""
    problem, names = local.problem, list(local.problem.links)
    switches, spacings = find_switches(problem, local.candidate.schedule, discretization.edges_s[1:-1].tolist(), rng)
    ties = [rng.random() for _ in names]
    impulses, reach = [], np.zeros(2 * len(switches))
    for group in discretization.groups:
        links = {names.index(name) for bank in group.banks for name in discretization.banks[bank]}
        own = [index for index, switch in enumerate(switches) if switch.link in links]
        own.sort(key=lambda index: (switches[index].time_s, ties[switches[index].link]))
        queue = [index for index in own if not switches[index].is_opening]
        spacings += [Spacing(a, b, 0) for a, b in pairwise(queue) if switches[a].link != switches[b].link]
        for index in own:
            switch = switches[index]
            tied = [] if switch.is_opening else [other for other in queue if switches[other].time_s == switch.time_s]
            ahead = [switches[other] for other in tied[: tied.index(index)]] if tied else []
            behind = [switches[other] for other in tied[len(ahead) + 1 :]]
            for variable, room_s in enumerate(_room_s(local, switch, trust_s), 2 * index):
                if room_s:
                    reach[variable] = room_s / 3600
                    impulses.append(_impulse(local, variable, switch, behind if variable % 2 else ahead))
    if local.sampler.has_instant_limits:
        spacings += _keeping_limits(local, switches, trust_s)
    spacings += step_spacings(local, switches, ties, trust_s)
    return SwitchVariables(local, switches, spacings, impulses, reach)


def _room_s(local: LinearModel, switch: MovableSwitch, trust_s: int) -> list[int]:
    """How far a switch may move earlier and later: to the next price change, or step if pressures or caps bind."""
    problem, time_s = local.problem, switch.time_s
    price = problem.prices.get(list(problem.links)[switch.link])
    stops_s = [*(price.times_s if price else ()), suppressed_until_s(problem)]
    stops_s += local.evaluator.edges_s.tolist() if local.sampler.has_instant_limits else []
    earliest_s = max([switch.earliest_s, *(stop_s for stop_s in stops_s if stop_s < time_s)])
    latest_s = min([switch.latest_s, *(stop_s for stop_s in stops_s if stop_s > time_s)])
    grid_s = problem.switch_grid_s
    return [min(room_s, trust_s) // grid_s * grid_s for room_s in (time_s - earliest_s, latest_s - time_s)]


def _impulse(local: LinearModel, variable: int, switch: MovableSwitch, going_further: list[MovableSwitch]) -> Impulse:
    knot, is_later = local.knot_at[switch.time_s], variable % 2
    span = knot if is_later else knot - 1
    usual = local.point(span, knot)
    for other in going_further:
        usual = usual.with_setting(other.link, other.before if is_later else other.after)
    instead = usual.with_setting(switch.link, switch.before if is_later else switch.after)
    return local.impulse(variable, knot, span, usual, instead, 1 if is_later else -1)


def _keeping_limits(local: LinearModel, switches: list[MovableSwitch], trust_s: int) -> list[Spacing]:
    """Any two links keep the order of their switches where the other order would break a limit."""
    spacings, sampler = [], local.sampler
    by_time = sorted(range(len(switches)), key=lambda index: switches[index].time_s)
    by_time = [index for index in by_time if not switches[index].is_opening]
    neighbours = [*pairwise(by_time), *zip(by_time, by_time[2:], strict=False)]
    for first, second in [*neighbours, *((b, a) for a, b in neighbours if switches[a].time_s == switches[b].time_s)]:
        one, other = switches[first], switches[second]
        if one.link != other.link and other.time_s - one.time_s <= 2 * trust_s and one.time_s < local.problem.horizon_s:
            knot = local.knot_at[one.time_s]
            usual = local.point(knot, knot)
            swapped = usual.with_setting(one.link, one.before).with_setting(other.link, other.after)
            penalty_rates = [
                sampler.penalty_rate(point, local.at(point, knot), local.peaks_kw) for point in (usual, swapped)
            ]
            if penalty_rates[1] > penalty_rates[0]:
                spacings.append(Spacing(first, second, 0))
    return spacings
