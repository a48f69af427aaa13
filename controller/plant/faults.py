"""What can be made to go wrong in the plant."""

import math
import random
from collections.abc import Collection
from dataclasses import dataclass

from controller.errors import InputError
from controller.network.conditions import DAY_S, file_demand_lps
from controller.site.model import Site
from controller.site.values import parse_duration, suggestion

SENSOR_KINDS = ("dropout", "freeze", "spike", "drift")
LINK_KINDS = ("trip", "ignore", "stick")
KINDS = (*SENSOR_KINDS, *LINK_KINDS, "burst")
FORM = "KIND:ID[:FROM[:FOR[:SIZE]]]"
FOR_EVER_S = 10**10

_UNITS = {"spike": "m", "drift": "m an hour", "burst": "L/s"}
_SPIKE, _DRIFT = 0.5, 0.02  # of the tank's range; the drift in each hour
_BURST = 0.25  # of the network's mean demand
_LARGEST_SIZE = 1e5


@dataclass(frozen=True)
class Fault:
    """Times are seconds from the plant's start."""

    kind: str
    asset: str
    from_s: int = 0
    until_s: int = FOR_EVER_S
    size: float = 0.0

    def holds(self, time_s: float) -> bool:
        return self.from_s <= time_s < self.until_s

    def __str__(self) -> str:
        """As `parse_fault` takes it."""
        length = _minutes(self.until_s - self.from_s) if self.until_s < FOR_EVER_S else ""
        size = f"{self.size:g}" if self.kind in _UNITS else ""
        return f"{self.kind}:{self.asset}:{_minutes(self.from_s)}:{length}:{size}".rstrip(":")


def _minutes(seconds: int) -> str:
    return f"{seconds / 60:.10g}m"


def _assets(site: Site, kind: str) -> tuple[str, Collection[str]]:
    if kind in SENSOR_KINDS:
        return "tank", site.tanks
    return ("pump or scheduled valve", site.links) if kind in LINK_KINDS else ("junction", site.network.junctions)


def _usual_size(site: Site, kind: str, asset: str) -> float:
    network = site.network
    if kind == "burst":
        return _BURST * float(file_demand_lps(network, network.customers, None, DAY_S).means([0, DAY_S])[0])
    return network.tanks[asset].range_m * (_SPIKE if kind == "spike" else _DRIFT) if kind in _UNITS else 0.0


def parse_fault(text: str, site: Site) -> Fault:
    def refusal(words: str) -> InputError:
        return InputError(f"--fault {text[:100]}: {words}")

    kind, _, rest = text.strip().partition(":")
    if (kind := kind.lower()) not in KINDS:
        raise refusal(f"write {FORM}, such as trip:P1:6h:2h. There is no such kind. {suggestion(kind, KINDS)}")
    what, assets = _assets(site, kind)
    # An id may hold a colon itself.
    asset = max((name for name in assets if f"{rest}:".startswith(f"{name}:")), key=len, default=None)
    if asset is None:
        raise refusal(f"{site.network.name} has no such {what}. {suggestion(rest.partition(':')[0], assets)}")
    start, length, size, *extra = [*rest[len(asset) + 1 :].split(":"), "", ""]
    if any(extra) or (size and kind not in _UNITS):
        raise refusal(f"write {FORM}. Only {', '.join(_UNITS)} take a size.")
    try:
        from_s = 0 if start in ("", "0") else round(parse_duration(start).total_seconds())
        for_s = round(parse_duration(length).total_seconds()) if length else 60 if kind == "spike" else FOR_EVER_S
    except ValueError as error:
        raise refusal(f"FROM and FOR count from the plant's start: {error}.") from None
    if for_s <= 0:
        raise refusal("it would last no time. Give FOR as a second or more, or leave it out.")
    try:
        amount = float(size) if size else _usual_size(site, kind, asset)
    except ValueError:
        amount = math.nan
    if not (0 if kind == "burst" else -_LARGEST_SIZE) <= amount <= _LARGEST_SIZE:
        raise refusal(f"give the size as a number of {_UNITS[kind]}{', from 0 up' * (kind == 'burst')}.")
    return Fault(kind, asset, from_s, min(from_s + for_s, FOR_EVER_S), amount)


def random_faults(site: Site, count: int, seed: int, span_s: int) -> tuple[Fault, ...]:
    """Of any kind. Each begins in the first three quarters of the span, and lasts from half an hour to twelve."""
    chance, faults = random.Random(seed), []
    choices = {kind: assets for kind in KINDS if (assets := list(_assets(site, kind)[1]))}
    for _ in range(count if choices else 0):
        kind = chance.choice(list(choices))
        asset, from_s = chance.choice(choices[kind]), 60 * chance.randrange(span_s * 3 // 4 // 60 + 1)
        for_s = 60 * (chance.randint(1, 10) if kind == "spike" else chance.randint(30, 720))
        size = (
            _usual_size(site, kind, asset) * chance.uniform(0.5, 2) * (1 if kind == "burst" else chance.choice((-1, 1)))
        )
        faults.append(Fault(kind, asset, from_s, from_s + for_s, float(f"{size:.3g}")))
    return tuple(sorted(faults, key=lambda fault: fault.from_s))
