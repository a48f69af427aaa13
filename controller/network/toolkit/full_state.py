"""Steady-state flows and heads of the whole network, for models that include every pipe."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import epanet
import numpy as np
from epanet_plus import EpanetConstants as Code

from controller.network.series import Floats
from controller.network.toolkit.steady_state import SteadyStateSolver


@dataclass(frozen=True)
class HydraulicState:
    flow_lps: Floats  # in the order of `Network.links`
    head_m: Floats  # in the order of `FullStateSolver.nodes`
    demand_lps: Floats  # by junction
    power_kw: Floats  # by pump
    solved: bool


class FullStateSolver(SteadyStateSolver):
    """A steady-state solver that returns every flow and head."""

    @cached_property
    def nodes(self) -> list[str]:
        return [*self.network.junctions, *self.network.reservoirs, *self.network.tanks]

    @cached_property
    def _rows(self) -> tuple[list[int], list[int]]:
        project = self.project
        return [project.link(name) - 1 for name in self.network.links], [project.node(name) - 1 for name in self.nodes]

    def state(self, time_s: float, levels_m: Sequence[float], settings: Sequence[float]) -> HydraulicState:
        solved = self.solve(time_s, levels_m, settings)
        handle, (links, nodes) = self.project.handle, self._rows
        return HydraulicState(
            flow_lps=np.array(epanet.EN_getlinkvalues(handle, Code.EN_FLOW)[1])[links],
            head_m=np.array(epanet.EN_getnodevalues(handle, Code.EN_HEAD)[1])[nodes],
            demand_lps=np.array(epanet.EN_getnodevalues(handle, Code.EN_DEMAND)[1])[
                nodes[: len(self.network.junctions)]
            ],
            power_kw=np.array(self.powers_kw()),
            solved=solved,
        )
