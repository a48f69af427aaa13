"""Measures the planner on public networks. Run one part at a time, on an idle machine.

python -m benchmarks.planner FOLDER cases [NAME ...]    each case, beside annealing with the same time and cores
python -m benchmarks.planner FOLDER ablation [NAME ...] each stage left out in turn, on one core
python -m benchmarks.planner FOLDER scale [NAME ...]    time and memory as the network and the horizon grow
"""

import json
import math
import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np

from benchmarks.annealing import anneal
from benchmarks.cases import CASES, Case
from controller.network.inp.reader import read_network
from controller.network.toolkit.extended_period import ExtendedPeriodSimulator
from controller.planning.from_inp import ProblemOptions, file_problem
from controller.planning.plan import SolveOptions
from controller.planning.planner import plan

CORES = 2
STAGES = ("", "beam", "milp", "rounding", "perturbation", "slp")
ABLATION = CASES | {"net3": Case("Net3.inp", ProblemOptions(max_starts=2), 5, math.nan)}
SECONDS_A_CELL = 20  # a shorter case is run with several seeds
FINE = "--max-starts 3 --cyclic --hydraulic-step 5"
SCALE = {
    "speeds": ("van_zyl.inp", f"{FINE} --variable-speed 0.7", 10),
    "96-steps": ("richmond_skeleton.inp", f"{FINE} --step 15", 20),
    "48-hours": ("richmond_skeleton.inp", "--max-starts 6 --cyclic --hydraulic-step 5 --hours 48", 30),
    "net3": ("Net3.inp", "", 5),
    "c-town": ("ctown.inp", "", 30),
    "ky10": ("ky10.inp", "", 45),
    "net6": ("Net6.inp", "", 165),
}


def tree_mb(pid):
    """The sum of the peak resident sizes of a process and its children. Linux only."""
    try:
        status = Path(f"/proc/{pid}/status").read_text()
        children = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
    except OSError:
        return 0
    own = sum(int(line.split()[1]) for line in status.splitlines() if line.startswith("VmHWM")) / 1024
    return own + sum(map(tree_mb, children))


def run_plan(network, arguments, seconds):
    """The command's JSON, with its wall time and its peak memory."""
    command = [sys.executable, "-m", "controller", "plan", network, *arguments, "--time-limit", str(seconds)]
    began, peak_mb = time.monotonic(), 0
    with tempfile.TemporaryFile() as output:
        process = subprocess.Popen(
            [*command, "--processes", str(CORES), "--json"], stdout=output, stderr=subprocess.DEVNULL
        )
        while process.poll() is None:
            peak_mb = max(peak_mb, tree_mb(process.pid))
            time.sleep(0.1)
        output.seek(0)
        return json.load(output) | {"wall": time.monotonic() - began, "peak_mb": peak_mb}


def arguments_of(flags):
    valued = {
        "--max-starts": flags.max_starts,
        "--switch-grid": flags.switch_grid_minutes,
        "--hydraulic-step": flags.hydraulic_step_minutes,
        "--service-pressure": flags.service_pressure_m,
    }
    arguments = [f"{flag}={value}" for flag, value in valued.items() if value is not None]
    arguments += [f"--min-pressure={node}={metres}" for node, metres in flags.min_pressure_m.items()]
    arguments += [f"--schedule-link={link}" for link in flags.schedule_links]
    return arguments + ["--cyclic"] * flags.cyclic + ["--never-full"] * flags.never_full


def money(cost):
    return f"{cost:,.2f}" if math.isfinite(cost) else "none"


def row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def cases(folder, names, pool):
    row("Case", "Limit, s", "Target", "Pumphouse", "Against target", "Annealing", "First, s", "Wall, s", "Peak MB")
    for name in names or CASES:
        case = CASES[name]
        found = run_plan(folder / case.network, arguments_of(case.flags), case.seconds)
        cost = found["cost"] if found["feasible"] else math.inf
        problem = file_problem(read_network(folder / case.network), case.flags)
        baseline = min(pool.map(anneal, [problem] * CORES, [case.seconds] * CORES, range(CORES)))
        times = f"{found['first_seconds'] or math.nan:.1f}", f"{found['wall']:.1f}", f"{found['peak_mb']:.0f}"
        row(
            name,
            case.seconds,
            money(case.target),
            money(cost),
            f"{cost / case.target - 1:+.2%}",
            money(baseline),
            *times,
        )


def cost_without(problem, seconds, stage):
    seeds = range(max(SECONDS_A_CELL // seconds, 1))
    plans = [plan(problem, SolveOptions(seconds, seed=seed), without=[stage]) for seed in seeds]
    return np.mean([(found.cost or found.energy_kwh) if found.feasible else math.inf for found in plans])


def ablation(folder, names, pool):
    row("Case", "All methods", *(f"No {stage}" for stage in STAGES[1:]))
    for name in names or ABLATION:
        case = ABLATION[name]
        problem = file_problem(read_network(folder / case.network), case.flags)
        whole, *costs = pool.map(cost_without, [problem] * len(STAGES), [case.seconds] * len(STAGES), STAGES)
        row(name, money(whole), *(f"{cost / whole - 1:+.2%}" if math.isfinite(cost) else "none" for cost in costs))


def own_controls_kwh(network, end_levels_m):
    """Their energy, plus that of ending at these levels instead, at their own mean energy for each m³ delivered."""
    with ExtendedPeriodSimulator(network, file_problem(network, ProblemOptions()).conditions, ()) as simulator:
        trace = simulator.replay({})
    kwh, supplied_m3 = (
        trace.power_kw.sum(axis=1) @ trace.hours,
        3.6 * np.maximum(trace.source_lps, 0).sum(axis=1) @ trace.hours,
    )
    tanks = zip(network.tanks.values(), trace.levels_m[-1], strict=True)
    more_m3 = sum(tank.volume_m3(end_levels_m[tank.id]) - tank.volume_m3(level_m) for tank, level_m in tanks)
    return kwh, kwh * (1 + more_m3 / supplied_m3)


def scale(folder, names, _):
    row(
        "Run",
        "Nodes",
        "Pumps",
        "Tanks",
        "First, s",
        "Wall, s",
        "Peak MB",
        "Cost",
        "kWh",
        "Own controls, kWh",
        "With storage matched",
        "Broken",
    )
    for name in names or SCALE:
        file, arguments, seconds = SCALE[name]
        network, found = read_network(folder / file), run_plan(folder / file, arguments.split(), seconds)
        own = ("", "") if arguments else (f"{kwh:,.0f}" for kwh in own_controls_kwh(network, found["end_level_m"]))
        sizes = (
            len(network.junctions) + len(network.tanks) + len(network.reservoirs),
            len(network.pumps),
            len(network.tanks),
        )
        times = f"{found['first_seconds'] or math.nan:.1f}", f"{found['wall']:.1f}", f"{found['peak_mb']:.0f}"
        row(
            name,
            *sizes,
            *times,
            money(found["cost"]),
            f"{found['energy_kwh']:,.0f}",
            *own,
            "; ".join(found["violations"]),
        )


if __name__ == "__main__":
    with ProcessPoolExecutor(CORES, get_context("spawn")) as workers:
        {"cases": cases, "ablation": ablation, "scale": scale}[sys.argv[2]](Path(sys.argv[1]), sys.argv[3:], workers)
