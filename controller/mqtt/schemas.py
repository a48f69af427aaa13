"""The messages' JSON Schemas. `python -m controller.mqtt.schemas docs/schemas` writes them."""

import json
import sys
from pathlib import Path
from typing import Any

from pydantic import TypeAdapter

from controller.mqtt import payloads, retained_payloads

_INCOMING: dict[str, Any] = {
    "reading": payloads.Reading | float,
    "switches": payloads.Switches,
    "state": payloads.LinkState | bool,
    "forecast": payloads.DemandForecast,
    "tariff": payloads.Prices,
    "override": payloads.OverrideOrder,
    "mode": payloads.ModeOrder,
}
_OUTGOING: dict[str, Any] = {
    "poll": payloads.Poll,
    "command": payloads.Command,
    "ack": payloads.Ack,
    "plan": retained_payloads.PlanBulletin,
    "status": retained_payloads.StatusBulletin | retained_payloads.OfflineBulletin,
    "alarm": retained_payloads.AlarmBulletin,
    "heartbeat": payloads.Heartbeat,
}


def schema_files() -> dict[str, str]:
    """Each file's name and text."""
    dialect = {"$schema": "https://json-schema.org/draft/2020-12/schema"}
    return {
        f"{name}.json": json.dumps(dialect | TypeAdapter(model).json_schema(), indent=1) + "\n"
        for name, model in (_INCOMING | _OUTGOING).items()
    }


if __name__ == "__main__":
    for file_name, text in schema_files().items():
        Path(sys.argv[1], file_name).write_text(text, encoding="utf-8")
