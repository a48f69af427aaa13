"""Reruns the experiments of Menke et al. (2016), and prints the tables behind docs/reference/formulations.md.

python -m benchmarks.formulations NETWORK_FOLDER [EXPERIMENT ...] [--scale FACTOR]
"""

import argparse
from collections.abc import Iterable
from pathlib import Path

from benchmarks.loops import loop_network
from controller.formulations.catalogue import DEFAULT, FORMULATIONS, Variant
from controller.formulations.study.results import StudyResult
from controller.formulations.study.run import StudySettings, study
from controller.network.inp.reader import parse_network, read_network
from controller.network.model import Network

STEPS = (6, 12, 24, 48)


def show(rows: Iterable[StudyResult], case: str = "van Zyl") -> None:
    for row in rows:
        figures = [(row.binaries, "d"), (row.seconds, ".1f"), (row.gap, ".1%"), (row.cost, ".1f")]
        figures += [(row.cost_error, ".1%"), (row.flow_error, ".1%")]
        cells = ["-" if value is None else format(value, spec) for value, spec in figures]
        evaluation = row.status if row.feasible is None else "kept" if row.feasible else "broken"
        print("|", " | ".join([case, row.formulation, str(row.steps), *cells, evaluation]), "|", flush=True)


def twelve(van_zyl: Network, scale: float) -> None:
    """Every row of Table 1, at 6 steps."""
    show(study(van_zyl, list(FORMULATIONS), [6], StudySettings(time_limit_s=30 * scale)))


def steps(van_zyl: Network, scale: float) -> None:
    """The errors, and what finer steps gain."""
    show(study(van_zyl, ["1a", "4", "7a", "7b", "7c", "7d", "8"], STEPS[1:], StudySettings(time_limit_s=12 * scale)))


def default(van_zyl: Network, scale: float) -> None:
    """The default planner beside 7a, both from the file's levels."""
    settings = StudySettings(time_limit_s=12 * scale, variant=Variant(free_start=False))
    show(study(van_zyl, [DEFAULT, "7a"], STEPS, settings))
    show(study(parse_network(loop_network(2), "loops.inp"), [DEFAULT, "7a"], STEPS, settings), "2 loops")


def grouping(van_zyl: Network, scale: float) -> None:
    """What removing symmetry gains."""
    for kind in ("none", "hierarchy", "composite"):
        settings = StudySettings(time_limit_s=30 * scale, variant=Variant(kind, free_start=True), cold=True)
        show(study(van_zyl, ["7a"], STEPS[:2], settings), kind)


def loops(_: Network, scale: float) -> None:
    """What each loop costs."""
    for count in range(3):
        network = parse_network(loop_network(count), "loops.inp")
        show(study(network, ["7a"], STEPS, StudySettings(time_limit_s=20 * scale, cold=True)), f"{count} loops")


def main() -> None:
    experiments = {experiment.__name__: experiment for experiment in (twelve, steps, grouping, loops, default)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path, help="holds van_zyl.inp")
    parser.add_argument("experiments", nargs="*", help=f"any of {', '.join(experiments)}; all if none is named")
    parser.add_argument("--scale", type=float, default=1, help="multiplies every time limit")
    arguments = parser.parse_args()
    if unknown := set(arguments.experiments) - experiments.keys():
        parser.error(f"no such experiment: {', '.join(sorted(unknown))}")
    van_zyl = read_network(arguments.folder / "van_zyl.inp")
    for name in arguments.experiments or experiments:
        print(f"\n{experiments[name].__doc__}\n")
        print("| Case | Model | Steps | Binaries | Seconds | Gap | Cost | Cost error | Flow error | Limits |")
        print("|---" * 10 + "|")
        experiments[name](van_zyl, arguments.scale)


if __name__ == "__main__":
    main()
