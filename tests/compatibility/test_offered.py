"""Every name that a release offered to programs is still there."""

from pathlib import Path

from tests.compatibility.offered import flags, from_the_manual, live_names, offline_keys

HERE = Path(__file__).parent
RELEASED = {name for path in HERE.glob("offered_*.txt") for name in path.read_text(encoding="utf-8").splitlines()}
INCOMING = ("reading", "state", "forecast", "tariff", "override", "mode")
OFFLINE = tuple(f"json {command}" for command in ("check", "plan", "simulate", "forecast", "tariff", "study", "demo"))


def is_demanded_of_senders(name):
    return name.startswith(tuple(f"schema {schema}" for schema in INCOMING)) and " requires " in name


def is_offline(name):
    return name.startswith(OFFLINE) and not name.startswith(("json check.signals", "json plant"))


def assert_kept(released, offered):
    assert released and sorted(released - set(offered)) == []


def test_alarms_site_keys_and_schemas():
    offered = set(from_the_manual(HERE.parents[1] / "docs"))
    released = {name for name in RELEASED if name.startswith(("alarm", "site", "schema"))}
    assert_kept({name for name in released if not is_demanded_of_senders(name)}, offered)
    assert set(filter(is_demanded_of_senders, offered)) <= released


def test_commands_and_flags():
    assert_kept({name for name in RELEASED if name.startswith("flag")}, flags())


def test_json_keys_of_the_offline_commands(tmp_path):
    assert_kept(set(filter(is_offline, RELEASED)), offline_keys(tmp_path))


def test_routes_metrics_topics_and_json_keys_of_a_running_daemon(tmp_path):
    live = {name for name in RELEASED if name.startswith(("json", "route", "metric", "topic")) and not is_offline(name)}
    assert_kept(live, live_names(tmp_path))
