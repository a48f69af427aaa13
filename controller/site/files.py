"""The files that a site file points to, read again whenever they change."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime

from controller.site.model import Site

PriceRow = tuple[float, float, float]  # from and until, in POSIX seconds, and the price of a kWh


@dataclass(frozen=True)
class SiteData:
    prices: Mapping[str, tuple[PriceRow, ...]] = field(default_factory=dict)  # by power meter, oldest first
    weather: Mapping[str, tuple[tuple[datetime, float], ...]] = field(default_factory=dict)
    faults: tuple[str, ...] = ()  # of files that could not be read; what they held before is kept


class SiteFiles:
    def __init__(self, site: Site) -> None:
        self._site = site
        self.data = SiteData()

    def changed(self) -> SiteData | None:
        return None
