"""An EPANET project set up for one run, with fast access to its state."""

import math
from collections.abc import Collection, Mapping, Sequence
from functools import cached_property
from itertools import chain, starmap
from operator import itemgetter, mul, sub
from typing import Self

import epanet
import numpy as np
from epanet_plus import EpanetConstants as Code

from controller.network.bounds import Bound, BoundSet
from controller.network.conditions import Conditions
from controller.network.model import Network
from controller.network.series import Floats
from controller.network.timed_rules import text_on_clock
from controller.network.toolkit.isolation import add_isolating_controls, add_isolating_pipe
from controller.network.toolkit.project import Project
from controller.network.toolkit.setup import extend_tank, prepare
from controller.network.toolkit.water_age import AgeSolver
from controller.network.topology import controlled_links

FULLY_OPEN = math.inf  # the state of a valve under the file's controls that is open and holds no setting
_EXTRA_TRIALS = 10
_IMPOSSIBLE_LIFT_M = 5000
_FEW_NODES = 8  # above one node in this many, reading them all at once is quicker
_node_value, _link_value = epanet.EN_getnodevalue, epanet.EN_getlinkvalue
_set_node_value, _set_link_value = epanet.EN_setnodevalue, epanet.EN_setlinkvalue
_VALUE = itemgetter(1)  # of what the binding returns, after the error code
_HEAD, _DEMAND, _PRESSURE, _LEVEL = Code.EN_HEAD, Code.EN_DEMAND, Code.EN_PRESSURE, Code.EN_TANKLEVEL
_ENERGY, _FLOW, _STATUS, _SETTING = Code.EN_ENERGY, Code.EN_FLOW, Code.EN_STATUS, Code.EN_SETTING


