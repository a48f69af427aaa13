"""Two daemons for one site on one PostgreSQL. Each sends its commands with a label, to show who is in command."""

import itertools
import signal
from contextlib import ExitStack
from types import SimpleNamespace

import pytest

from storage.records import OrderRecord
from tests.support.daemons import Gateway, daemon_process, fetch, site_file, stored
from tests.support.relay import Relay
from tests.support.servers import Mosquitto, Postgres
from tests.support.waiting import wait_for

LABELLED = """
[pump.P1.command]
topic = "pumphouse/peaks/pump/P1/command"
payload = '{"by": "NAME", "source": "$source", "seq": $seq, "time": "$time", "valid_until": "$valid_until"}'
"""


class Pair:
    def __init__(self, stack, folder):
        self.stack = stack
        self.postgres, self.mosquitto = stack.enter_context(Postgres()), stack.enter_context(Mosquitto())
        self.gateway = stack.enter_context(Gateway(self.mosquitto.broker))
        url = self.postgres.new_database()
        self.members = {name: self._member(folder / name, url) for name in "ab"}
        self._names = (f"o{number}" for number in itertools.count())
        self.active, self.standby = self.members.values()
        self.start(self.active)
        self.gateway.planned()
        self.start(self.standby)

    def _member(self, folder, url):
        database, broker = (self.stack.enter_context(Relay(server.port)) for server in (self.postgres, self.mosquitto))
        storage = f'url = "{url.replace(str(self.postgres.port), str(database.port))}"'
        labelled = LABELLED.replace("NAME", folder.name)
        path = site_file(folder, f"mqtt://127.0.0.1:{broker.port}", storage=storage, rest=labelled)
        return SimpleNamespace(name=folder.name, path=path, database=database, broker=broker)

    def start(self, member):
        before = self.count(member, "heartbeat connection to")
        member.process = self.stack.enter_context(daemon_process(member.path))
        wait_for(lambda: self.count(member, "heartbeat connection to") > before, "the daemon to start")

    def count(self, member, words):
        log = member.path.with_name("log")
        return log.read_text().count(words) if log.exists() else 0

    def fail_over(self, fault):
        """The standby must come to command, with the last acknowledged override in force."""
        gateway, name = self.gateway, next(self._names)
        assert gateway.answer(name)["accepted"]
        mark = gateway.mark()
        fault(self.active)
        first = gateway.wait("pump/P1/command", mark, by=self.standby.name)
        assert first.json["source"] == "override"
        gateway.wait_status(
            lambda status: name in [each["id"] for each in status["overrides"]], gateway.heard.index(first)
        )
        self.active, self.standby = self.standby, self.active

    def commanders(self):
        return [
            name for name, _ in itertools.groupby(heard.json["by"] for heard in self.gateway.all("pump/P1/command"))
        ]

    def assert_sound(self, commanders):
        assert "".join(self.commanders()) == commanders
        self.gateway.assert_commands_are_in_order()
        self.gateway.assert_no_lease_lapsed()


@pytest.fixture
def pair(tmp_path):
    with ExitStack() as stack:
        yield Pair(stack, tmp_path)


def test_the_standby_takes_over_from_one_that_is_stopped_killed_hung_or_cut_off(pair):
    wait_for(lambda: fetch(pair.standby.path, "/readyz")[0] == 200, "the standby to be ready")
    assert [fetch(each.path, "/readyz?active")[0] for each in (pair.active, pair.standby)] == [200, 503]
    pair.fail_over(lambda active: active.process.terminate())
    assert pair.standby.process.wait(60) == 0
    pair.start(pair.standby)

    pair.fail_over(lambda active: active.process.kill())
    pair.start(pair.standby)

    pair.fail_over(lambda active: active.process.send_signal(signal.SIGSTOP))
    pair.gateway.answer("while it slept", "P2")
    pair.standby.process.send_signal(signal.SIGCONT)
    wait_for(lambda: pair.count(pair.standby, "Standing by"), "the woken daemon to stand by")

    pair.fail_over(lambda active: setattr(active.broker, "cut", True))
    pair.standby.broker.cut = False
    wait_for(lambda: pair.count(pair.standby, "Standing by"), "the daemon that was cut off to stand by")
    pair.assert_sound("ababa")
    assert len(pair.gateway.all("override/ack", id="while it slept", accepted=True)) == 1
    wait_for(lambda: pair.gateway.all("status")[-1].json["online"], "the status to outlive the late wills")


def test_without_the_database_the_active_one_goes_on_and_acknowledges_only_what_is_stored(pair):
    gateway = pair.gateway
    pair.active.database.cut = True  # the standby still reaches it, and sees the seat go stale
    gateway.order("cut off")
    forced = gateway.wait("pump/P1/command", source="override")
    wait_for(lambda: gateway.all("pump/P1/command")[-1].monotonic_s > forced.monotonic_s + 9, "a late renewal")
    pair.postgres.stop()
    pair.active.database.cut = False
    gateway.wait("alarm/storage")
    mark = gateway.mark()
    gateway.order("down", "P2")
    gateway.wait("pump/P2/command", mark, source="override")
    assert not gateway.all("override/ack")
    pair.postgres.start()
    for name in ("cut off", "down"):
        gateway.wait("override/ack", id=name, accepted=True)
        assert stored(pair.active.path, OrderRecord, id=name)
    gateway.wait_cleared("storage")
    pair.assert_sound("a")


def test_two_sites_share_a_broker_and_a_database(tmp_path, mosquitto, gateway):
    with Postgres() as postgres, Gateway(mosquitto.broker, "pumphouse/dale/") as dale:
        storage = f'url = "{postgres.new_database()}"'
        one, other = (site_file(tmp_path / name, mosquitto.url, storage=storage) for name in ("peaks", "dale"))
        other.write_text(other.read_text().replace('name = "peaks"', 'name = "dale"'))
        with daemon_process(one), daemon_process(other):
            gateway.planned()
            dale.planned()
            assert dale.answer("only here")["accepted"]
            assert [len(stored(path, OrderRecord)) for path in (one, other)] == [0, 1]
            assert not gateway.all("pump/+/command", source="override")


@pytest.mark.parametrize("edited", ["the active daemon's file, and reloaded", "the standby's file, and not reloaded"])
def test_a_takeover_does_not_undo_a_change_to_advisory(pair, edited):
    gateway, member = pair.gateway, pair.active if "active" in edited else pair.standby
    member.path.write_text(member.path.read_text().replace('mode = "auto"', 'mode = "advisory"'))
    if member is pair.active:
        member.process.send_signal(signal.SIGHUP)
        gateway.wait("status", mode="advisory", online=True)
    pair.active.process.terminate()
    pair.active.process.wait()
    mark = gateway.mark()
    wait_for(lambda: pair.count(pair.standby, "In command of"), "the takeover")
    assert gateway.wait_status(lambda status: status["plan"], mark)["mode"] == "advisory"
    assert pair.commanders() == [pair.active.name]
