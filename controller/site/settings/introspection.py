"""Walks the settings' definitions, for messages, the reference page and the file that `init` writes."""

import json
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date
from typing import Literal, get_args, get_origin

from pydantic.fields import FieldInfo

from controller.site.settings.root import SiteSettings
from controller.site.settings.types import SettingsTable
from controller.site.toml_positions import Place, quoted_key


def toml_value(value: object) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{quoted_key(key)} = {toml_value(inner)}" for key, inner in value.items()) + " }"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(toml_value, value)) + "]"
    if isinstance(value, str) and '"' in value and "'" not in value and value.isprintable():
        return f"'{value}'"
    return value.isoformat() if isinstance(value, date) else json.dumps(value, ensure_ascii=False)


@dataclass(frozen=True)
class Key:
    name: str
    field: FieldInfo

    @property
    def table(self) -> type[SettingsTable] | None:
        """The table that the key holds one or more of, if any."""
        kinds = (self.field.annotation, *get_args(self.field.annotation))
        return next((kind for kind in kinds if get_origin(kind) is None and _is_table(kind)), None)

    @property
    def shape(self) -> Literal["one", "by_name", "repeated"]:
        origin = get_origin(self.field.annotation)
        return "by_name" if origin is dict else "repeated" if origin is tuple else "one"

    @property
    def default(self) -> str | None:
        unset = self.field.is_required() or self.field.default in (None, "", [], {})
        return None if unset else toml_value(self.field.default)

    @property
    def example(self) -> str | None:
        return toml_value(self.field.examples[0]) if self.field.examples else None

    def line(self) -> str:
        return f"{self.name} = {self.default or self.example}"


def _is_table(kind: object) -> bool:
    return isinstance(kind, type) and issubclass(kind, SettingsTable)


def keys_of(table: type[SettingsTable]) -> dict[str, Key]:
    return {field.alias or name: Key(field.alias or name, field) for name, field in table.model_fields.items()}


def keys_at(place: Place) -> dict[str, Key]:
    """The keys of the table at this place in a file."""
    table: type[SettingsTable] = SiteSettings
    parts = iter(place)
    for part in parts:
        key = keys_of(table)[str(part)]
        table = key.table or table
        if key.shape != "one":
            next(parts, None)
    return keys_of(table)


def tables(
    table: type[SettingsTable] = SiteSettings, header: str = ""
) -> Iterator[tuple[str, Key, type[SettingsTable]]]:
    """Every table with its header, such as `tank.<id>.level`, and the key that holds it."""
    for key in keys_of(table).values():
        if key.table:
            label = ".<name>" if key.name.endswith("meter") else ".<id>"
            inner = f"{header}.{key.name}".removeprefix(".") + (label if key.shape == "by_name" else "")
            yield inner, key, key.table
            yield from tables(key.table, inner)


def all_keys() -> list[tuple[str, str]]:
    """Each key, after the header of its table."""
    every: list[tuple[str, type[SettingsTable]]] = [
        ("", SiteSettings),
        *((header, table) for header, _, table in tables()),
    ]
    return [(header, name) for header, table in every for name in keys_of(table)]
