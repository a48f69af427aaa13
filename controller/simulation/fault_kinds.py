"""The kinds of fault: the assets that each can affect, and the sizes that it takes."""

import random
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Literal

from controller.network.conditions import DAY_S, file_demand_lps
from controller.site.model import Site

EVERY_ASSET = "all"
_LARGEST = 1e5
_WRONG_UNITS = (3.6, 15.85, 60, 86.4, 1000)  # L/s as m³/h, US gallons a minute, L/min, m³/d and mL/s


@dataclass(frozen=True)
class FaultSize:
    """What the SIZE of a fault may be."""

    words: str  # they follow "give the size as"
    usual: Callable[[Site, str], float]  # for this asset
    drawn: Callable[[random.Random, float], float]  # at random, given the usual size
    least: float = -_LARGEST
    most: float = _LARGEST
    is_whole: bool = False

    def allows(self, size: float) -> bool:
        return self.least <= size <= self.most and (size.is_integer() or not self.is_whole)


@dataclass(frozen=True)
class FaultKind:
    asset: Literal["tank", "pump", "pump or scheduled valve", "junction", "zone", "tank, pump or scheduled valve"]
    size: FaultSize | None = None

    def assets(self, site: Site) -> Collection[str]:
        assets: dict[str, Collection[str]] = {
            "tank": site.tanks,
            "pump": site.pumps,
            "pump or scheduled valve": site.links,
            "junction": site.network.junctions,
            "zone": [zone for zone, junctions in site.zones.items() if junctions],
            "tank, pump or scheduled valve": [EVERY_ASSET, *site.tanks, *site.links],
        }
        return assets[self.asset]


def _always(size: float) -> Callable[[Site, str], float]:
    return lambda *_: size


def _of_range(share: float) -> Callable[[Site, str], float]:
    return lambda site, tank: share * site.network.tanks[tank].range_m


def _quarter_of_demand(site: Site, _: str) -> float:
    return 0.25 * float(file_demand_lps(site.network, site.network.customers, None, DAY_S).means([0, DAY_S])[0])


def _near(rng: random.Random, usual: float) -> float:
    return usual * rng.uniform(0.5, 2)


def _either_way(rng: random.Random, usual: float) -> float:
    return _near(rng, usual) * rng.choice((-1, 1))


def _wrong_unit(rng: random.Random, _: float) -> float:
    factor = rng.choice(_WRONG_UNITS)
    return rng.choice((factor, 1 / factor))


def _zero_or_wrong_unit(rng: random.Random, usual: float) -> float:
    return _wrong_unit(rng, usual) if rng.randrange(3) else 0.0


def _state(usual: float) -> FaultSize:
    return FaultSize("1 for stuck on, or 0 for stuck off", _always(usual), lambda rng, _: rng.randrange(2), 0, 1, True)


_MINUTES = FaultSize("a number of minutes, from 1 up", _always(10), _near, 1)
_READING = FaultSize("a factor on the reading, such as 0 or 1000", _always(1000), _zero_or_wrong_unit)

KINDS: Mapping[str, FaultKind] = {
    "dropout": FaultKind("tank"),
    "freeze": FaultKind("tank"),
    "flicker": FaultKind(
        "tank", FaultSize("a number of m, from 0 up", _always(0.001), lambda c, _: 10 ** c.uniform(-3, -2), 0)
    ),
    "spike": FaultKind("tank", FaultSize("a number of m", _of_range(0.5), _either_way)),
    "step": FaultKind("tank", FaultSize("a number of m", _of_range(0.1), _either_way)),
    "drift": FaultKind("tank", FaultSize("a number of m an hour", _of_range(0.02), _either_way)),
    "full": FaultKind("tank"),
    "zero": FaultKind("tank"),
    "low_switch": FaultKind("tank", _state(1)),
    "high_switch": FaultKind("tank", _state(1)),
    "trip": FaultKind("pump or scheduled valve"),
    "stale_trip": FaultKind("pump or scheduled valve", _MINUTES),
    "power_cut": FaultKind("pump"),
    "ignore": FaultKind("pump or scheduled valve"),
    "stick": FaultKind("pump or scheduled valve"),
    "hand": FaultKind("pump or scheduled valve"),
    "no_flow": FaultKind("pump", FaultSize("a share of its usual power, from 0 to 1", _always(0.4), _near, 0, 1)),
    "contact": FaultKind("pump or scheduled valve", _state(0)),
    "silent": FaultKind("pump or scheduled valve"),
    "flow_reading": FaultKind("pump", _READING),
    "power_reading": FaultKind("pump", _READING),
    "slow_poll": FaultKind("tank, pump or scheduled valve", _MINUTES),
    "forecast": FaultKind("zone", FaultSize("a factor on the demand, from 0 up", _always(3.6), _wrong_unit, 0)),
    "isolate": FaultKind("tank"),
    "burst": FaultKind("junction", FaultSize("a number of L/s, from 0 up", _quarter_of_demand, _near, 0)),
}
