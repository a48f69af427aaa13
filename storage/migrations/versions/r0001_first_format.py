"""The first format."""

from typing import Any

from alembic import op
from sqlalchemy import JSON, BigInteger, Boolean, Column, DateTime, Double, LargeBinary, PrimaryKeyConstraint, Text

revision = "0001"
down_revision = None

_TIME = DateTime(timezone=True)


def _create(name: str, key: dict[str, Any], required: dict[str, Any], **optional: Any) -> None:
    op.create_table(
        name,
        *(Column(column, kind, nullable=False) for column, kind in {"site": Text, **key, **required}.items()),
        *(Column(column, kind) for column, kind in optional.items()),
        PrimaryKeyConstraint("site", *key),
    )


def upgrade() -> None:
    _create("seats", {}, {"term": BigInteger, "beat": BigInteger}, holder=Text)
    _create("states", {"key": Text}, {"data": JSON})
    _create("networks", {"digest": Text}, {"name": Text, "text": LargeBinary})
    _create("readings", {"time": _TIME, "asset": Text, "signal": Text}, {"value": Double})
    _create(
        "commands",
        {"time": _TIME, "seq": BigInteger},
        {
            "link": Text,
            "on": Boolean,
            "speed": Double,
            "source": Text,
            "valid_until": _TIME,
            "reason": Text,
            "renewal": Boolean,
        },
        plan_id=Text,
    )
    op.create_index("commands_by_renewal", "commands", ["site", "renewal", "time"])
    _create(
        "orders",
        {"time": _TIME, "receipt": Text},
        {"via": Text, "accepted": Boolean, "message": Text},
        id=Text,
        operator=Text,
        reason=Text,
        action=Text,
        link=Text,
        start=_TIME,
        until=_TIME,
        speed=Double,
    )
    _create("alarms", {"time": _TIME, "key": Text, "active": Boolean}, {"severity": Text, "message": Text}, asset=Text)
    _create(
        "plans",
        {"time": _TIME, "id": Text},
        {
            "start": _TIME,
            "network_digest": Text,
            "feasible": Boolean,
            "cost": Double,
            "energy_kwh": Double,
            "seconds": Double,
            "trigger": Text,
            "demand_source": Text,
            "inputs": LargeBinary,
            "result": LargeBinary,
        },
    )
    op.create_index("plans_by_id", "plans", ["site", "id"])
