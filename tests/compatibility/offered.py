"""Lists the names that the product offers to programs, by running it.

`python -m tests.compatibility.offered FILE`, in a checkout of a release, writes that release's list.
"""

import json
import re
import sys
import tempfile
from pathlib import Path

from tests.support.daemons import Gateway, daemon_process, fetch, pumphouse, site_file
from tests.support.servers import Mosquitto
from tests.support.waiting import wait_for

ROUTES = ("/", "/healthz", "/readyz", "/metrics", "/api/status", "/api/plan", "/api/override")
IDS = {"Low", "High", "P1", "P2", "Booster"}
OCCASIONAL = ("other_costs", "violations[]", "explain.first")  # what these hold depends on the plan or the moment
QUICK = ("--time-limit", 0.2)


def json_keys(value, path):
    """Every key's path. The items of a list, and the entries for assets, share one."""
    if isinstance(value, list):
        for item in value:
            yield from json_keys(item, f"{path}[]")
    elif isinstance(value, dict) and not path.endswith(OCCASIONAL):
        for key, inner in value.items():
            yield (inner_path := f"{path}.{'<id>' if key in IDS else key}")
            yield from json_keys(inner, inner_path)


def schema_names(schema, path):
    """Properties, titles of objects, allowed values, and what is required."""
    if isinstance(schema, list):
        for each in schema:
            yield from schema_names(each, path)
    elif isinstance(schema, dict):
        yield from (f"{path} allows {value}" for value in schema.get("enum", ()))
        yield from (f"{path} requires {name}" for name in schema.get("required", ()))
        if "properties" in schema:
            yield f"{path} is titled {schema['title']}"
        for key in ("properties", "$defs"):
            for name, inner in schema.get(key, {}).items():
                yield f"{path}.{name}"
                yield from schema_names(inner, f"{path}.{name}")
        for key in ("anyOf", "items", "additionalProperties"):
            yield from schema_names(schema.get(key), path)


def from_the_manual(docs=Path("docs")):
    """Other tests hold these pages to the code."""
    for schema in docs.glob("schemas/*.json"):
        yield from schema_names(json.loads(schema.read_text(encoding="utf-8")), f"schema {schema.stem}")
    for kind, severity in re.findall(r"(?m)^\| `(\w+)(?:\.<\w+>)?` \| (\w+) \|", _page(docs, "runbook.md")):
        yield f"alarm {kind} is {severity}"
    for section in _page(docs, "site-file.md").partition("-->")[2].split("\n## ")[1:]:
        heading = section.partition("\n")[0]
        for table in re.findall(r"`(\[.*?\])`", heading) or [heading]:
            yield f"site {table}"
            yield from (f"site {table} {key}" for key in re.findall(r"(?m)^\| `(\w+)` \|", section))


def _page(docs, name):
    return next(docs.rglob(name)).read_text(encoding="utf-8")


def flags():
    def help_of(*command):
        return pumphouse(*command, "--help", COLUMNS="300", NO_COLOR="1").stdout

    for command in re.findall(r"(?m)^│ ([a-z]+)  ", help_of()):
        lines = re.findall(r"(?m)^│[ *]+((?:-{1,2}[\w-]+[ ,]+)+)", help_of(command))
        yield from (f"flag {command} {flag}" for line in lines for flag in re.findall(r"-[\w-]+", line))


def printed(*arguments):
    done = pumphouse(*arguments, "--json")
    assert done.returncode in (0, 3), done.stderr
    return json.loads(done.stdout)


def offline_keys(folder):
    site = site_file(folder, "mqtt://127.0.0.1:1")
    hours = [f"2030-01-{1 + hour // 24:02}T{hour % 24:02}:00Z,{20 + hour % 24}" for hour in range(14 * 24)]
    (series := folder / "series.csv").write_text("\n".join(["time,value", *hours]))
    for command, *arguments in (
        ("check", site),
        ("plan", site, *QUICK, "--processes", 1),
        ("simulate", site, "--days", 0.1, *QUICK, "--fault", "trip:P1:1h"),
        ("forecast", series, "--timezone", "UTC", "--hours", 2),
        ("tariff", series, "--timezone", "UTC", "--unit", "EUR/MWh"),
        ("study", folder / "peaks.inp", "--formulations", "7a", "--steps", 4, "--time-limit", 2),
        ("demo", "--hours", 0.2, "--port", 0, "--broker-port", 0),
    ):
        yield from json_keys(printed(command, *arguments), f"json {command}")


def live_names(folder):
    with Mosquitto() as mosquitto, Gateway(mosquitto.broker) as gateway:
        site = site_file(folder, mosquitto.url)
        with daemon_process(site):
            gateway.planned()
            yield from json_keys(printed("override", site, "P1", "on", "--operator", "Ana"), "json override")
            gateway.send("pump/P2/state", {"on": False, "available": False})
            gateway.wait("alarm/unavailable.P2")
            wait_for(lambda: "pumphouse_saved" in fetch(site, "/metrics")[1], "the saving")
            yield from json_keys(printed("status", site), "json status")
            yield from json_keys(printed("check", site, "--live", "--seconds", 1)["signals"], "json check.signals")
            yield from (f"route {route}" for route in ROUTES if fetch(site, route)[0] not in (None, 404))
            metrics = fetch(site, "/metrics")[1]
            yield from (f"metric {name} {kind}" for name, kind in re.findall(r"(?m)^# TYPE (\w+) (\w+)", metrics))
            for name, labels in re.findall(r"(?m)^(pumphouse_\w+)\{(.*)\}", metrics):
                yield f"metric {name} by {','.join(re.findall(r'([a-z_]+)=', labels))}"
        yield from json_keys(printed("plant", site, "--hours", 0.01, "--speed", 100), "json plant")
        for topic in ("poll", "plan", "override/ack", "pump/P1/command", "alarm/unavailable.P2"):
            yield from json_keys(gateway.wait(topic).json, f"topic {topic}")
        for what in ("events", "plans", "commands", "orders", "alarms", "readings"):
            yield from json_keys(printed("history", site, what), f"json history {what}")
        yield from json_keys(printed("history", site, "--explain", "P1"), "json history explain")
        yield from json_keys(printed("history", site, "--plan", "last"), "json history plan")


def offered(folder):
    return {*from_the_manual(), *flags(), *offline_keys(folder / "offline"), *live_names(folder / "live")}


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        Path(sys.argv[1]).write_text("".join(f"{name}\n" for name in sorted(offered(Path(scratch)))), encoding="utf-8")
