"""The flags with which `plant`, `simulate` and `demo` make the plant differ from its model."""

import math
from datetime import timedelta
from typing import Annotated, Any

import typer

from controller.errors import InputError
from controller.simulation.disturbances import Reality
from controller.simulation.fault_kinds import KINDS
from controller.simulation.faults import FORM, parse_fault, random_faults
from controller.site.model import Site
from controller.site.settings.types import parse_duration

_LONGEST_HOURS = 10**6


def _option(*names: str, **options: Any) -> Any:
    return typer.Option(*names, rich_help_panel="The plant", **options)


DemandNoise = Annotated[
    float, _option(metavar="FRACTION", help="How far demand strays from its patterns, for hours at a time.")
]
SensorNoise = Annotated[
    float, _option(metavar="FRACTION", help="Noise on levels, as a share of the tank's range, and on flows and power.")
]
PumpWear = Annotated[float, _option(metavar="FRACTION", help="How much less than their curves the pumps deliver.")]
Seed = Annotated[int, _option(min=0, help="Of the noise and the random faults.")]
Faults = Annotated[
    list[str] | None,
    _option("--fault", metavar=FORM, help=f"Such as trip:P1:6h:2h; may be repeated. The kinds: {', '.join(KINDS)}."),
]
RandomFaults = Annotated[int, _option("--random-faults", min=0, max=1000, help="Add this many faults, by the seed.")]
Interlocks = Annotated[
    bool, _option(help="The PLCs' dry-run protection, high-high stop and low-low start, which outrank a lease.")
]
Switches = Annotated[bool, _option(help="Whether the tanks' float switches are reported.")]
Hours = Annotated[float | None, typer.Option(help="Stop after this much of the site's time.", show_default="never")]


def fraction(flag: str, value: float, most: float) -> float:
    if not 0 <= value <= most:
        raise InputError(f"{flag} {value:g}: give a fraction from 0 to {most:g}, such as 0.05 for 5%.")
    return value


def duration(flag: str, text: str) -> timedelta:
    try:
        return parse_duration(text)
    except ValueError as error:
        raise InputError(f"{flag} {text}: {error}.") from None


def span_s(hours: float | None) -> int:
    if hours is not None and not 1 / 3600 <= hours <= _LONGEST_HOURS:
        raise InputError(f"--hours {hours:g}: give a number of hours above 0, or leave it out to run until stopped.")
    return math.ceil(3600 * (hours or _LONGEST_HOURS))


def reality(
    site: Site,
    demand_noise: float,
    sensor_noise: float,
    pump_wear: float,
    seed: int,
    faults: list[str] | None,
    random_count: int = 0,
    random_within_s: int = 0,
    interlocks: bool = True,
    switches: bool = True,
) -> Reality:
    return Reality(
        demand_noise=fraction("--demand-noise", demand_noise, 1),
        sensor_noise=fraction("--sensor-noise", sensor_noise, 0.5),
        pump_wear=fraction("--pump-wear", pump_wear, 0.9),
        seed=seed,
        faults=(
            *(parse_fault(text, site) for text in faults or ()),
            *random_faults(site, random_count, seed, random_within_s),
        ),
        interlocks=interlocks,
        reports_switches=switches,
    )
