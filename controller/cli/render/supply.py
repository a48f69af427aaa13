"""The table of hours of supply that `check` and `init` print."""

from collections.abc import Mapping

from controller.cli.options import print_table
from controller.site.reserves import Supply


def print_supplies(supplies: Mapping[str, Supply]) -> None:
    rows = [("Tank", "Serves, L/s", "Supply at its reserve", "At its lowest under the file's own controls")]
    for name, supply in supplies.items():
        own = supply.why_no_own_level if supply.own_lowest_m is None else _at(supply.own_hours, supply.own_lowest_m)
        served = f"{supply.served_lps:,.2f}" if supply.served_lps else "no demand"
        rows.append((name, served, _at(supply.reserve_hours, supply.reserve_m), own))
    print_table(rows)


def _at(hours: float | None, level_m: float) -> str:
    return f"{level_m:.2f} m" if hours is None else f"{hours:.1f} h at {level_m:.2f} m"
