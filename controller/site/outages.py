"""What taking tanks out of service means for the customers and pumps that depend on them."""

from collections.abc import Collection

from controller.network.topology import districts
from controller.site.influence import PumpTankInfluence
from controller.site.model import Site


def customers_without_storage(site: Site, isolated: Collection[str]) -> dict[str, tuple[str, ...]]:
    """By isolated tank: the customers below it in a district that has no other tank or reservoir in service."""
    if not isolated:
        return {}
    network, part = site.network, districts(site.network)
    supplied = {part[node] for node in (*network.tanks, *network.reservoirs) if node not in isolated}
    found = {
        tank: tuple(
            name
            for name in network.customers
            if part[name] == part[tank] and network.junctions[name].elevation_m <= network.tanks[tank].elevation_m
        )
        for tank in isolated
        if part[tank] not in supplied
    }
    return {tank: customers for tank, customers in found.items() if customers}


def outage_warning(site: Site, influence: PumpTankInfluence, tank: str, isolated: Collection[str]) -> str | None:
    """`isolated` are all the tanks that would be out of service together."""
    if tank not in customers_without_storage(site, isolated):
        return None
    if not (pumps := [link for link in influence.fillers(tank) if link in site.scheduled and link in site.pumps]):
        return f"tank {tank}'s customers have no other storage, and no scheduled pump can feed them"
    return (
        f"tank {tank}'s customers have no other storage, so {' or '.join(pumps)} has to run without a break to feed "
        "them. Nothing then limits the pressure, so check it; and local level control cannot take over"
    )
