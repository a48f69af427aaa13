"""What is kept about a site. Each field is a column of the same name."""

import gzip
import json
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any


@dataclass(frozen=True, slots=True)
class ReadingRecord:
    time: datetime
    asset: str
    signal: str  # level, on, available, speed, flow, power or meter_flow
    value: float


@dataclass(frozen=True, slots=True)
class CommandRecord:
    time: datetime
    seq: int
    link: str
    on: bool
    speed: float
    source: str
    plan_id: str | None
    valid_until: datetime
    reason: str
    renewal: bool  # it only extends the lease of the command before


@dataclass(frozen=True)
class OrderRecord:
    """An operator's order, accepted or not. What could not be read is None."""

    time: datetime
    receipt: str  # tells apart orders that share an id
    via: str  # mqtt or web
    accepted: bool
    message: str
    id: str | None = None
    operator: str | None = None
    reason: str | None = None
    action: str | None = None  # on, off, release, or such as "mode auto"
    link: str | None = None
    start: datetime | None = None
    until: datetime | None = None
    speed: float | None = None


@dataclass(frozen=True)
class AlarmRecord:
    time: datetime
    key: str
    active: bool  # raised, or else cleared
    severity: str
    asset: str | None
    message: str


@dataclass(frozen=True)
class PlanRecord:
    time: datetime  # when it was made
    id: str
    start: datetime  # from which the times in its documents count
    network_digest: str
    feasible: bool
    cost: float
    energy_kwh: float
    seconds: float
    trigger: str  # why it was made
    demand_source: str
    # Packed as gzipped JSON, so that a waiting plan takes little memory.
    inputs: bytes = field(repr=False)
    result: bytes = field(repr=False)


@dataclass(frozen=True)
class NetworkRecord:
    digest: str
    name: str
    text: bytes = field(repr=False)  # packed


@dataclass(frozen=True)
class StateRecord:
    """Part of what a daemon must remember. It replaces the last one with its key."""

    key: str
    data: Any  # plain JSON, which the writer must not change afterwards


Timed = ReadingRecord | CommandRecord | OrderRecord | AlarmRecord | PlanRecord
Record = Timed | NetworkRecord | StateRecord


def pack(value: Any) -> bytes:
    return gzip.compress(json.dumps(value, separators=(",", ":")).encode(), compresslevel=5, mtime=0)


def unpack(packed: bytes) -> Any:
    return json.loads(gzip.decompress(packed))
