"""The `no_flow` fault: pumps whose motors run while EPANET has them shut."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from controller.network.model import Network, Pump
from controller.network.toolkit.interactive import StepHydraulics

_KW_PER_LPS_M = 9.81e-3


def with_motors(flows: StepHydraulics, network: Network, motors: Mapping[str, tuple[float, float]]) -> StepHydraulics:
    """The flows with these motors running. Each has its speed, and the share of its usual power that it draws."""
    if not motors:
        return flows
    power_kw = [
        motors[name][0] ** 3 * motors[name][1] * _usual_kw(pump) if name in motors else drawn_kw
        for (name, pump), drawn_kw in zip(network.pumps.items(), flows.power_kw, strict=True)
    ]
    speeds = {name: speed for name, (speed, _) in motors.items()}
    return replace(flows, settings={**flows.settings, **speeds}, power_kw=power_kw)


def _usual_kw(pump: Pump) -> float:
    """At the middle of its curve."""
    flows_lps, efficiencies = zip(*pump.efficiency_curve, strict=True)
    if not pump.head_curve:
        return (pump.power_kw or 0.0) / float(max(efficiencies))
    flow_lps, head_m = np.median(pump.head_curve, axis=0).tolist()
    return float(_KW_PER_LPS_M * flow_lps * head_m / max(np.interp(flow_lps, flows_lps, efficiencies), 0.01))
