"""A plant that has a network file of its own, which the controller never sees."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from controller.errors import InputError
from controller.network.inp.reader import read_network
from controller.network.model import Network
from controller.network.topology import demand_zones, districts
from controller.site.model import TOTAL, Site
from controller.text import some

_SAME_M = 0.01  # files in feet and in metres round a tank's limits differently


@dataclass(frozen=True, eq=False)
class _PlantSite(Site):
    """The settings were written for the model, so what they take from a network keeps the model's meaning."""

    model: Site = field(kw_only=True)

    @cached_property
    def served_lps(self) -> Mapping[str, float]:
        """So that a reserve in hours is the same level for the PLCs as for the controller."""
        return self.model.served_lps

    @cached_property
    def zones(self) -> Mapping[str, tuple[str, ...]]:
        """The model's names for the plant's customers. In another order, a file names its districts otherwise."""
        district, customers, ours = districts(self.network), self.network.customers, districts(self.model.network)
        zones = {**self.model.zones, TOTAL: customers}
        for name in demand_zones(self.model.network).keys() - self.settings.zones.keys() - {TOTAL}:
            # Where a valve of the plant joins two of the model's districts, each keeps its own junctions.
            zones[name] = tuple(
                each for each in customers if (ours[each] == name if each in ours else district[each] == district[name])
            )
        return zones


def plant_site(model: Site, path: Path) -> Site:
    """The model's settings, laid on the plant's network. Raises `InputError` unless the two have the same assets."""
    if path.suffix.lower() == ".toml":
        raise InputError(f"--plant {path}: give the plant's EPANET file (.inp). The site file's settings serve both.")
    ours, theirs = model.network, read_network(path)
    valves = [name for name in model.valves if name not in theirs.links or name in theirs.pumps]
    faults = [f"it has no link {some(valves)}"] * bool(valves)
    if lost := [name for name in ours.junctions if name not in theirs.junctions]:
        faults.append(f"it lacks the {_named('junctions', lost)}")
    for kind in ("tanks", "pumps", "reservoirs"):
        expected, found = getattr(ours, kind), getattr(theirs, kind)
        faults += [f"it lacks the {_named(kind, ids)}"] if (ids := [n for n in expected if n not in found]) else []
        faults += [f"it has the extra {_named(kind, ids)}"] if (ids := [n for n in found if n not in expected]) else []
    faults += [
        f"its tank {name} works from {other.min_m:.2f} to {other.max_m:.2f} m, not {tank.min_m:.2f} to {tank.max_m:.2f}"
        for name, tank in ours.tanks.items()
        if (other := theirs.tanks.get(name))
        if max(abs(other.min_m - tank.min_m), abs(other.max_m - tank.max_m)) > _SAME_M
    ]
    faults += [
        f"its pump {name} lifts from {pump.end} to {pump.start}, which is the other way round, so swap its nodes"
        for name, pump in ours.pumps.items()
        if (twin := theirs.pumps.get(name)) and (twin.start, twin.end) == (pump.end, pump.start)
    ]
    if faults:
        raise InputError(
            f"--plant {path}: {'; '.join(faults[:5])}. Give a file with the ids and the tank limits of {ours.name}."
        )
    return on_network(model, theirs)


def _named(kinds: str, ids: list[str]) -> str:
    return f"{kinds if ids[1:] else kinds[:-1]} {some(ids)}"


def on_network(model: Site, theirs: Network) -> Site:
    """The model's settings, laid on a network with the same assets."""
    ours = model.network
    notices = (*model.notices, *(notice for notice in ours.notices if notice not in theirs.notices))
    return _PlantSite(model.settings, theirs, model.path, notices, model.modified_s, model=model)
