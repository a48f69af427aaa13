"""Public holidays."""

from collections.abc import Container
from dataclasses import dataclass
from datetime import date
from functools import cache
from importlib.resources import files


@cache
def public_holidays(place: str) -> Container[date]:
    """For a country's code, with a region's after a hyphen. Raises `ValueError` for one that is not known."""
    import holidays  # slow to import, and most sites name no country

    country, _, region = place.strip().upper().partition("-")
    try:
        return holidays.country_holidays(country, subdiv=region or None)
    except (NotImplementedError, TypeError):
        raise ValueError('give the ISO code of a country, such as "IT", or of its region, such as "GB-ENG"') from None


def country_of(timezone: str) -> str | None:
    for line in files("tzdata").joinpath("zoneinfo", "zone.tab").read_text(encoding="utf-8").splitlines():
        if (fields := line.split("\t"))[2:3] == [timezone]:
            return fields[0]
    return None


@dataclass(frozen=True)
class Holidays:
    country: str | None
    further: frozenset[date]

    def __contains__(self, day: object) -> bool:
        return day in self.further or (self.country is not None and day in public_holidays(self.country))
