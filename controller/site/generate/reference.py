"""Writes the site file's reference page from the settings: `python -m controller.site.generate.reference`."""

from collections.abc import Iterator
from inspect import cleandoc
from pathlib import Path

from controller.site.settings.introspection import Key, keys_of, tables
from controller.site.settings.root import SiteSettings
from controller.site.settings.time_windows import TimeWindow
from controller.site.settings.types import SettingsTable

PAGE = Path("docs/reference/site-file.md")
MARK = "<!-- What follows is written by `python -m controller.site.generate.reference`. -->\n"


def reference() -> str:
    headers: dict[type[SettingsTable], list[str]] = {}
    for header, key, table in tables():
        headers.setdefault(table, []).append(f"`[[{header}]]`" if key.shape == "repeated" else f"`[{header}]`")
    lines = ["", "## Top level", *_rows(list(keys_of(SiteSettings).values()))]
    for table, names in headers.items():
        lines += ["", f"## {', '.join(names)}", "", cleandoc(table.__doc__ or "")]
        keys = list(keys_of(table).values())
        bases: list[type[SettingsTable]] = [*headers, TimeWindow]
        if parent := next((base for base in bases if base is not table and issubclass(table, base)), None):
            lines[-1] += f" It takes the keys of {headers[parent][0] if parent in headers else 'a [window](#windows)'}."
            keys = [key for key in keys if key.name not in keys_of(parent)]
        lines += _rows(keys)
    lines += ["", "## Windows", "", cleandoc(TimeWindow.__doc__ or ""), *_rows(list(keys_of(TimeWindow).values()))]
    return "\n".join(lines) + "\n"


def _rows(keys: list[Key]) -> Iterator[str]:
    if plain := [key for key in keys if not key.table]:
        yield from ("", "| Key | Default | Meaning |", "|---|---|---|")
    for key in plain:
        default = "required" if key.field.is_required() else f"`{key.default}`" if key.default else ""
        example = f" For example, `{key.example}`." if key.example else ""
        yield f"| `{key.name}` | {default} | {key.field.description}{example} |"


def updated(page: str) -> str:
    return page.partition(MARK)[0] + MARK + reference()


if __name__ == "__main__":
    PAGE.write_text(updated(PAGE.read_text(encoding="utf-8")), encoding="utf-8")
