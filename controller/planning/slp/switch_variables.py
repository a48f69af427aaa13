"""The levers that move a schedule's switches: lever 2i moves switch i earlier, and lever 2i+1 later, in hours."""

import random
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from controller.network.schedule import Schedule
from controller.network.series import Floats
from controller.planning.discretization import Layout
from controller.planning.evaluation.switching_limits import steady_until_s
from controller.planning.slp.linear_model import LocalModel, Push, Rows
from controller.planning.slp.switch_times import Spacing, Switch, find_switches, moved


@dataclass(frozen=True)
class Shifting:
    local: LocalModel
    switches: list[Switch]
    spacings: list[Spacing]
    pushes: list[Push]
    reach: Floats

    def carried(self, other_pushes: list[Push], other_reach: Floats) -> tuple[Floats, Rows]:
        """The costs and limits of these levers, and of any others that follow them."""
        costs, rows = self.local.carry([*self.pushes, *other_pushes], np.append(self.reach, other_reach))
        costs[: len(self.reach)] += self._change_of_mind_costs()
        self._add_spacings(rows)
        return costs, rows

    def _add_spacings(self, rows: Rows) -> None:
        for spacing in self.spacings:
            row, gap_s = np.zeros(len(rows.reach)), self.switches[spacing.later].time_s
            row[2 * spacing.later : 2 * spacing.later + 2] = -1, 1
            if spacing.earlier >= 0:
                row[2 * spacing.earlier : 2 * spacing.earlier + 2] = 1, -1
                gap_s -= self.switches[spacing.earlier].time_s
            if (least := (spacing.least_s - gap_s) / 3600) > -(np.abs(row) @ rows.reach):
                # One that holds now is as good as hard.
                rows.add(spacing, self.local.judge.weights.short_hour * (1 if least > 0 else 100), row, least)

    def _change_of_mind_costs(self) -> Floats:
        problem, costs = self.local.problem, np.zeros(len(self.reach))
        names, until_s = list(problem.links), steady_until_s(problem)
        for index, switch in enumerate(self.switches):
            name = names[switch.link]
            if problem.previous and name in problem.previous and switch.time_s <= until_s:
                rate, was = self.local.judge.weights.change_of_mind.get(name, 0.0), problem.previous[name]
                costs[2 * index] = -rate if (was.at(switch.time_s - 1) > 0) == (switch.after > 0) else rate
                if switch.time_s < until_s:
                    costs[2 * index + 1] = -rate if (was.at(switch.time_s) > 0) == (switch.before > 0) else rate
        return costs

    def new_times_s(self, levers: Floats) -> list[int]:
        grid_s, horizon_s = self.local.problem.switch_grid_s, self.local.problem.horizon_s
        shifts_s = 3600 * np.diff(levers[: len(self.reach)].reshape(-1, 2)).ravel()
        return [
            min(round((switch.time_s + shift_s) / grid_s) * grid_s, horizon_s) if abs(shift_s) > 1 else switch.time_s
            for switch, shift_s in zip(self.switches, shifts_s.tolist(), strict=True)
        ]

    def applied(self, levers: Floats) -> Schedule:
        return moved(self.local.problem, self.local.candidate.schedule, self.switches, self.new_times_s(levers))


def shifting(layout: Layout, local: LocalModel, trust_s: int, dice: random.Random) -> Shifting:
    """Switches in one group keep their order, since each changes what the others do. Ties are broken by chance."""
    problem, names = local.problem, list(local.problem.links)
    switches, spacings = find_switches(problem, local.candidate.schedule, layout.edges_s[1:-1].tolist(), dice)
    ties = [dice.random() for _ in names]
    pushes, reach = [], np.zeros(2 * len(switches))
    for group in layout.groups:
        links = {names.index(name) for unit in group.units for name in layout.units[unit]}
        own = [index for index, switch in enumerate(switches) if switch.link in links]
        own.sort(key=lambda index: (switches[index].time_s, ties[switches[index].link]))
        queue = [index for index in own if not switches[index].is_opening]
        spacings += [Spacing(a, b, 0) for a, b in pairwise(queue) if switches[a].link != switches[b].link]
        for index in own:
            switch = switches[index]
            tied = [] if switch.is_opening else [other for other in queue if switches[other].time_s == switch.time_s]
            ahead = [switches[other] for other in tied[: tied.index(index)]] if tied else []
            behind = [switches[other] for other in tied[len(ahead) + 1 :]]
            for lever, room_s in enumerate(_room_s(local, switch, trust_s), 2 * index):
                if room_s:
                    reach[lever] = room_s / 3600
                    pushes.append(_push(local, lever, switch, behind if lever % 2 else ahead))
    if local.effects.has_instant_limits:
        spacings += _keeping_limits(local, switches, trust_s)
    return Shifting(local, switches, spacings, pushes, reach)


def _room_s(local: LocalModel, switch: Switch, trust_s: int) -> list[int]:
    """A switch's worth changes where its price does; and, where pressures or caps bind, at every step."""
    problem, time_s = local.problem, switch.time_s
    price = problem.prices.get(list(problem.links)[switch.link])
    stops_s = [*(price.times_s if price else ()), steady_until_s(problem)]
    stops_s += local.judge.edges_s.tolist() if local.effects.has_instant_limits else []
    earliest_s = max([switch.earliest_s, *(stop_s for stop_s in stops_s if stop_s < time_s)])
    latest_s = min([switch.latest_s, *(stop_s for stop_s in stops_s if stop_s > time_s)])
    grid_s = problem.switch_grid_s
    return [min(room_s, trust_s) // grid_s * grid_s for room_s in (time_s - earliest_s, latest_s - time_s)]


def _push(local: LocalModel, lever: int, switch: Switch, going_further: list[Switch]) -> Push:
    knot, is_later = local.knot_at[switch.time_s], lever % 2
    span = knot if is_later else knot - 1
    usual = local.instant(span, knot)
    for other in going_further:
        usual = usual.with_setting(other.link, other.before if is_later else other.after)
    instead = usual.with_setting(switch.link, switch.before if is_later else switch.after)
    return local.push(lever, knot, span, usual, instead, 1 if is_later else -1)


def _keeping_limits(local: LocalModel, switches: list[Switch], trust_s: int) -> list[Spacing]:
    """Any two links keep the order of their switches where the other order would break a limit."""
    spacings, effects = [], local.effects
    by_time = sorted(range(len(switches)), key=lambda index: switches[index].time_s)
    by_time = [index for index in by_time if not switches[index].is_opening]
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
