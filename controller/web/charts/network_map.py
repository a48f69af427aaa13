"""The network's map, in a box whose longer side is `SIDE`, with y downwards."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass

from controller.network.model import Network

SIDE = 1000
Place = tuple[float, float]


@dataclass(frozen=True)
class Mark:
    kind: str  # tank, reservoir or pump
    id: str
    x: int
    y: int


@dataclass(frozen=True)
class NetworkMap:
    """The positions of the network's nodes and links."""

    width: int
    height: int
    pipes: str  # an SVG path
    marks: tuple[Mark, ...]
    schematic: bool  # the file has no coordinates, so nodes are placed by their distance from a source


def network_map(network: Network) -> NetworkMap:
    schematic = len(set(network.coordinates.values())) < 2
    places = _fitted(_by_distance(network) if schematic else network.coordinates)
    ends = {
        name: (*places[link.start], *places[link.end])
        for name, link in network.links.items()
        if link.start in places and link.end in places
    }
    nodes = dict.fromkeys(network.reservoirs, "reservoir") | dict.fromkeys(network.tanks, "tank")
    marks = [Mark(kind, name, *places[name]) for name, kind in nodes.items() if name in places]
    marks += [
        Mark("pump", name, (x1 + x2) // 2, (y1 + y2) // 2)
        for name, (x1, y1, x2, y2) in ends.items()
        if name in network.pumps
    ]
    return NetworkMap(
        width=max(x for x, _ in places.values()),
        height=max(y for _, y in places.values()),
        pipes="".join(dict.fromkeys(f"M{x1} {y1}L{x2} {y2}" for x1, y1, x2, y2 in ends.values())),
        marks=tuple(marks),
        schematic=schematic,
    )


def _fitted(places: Mapping[str, Place]) -> dict[str, tuple[int, int]]:
    xs, ys = zip(*places.values(), strict=True)
    left, top = min(xs), max(ys)
    scale = SIDE / (max(max(xs) - left, top - min(ys)) or 1)
    return {name: (round((x - left) * scale), round((top - y) * scale)) for name, (x, y) in places.items()}


def _by_distance(network: Network) -> dict[str, Place]:
    neighbours = defaultdict(list)
    for link in network.links.values():
        neighbours[link.start].append(link.end)
        neighbours[link.end].append(link.start)
    columns = [list(network.reservoirs or network.tanks)]
    reached = set(columns[0])
    while column := list(dict.fromkeys(far for near in columns[-1] for far in neighbours[near] if far not in reached)):
        reached.update(column)
        columns.append(column)
    return {
        name: (x / len(columns), 0.6 * (row + 0.5) / len(column))
        for x, column in enumerate(columns)
        for row, name in enumerate(column)
    }
