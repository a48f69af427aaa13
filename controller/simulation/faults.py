"""Faults of the simulated plant: parsing them, and drawing them at random."""

import math
import random
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

from controller.errors import InputError
from controller.network.topology import stations
from controller.simulation.fault_kinds import KINDS
from controller.site.model import Site
from controller.site.settings.types import parse_duration
from controller.text import suggestion

FORM = "KIND:ID[:FROM[:FOR[:SIZE]]]"
FOR_EVER_S = 10**10


@dataclass(frozen=True)
class Fault:
    """One fault on one asset. Times are seconds from the plant's start."""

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
        size = f"{self.size:g}" if KINDS[self.kind].size else ""
        return f"{self.kind}:{self.asset}:{_minutes(self.from_s)}:{length}:{size}".rstrip(":")


def _minutes(seconds: int) -> str:
    return f"{seconds / 60:.10g}m"


def parse_fault(text: str, site: Site) -> Fault:
    def refusal(words: str) -> InputError:
        return InputError(f"--fault {text[:100]}: {words}")

    kind, _, rest = text.strip().partition(":")
    if (kind := kind.lower()) not in KINDS:
        raise refusal(f"write {FORM}, such as trip:P1:6h:2h. There is no such kind. {suggestion(kind, KINDS)}")
    what, assets, sizes = KINDS[kind].asset, KINDS[kind].assets(site), KINDS[kind].size
    # An id may hold a colon itself.
    asset = max((name for name in assets if f"{rest}:".startswith(f"{name}:")), key=len, default=None)
    if asset is None:
        raise refusal(f"{site.network.name} has no such {what}. {suggestion(rest.partition(':')[0], assets)}")
    start, length, size, *extra = [*rest[len(asset) + 1 :].split(":"), "", ""]
    if any(extra) or (size and not sizes):
        raise refusal(f"write {FORM}. Only {', '.join(name for name in KINDS if KINDS[name].size)} take a size.")
    try:
        from_s = 0 if start in ("", "0") else round(parse_duration(start).total_seconds())
        for_s = round(parse_duration(length).total_seconds()) if length else 60 if kind == "spike" else FOR_EVER_S
    except ValueError as error:
        raise refusal(f"FROM and FOR count from the plant's start: {error}.") from None
    if for_s <= 0:
        raise refusal("it would last no time. Give FOR as a second or more, or leave it out.")
    try:
        amount = float(size) if size else sizes.usual(site, asset) if sizes else 0.0
    except ValueError:
        amount = math.nan
    if sizes and not sizes.allows(float(amount)):
        raise refusal(f"give the size as {sizes.words}.")
    return Fault(kind, asset, from_s, min(from_s + for_s, FOR_EVER_S), amount)


def random_faults(site: Site, count: int, seed: int, span_s: int) -> tuple[Fault, ...]:
    """Of any kind. Each begins in the first three quarters of the span, and lasts from half an hour to twelve."""
    rng, faults = random.Random(seed), []
    choices = {kind: assets for kind in KINDS if (assets := list(KINDS[kind].assets(site)))}
    for _ in range(count if choices else 0):
        kind = rng.choice(list(choices))
        asset, from_s = rng.choice(choices[kind]), 60 * rng.randrange(span_s * 3 // 4 // 60 + 1)
        for_s = 60 * (rng.randint(1, 10) if kind == "spike" else rng.randint(30, 720))
        size = sizes.drawn(rng, sizes.usual(site, asset)) if (sizes := KINDS[kind].size) else 0.0
        faults.append(Fault(kind, asset, from_s, from_s + for_s, float(f"{size:.3g}")))
    return tuple(sorted(faults, key=lambda fault: fault.from_s))


def simple_faults(site: Site, faults: Iterable[Fault]) -> Iterator[Fault]:
    """The faults, with each power cut and stale trip given as the trips and the silence that make it up."""
    for fault in faults:
        if fault.kind == "power_cut":
            station = next(pumps for pumps in stations(site.network) if fault.asset in pumps)
            yield from (replace(fault, kind="trip", asset=pump) for pump in station)
        elif fault.kind == "stale_trip":
            reset_s = min(fault.from_s + round(60 * fault.size), fault.until_s)
            yield Fault("trip", fault.asset, fault.from_s, reset_s)
            yield Fault("silent", fault.asset, reset_s, fault.until_s)
        else:
            yield fault
