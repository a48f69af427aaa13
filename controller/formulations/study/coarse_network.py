"""The same network on a study's steps, so that EPANET and the model differ only in their hydraulics."""

from dataclasses import replace

import numpy as np

from controller.network.conditions import pattern_factors, pattern_grid_s, pattern_periods
from controller.network.decoding import sectioned_lines
from controller.network.inp.reader import parse_network
from controller.network.model import Network
from controller.network.series import StepSeries


def on_steps(network: Network, horizon_s: int, step_s: int) -> Network:
    """Each pattern becomes its mean over each step, and EPANET takes those steps."""
    grid_s = pattern_grid_s(network, None, horizon_s)
    periods, edges_s = pattern_periods(network, None, grid_s), np.arange(0, horizon_s + 1, step_s)
    lines = ["[PATTERNS]"]
    for name in network.patterns:
        factors = StepSeries.of(zip(grid_s.tolist(), pattern_factors(network, name, periods).tolist(), strict=True))
        lines += [f"{name} {mean:.12g}" for mean in factors.means(edges_s)]
    lines += ["[TIMES]", f"Duration {_clock(horizon_s)}", f"Start ClockTime {_clock(network.times.start_clock_s)}"]
    lines += [f"{kind} Timestep {_clock(step_s)}" for kind in ("Hydraulic", "Pattern", "Report")]
    kept = [line for _, section, line in sectioned_lines(network.text) if section not in ("", "[PATTERNS]", "[TIMES]")]
    return replace(parse_network("\n".join([*lines, *kept]), network.name), notices=network.notices)


def _clock(seconds: int) -> str:
    return f"{seconds // 3600}:{seconds // 60 % 60:02}:{seconds % 60:02}"
