"""The messages' JSON Schemas. `python -m controller.service.schemas docs/schemas` writes them."""

import json
import sys
from pathlib import Path
from typing import Any

from pydantic import TypeAdapter

from controller.service import bulletins, messages

_INCOMING: dict[str, Any] = {
    "reading": messages.Reading | float,
    "switches": messages.Switches,
    "state": messages.LinkState | bool,
    "forecast": messages.DemandForecast,
    "tariff": messages.Prices,
    "override": messages.OverrideOrder,
    "mode": messages.ModeOrder,
}
_OUTGOING: dict[str, Any] = {
    "poll": messages.Poll,
    "command": messages.Command,
    "ack": messages.Ack,
    "plan": bulletins.PlanBulletin,
    "status": bulletins.StatusBulletin | bulletins.OfflineBulletin,
    "alarm": bulletins.AlarmBulletin,
    "heartbeat": messages.Heartbeat,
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
