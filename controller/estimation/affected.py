"""The zones, stations and tanks whose estimates depend on one tank's level."""

from dataclasses import dataclass

from controller.estimation.zones import ZoneMap


@dataclass(frozen=True)
class Affected:
    """Indices, in the layout's order."""

    zones: list[int]
    stations: list[int]
    tanks: list[int]


def affected_by(zone_map: ZoneMap, tank: str) -> Affected:
    """The tank's district, those without storage that pumps join to it, and the stations at the edge of any of them."""
    network, district = zone_map.network, zone_map.districts
    with_storage = {district[node] for node in (*network.tanks, *network.reservoirs)}
    sides = [{district[p.start], district[p.end]} for p in (network.pumps[pumps[0]] for pumps in zone_map.stations)]
    reached = {district[tank]}
    while more := {name for pair in sides if pair & reached for name in pair} - with_storage - reached:
        reached |= more
    return Affected(
        zones=[index for index, junctions in enumerate(zone_map.zones.values()) if district[junctions[0]] in reached],
        stations=[index for index, pair in enumerate(sides) if pair & reached],
        tanks=[index for index, name in enumerate(network.tanks) if district[name] in reached],
    )