class HydraulicSession:
    """The base of all solvers and simulators.

    Tanks, pumps and reservoirs are in the network's order. Scheduled links and pressure nodes are in the order given.

    If `unbounded_tanks` is given, tanks are extended so that a run shows how far it would pass a limit. No tank can
    then empty, and those that it names cannot fill. The `fixed_tanks` are never extended.

    A pump's setting is a share of its `on_speed`.
    """

    _repeats_days = False  # whether timed rules repeat even without a clock

    def __init__(
        self,
        network: Network,
        conditions: Conditions,
        scheduled_links: Collection[str],
        min_pressure_m: Mapping[str, float] | None = None,
        unbounded_tanks: Collection[str] | None = None,
        fixed_tanks: Collection[str] = (),
    ) -> None:
        self.network, self.conditions = network, conditions
        is_timed = conditions.clock or self._repeats_days
        text = text_on_clock(network, conditions.clock, conditions.horizon_s, scheduled_links) if is_timed else None
        self.project = project = Project(network, text)
        self.scheduled = list(scheduled_links)
        self.controlled = controlled_links(network, self.scheduled)
        project.take_over(self.scheduled)
        prepare(project, conditions)
        if conditions.clock or unbounded_tanks is not None:
            # One step that is slow to converge must not cost a live site its plan.
            project.api.setoption(Code.EN_UNBALANCED, max(project.api.getoption(Code.EN_UNBALANCED), _EXTRA_TRIALS))
        self._handle = project.handle
        self._isolating = {
            tank: add_isolating_pipe(project, tank) for tank, spans in conditions.isolated.items() if spans
        }
        add_isolating_controls(project, conditions, self._isolating.items())
        self._pumps = [project.link(pump) for pump in network.pumps]
        self._power_factors = [conditions.power_factors.get(pump, 1.0) for pump in network.pumps]
        self.result_factors = np.array(
            [1.0] * len(network.tanks) + self._power_factors + [1] * len(network.pumps) + [-1] * len(network.reservoirs)
        )
        # The arguments of each read are made once: `starmap` then takes a third of the time of a Python loop.
        self._energy_reads, self._flow_reads = (
            [(self._handle, k, code) for k in self._pumps] for code in (_ENERGY, _FLOW)
        )
        self._pump_reads = self._energy_reads + self._flow_reads
        speeds = {name: pump.on_speed for name, pump in network.pumps.items()}  # and 0 for other links
        self._scheduled = [(project.link(link), speeds.get(link, 0.0)) for link in self.scheduled]
        self._controlled = [
            (project.link(link), speeds.get(link, 0.0), link in network.valves) for link in self.controlled
        ]
        self.pressure_nodes = list(min_pressure_m or {})
        self._floors_m = np.array(list((min_pressure_m or {}).values()), dtype=float)
        self.bounds = BoundSet(())
        self.ages: AgeSolver | None = None
        self._find_nodes()
        self._reads_all_pressures = len(self._floors_m) > max(len(network.junctions) / _FEW_NODES, 2 * _FEW_NODES)
        # By node: a tank's place in the order, and the level at or below which the node's floor does not apply.
        self.excused_pressures: Mapping[str, tuple[int, float]] = {}
        self._drops_m = [
            0.0 if unbounded_tanks is None or tank.id in fixed_tanks else max(4 * tank.range_m, 10.0)
            for tank in network.tanks.values()
        ]
        for name, drop_m in zip(network.tanks, self._drops_m, strict=True):
            if unbounded_tanks is not None and drop_m:
                extend_tank(
                    project,
                    name,
                    drop_m,
                    drop_m if name in unbounded_tanks else 0.0,
                    conditions.area_factors.get(name, 1.0),
                )
        self.start_levels_m = [conditions.levels_m.get(tank.id, tank.initial_m) for tank in network.tanks.values()]
        if conditions.levels_m or unbounded_tanks is not None:
            self.set_levels(self.start_levels_m)

    def _find_nodes(self) -> None:
        """Looks up the nodes' indices, which change when a junction is added."""
        project, network = self.project, self.network
        self._tanks = [(project.node(tank.id), tank.elevation_m) for tank in network.tanks.values()]
        self._reservoirs = [project.node(reservoir) for reservoir in network.reservoirs]
        self._elevations_m = [elevation_m for _, elevation_m in self._tanks]
        self._head_reads, self._inflow_reads = (
            [(self._handle, n, code) for n, _ in self._tanks] for code in (_HEAD, _DEMAND)
        )
        self._source_reads = [(self._handle, node, _DEMAND) for node in self._reservoirs]
        self._pressure_reads = [(self._handle, project.node(node), _PRESSURE) for node in self.pressure_nodes]
        self._pressure_rows = np.array([node - 1 for _, node, _ in self._pressure_reads], dtype=int)
        self.__dict__.pop("_level_ranges", None)
        self._gauges = [
            (bound.subject, (project.link if bound.subject in ("pipe", "pump") else project.node)(bound.asset))
            for bound in self.bounds.bounds
        ]

    def watch(self, bounds: Sequence[Bound]) -> None:
        """Sets the bounds whose pressures and flows `gauged` gives."""
        if bounds:
            self.bounds = BoundSet(bounds)
            self._find_nodes()

    def gauged(self) -> list[float]:
        """For each bound: the pressure, the flow in either direction, or what the source gives."""
        handle = self._handle
        return [
            _node_value(handle, index, _PRESSURE)[1]
            if subject == "pressure"
            else max(-_node_value(handle, index, _DEMAND)[1], 0.0)
            if subject == "source"
            else abs(_link_value(handle, index, _FLOW)[1])
            for subject, index in self._gauges
        ]

    def track_age(self, ages_h: Mapping[str, float]) -> AgeSolver:
        """Begins to follow water age, from these ages by node and the levels that were last set."""
        if self.ages:
            self.ages.close()
        self.ages = AgeSolver(self.project, ages_h)
        return self.ages

    @cached_property
    def _level_ranges(self) -> list[tuple[int, float, float, float]]:
        """Each tank's node, how far its floor was dropped, and the lowest and highest levels that EPANET accepts.

        Finding them disturbs the last digit of the file's levels, which can decide whether a large network converges.
        """
        return [
            (node, drop_m, self._limit(node, Code.EN_MINLEVEL, 1), self._limit(node, Code.EN_MAXLEVEL, -1))
            for (node, _), drop_m in zip(self._tanks, self._drops_m, strict=True)
        ]

    def _limit(self, node: int, code: int, inwards: int) -> float:
        # Rounding can put the limit itself out of range, and a tank is only full at exactly its top.
        level: float = self.project.api.getnodevalue(node, code)
        nudge = math.ulp(abs(self.project.api.getnodevalue(node, Code.EN_ELEVATION)) + level + 1) / 4
        tries = (level + inwards * attempt * nudge for attempt in range(-16, 64))
        return next((near for near in tries if not _set_node_value(self._handle, node, _LEVEL, near)[0]), level)

    def set_levels(self, levels_m: Sequence[float]) -> None:
        """A level past a tank's limit is taken as that limit."""
        handle = self._handle
        for (node, below_m, lowest, highest), level in zip(self._level_ranges, levels_m, strict=True):
            level += below_m
            _set_node_value(handle, node, _LEVEL, highest if level > highest - 1e-9 else max(level, lowest))

    def set_links(self, settings: Sequence[float]) -> None:
        handle = self._handle
        for (link, speed), setting in zip(self._scheduled, settings, strict=True):
            _set_link_value(handle, link, _SETTING if speed else _STATUS, setting * (speed or 1))

    def let_overflow(self) -> None:
        """From now on a full tank spills, and does not shut its inlet."""
        for node, _ in self._tanks:
            self.project.api.setnodevalue(node, Code.EN_CANOVERFLOW, 1)

    def set_isolation(self, time_s: float) -> None:
        """Shuts off the tanks that are out of service at that time, and reconnects the others."""
        for tank, pipe in self._isolating.items():
            _set_link_value(self._handle, pipe, _STATUS, not self.conditions.is_isolated(tank, time_s))

    def set_controlled(self, states: Sequence[float]) -> None:
        for (link, speed, is_valve), state in zip(self._controlled, states, strict=True):
            if speed or (is_valve and 0 < state < FULLY_OPEN):
                _set_link_value(self._handle, link, _SETTING, state * (speed or 1))
            else:
                _set_link_value(self._handle, link, _STATUS, state > 0)

    def controlled_states(self) -> list[float]:
        """A pump's speed, a valve's setting or `FULLY_OPEN`, a pipe's 1; and 0 for any that is shut."""
        states = []
        for link, speed, is_valve in self._controlled:
            is_open = _link_value(self._handle, link, _STATUS)[1] > 0
            setting = _link_value(self._handle, link, _SETTING)[1] if speed or is_valve else float(is_open)
            setting /= speed or 1
            states.append(FULLY_OPEN if is_valve and is_open and setting <= 0 else max(setting, 0.0))
        return states

    def levels_m(self) -> list[float]:
        return list(map(sub, map(_VALUE, starmap(_node_value, self._head_reads)), self._elevations_m))

    def results(self) -> list[float]:
        """Times `result_factors`, these are the tanks' inflows, the pumps' powers and flows, and the sources' flows."""
        tanks, sources = starmap(_node_value, self._inflow_reads), starmap(_node_value, self._source_reads)
        return list(map(_VALUE, chain(tanks, starmap(_link_value, self._pump_reads), sources)))

    def inflows_lps(self) -> list[float]:
        return list(map(_VALUE, starmap(_node_value, self._inflow_reads)))

    def sources_lps(self) -> list[float]:
        handle = self._handle
        return [-_node_value(handle, node, _DEMAND)[1] for node in self._reservoirs]

    def source_heads_m(self) -> list[float]:
        return [_node_value(self._handle, node, _HEAD)[1] for node in self._reservoirs]

    def lifts_m(self) -> list[float]:
        return [-_link_value(self._handle, link, Code.EN_HEADLOSS)[1] for link in self._pumps]

    def powers_kw(self) -> list[float]:
        return list(map(mul, self._power_factors, map(_VALUE, starmap(_link_value, self._energy_reads))))

    def duties(self) -> tuple[list[float], list[float], list[float]]:
        """Each pump's power, flow and head, for accounts. One that borders a cut-off zone has none.

        EPANET meets such a zone's demand through closed links, at millions of metres of head, and reports the power.
        """
        duties = self.powers_kw(), self.flows_lps(), self.lifts_m()
        for index in [index for index, lift_m in enumerate(duties[2]) if abs(lift_m) > _IMPOSSIBLE_LIFT_M]:
            for values in duties:
                values[index] = 0.0
        return duties

    def flows_lps(self) -> list[float]:
        return list(map(_VALUE, starmap(_link_value, self._flow_reads)))

    def pressure_margins_m(self) -> Floats:
        """Each pressure less its floor, or infinity where it is excused."""
        margins_m = self._read_margins_m()
        if self.excused_pressures:
            levels_m = self.levels_m()
            for index, node in enumerate(self.pressure_nodes):
                if (exemption := self.excused_pressures.get(node)) and levels_m[exemption[0]] <= exemption[1]:
                    margins_m[index] = math.inf
        return margins_m

    def _read_margins_m(self) -> Floats:
        if self._reads_all_pressures:
            pressures_m = np.array(epanet.EN_getnodevalues(self._handle, _PRESSURE)[1])[self._pressure_rows]
        else:
            pressures_m = np.array(list(map(_VALUE, starmap(_node_value, self._pressure_reads))))
        margins_m: Floats = pressures_m - self._floors_m
        return margins_m

    def least_pressure_margin_m(self) -> float:
        if self._reads_all_pressures or self.excused_pressures:
            return float(self.pressure_margins_m().min())
        pressures_m = map(_VALUE, starmap(_node_value, self._pressure_reads))
        return float(min(map(sub, pressures_m, self._floors_m.tolist()), default=math.inf))

    def close(self) -> None:
        self.project.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
