"""Faults of the broker, the database, the solver, the clock and the daemon itself."""

import json
import os
import signal
import socket
import sqlite3
import tempfile
import threading
import time
from contextlib import closing
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest

from controller.service import planning_loop
from controller.service.control_loop import ControlLoop
from controller.service.daemon import Daemon
from controller.service.records.database import store_of
from controller.site.loader import load_site
from controller.timing import SiteClock
from storage.records import OrderRecord, PlanRecord, ReadingRecord
from storage.writer import Writer
from tests.support.daemons import daemon_process, fetch, site_file, stored
from tests.support.processes import children, is_running, resident_mb
from tests.support.servers import missing
from tests.support.waiting import wait_for


def test_it_starts_without_a_broker_and_outlives_its_restart(tmp_path, mosquitto, gateway):
    mosquitto.stop()
    with daemon_process(path := site_file(tmp_path, mosquitto.url)):
        wait_for(lambda: "Trying again" in (tmp_path / "log").read_text(), "a failed connection")
        assert [fetch(path, route)[0] for route in ("/healthz", "/readyz")] == [200, 503]
        mosquitto.start()
        gateway.planned()
        gateway.send("pump/P2/state", {"on": False, "available": False})
        gateway.wait("alarm/unavailable.P2")
        mosquitto.stop(signal.SIGKILL)
        wait_for(lambda: "Alarm broker:" in (tmp_path / "log").read_text(), "the alarm")
        mark, back = gateway.mark(), datetime.now(UTC)
        mosquitto.start()
        for forgotten in ("status", "plan", "alarm/unavailable.P2"):
            gateway.wait(forgotten, mark)
        assert gateway.answer("after")["accepted"]
        gateway.wait("pump/P1/command", mark, source="override")
        assert all(datetime.fromisoformat(command["time"]) > back for command in gateway.commands(mark))
    gateway.assert_commands_are_in_order()


def test_with_the_database_locked_control_goes_on_and_even_a_kill_loses_nothing(tmp_path, mosquitto, gateway):
    path = site_file(tmp_path, mosquitto.url)
    with closing(sqlite3.connect(tmp_path / "pumphouse.db", timeout=60)) as other:
        with daemon_process(path):
            gateway.planned()
            other.execute("BEGIN EXCLUSIVE")
            assert gateway.answer("locked")["accepted"]
            gateway.wait("pump/P1/command", source="override")
            plan = gateway.wait("plan", trigger="order locked").json
            assert "locked" in gateway.wait("alarm/storage").json["message"]
        mark = gateway.heard.index(gateway.wait("status", online=False))
        with daemon_process(path):
            assert gateway.wait("pump/P1/command", mark).json["source"] == "override"
            other.rollback()
            wait_for(lambda: stored(path, OrderRecord) and stored(path, PlanRecord, id=plan["id"]), "the records")
            gateway.wait_cleared("storage", mark)
    gateway.assert_commands_are_in_order()


def test_a_hung_or_crashed_solver_delays_no_order_and_the_last_plan_holds(tmp_path, mosquitto, gateway, monkeypatch):
    with Daemon(load_site(site_file(tmp_path, mosquitto.url)), SiteClock()) as daemon:
        gateway.planned()
        for how, words in ((signal.SIGSTOP, "no answer"), (signal.SIGKILL, "died")):
            wait_for(lambda: not daemon.control_loop.status.solving, "the solver to rest")
            mark, hung = gateway.mark(), daemon.control_loop.planning_loop.solver.pid
            with monkeypatch.context() as patch:
                patch.setattr(planning_loop, "GRACE_S", 2.0 if how == signal.SIGSTOP else 120.0)
                os.kill(hung, signal.SIGSTOP)
                assert gateway.answer(words, "P1", "on" if how == signal.SIGSTOP else "off")["accepted"]
                gateway.wait("pump/P1/command", mark, source="override")
                if how == signal.SIGKILL:
                    os.kill(hung, how)
                assert words in gateway.wait("alarm/plan_failed", mark).json["message"]
            gateway.wait_status(lambda status: status["rung"] == "last_plan", mark)
            assert not is_running(hung)
            gateway.answer(f"after {words}", "P1", "release")
            gateway.wait_cleared("plan_failed", mark)


def test_the_system_clock_jumps_back_and_far_ahead(tmp_path, mosquitto, gateway):
    library = next(Path("/usr/lib").glob("*/faketime/libfaketimeMT.so.1"), None) or missing("libfaketime")
    offset = tmp_path / "offset"

    def set_clock(seconds):
        offset.with_suffix(".new").write_text(f"{seconds:+}")
        offset.with_suffix(".new").replace(offset)

    set_clock(0)
    faked = {
        "FAKETIME_TIMESTAMP_FILE": str(offset),
        "FAKETIME_CACHE_DURATION": "1",
        "FAKETIME_DONT_FAKE_MONOTONIC": "1",
    }
    path = site_file(tmp_path, mosquitto.url, control='replan_every = "2s"')
    with daemon_process(path, env=os.environ | faked | {"LD_PRELOAD": str(library)}) as daemon:
        first = gateway.planned()
        for jump in (timedelta(hours=-3), timedelta(days=400)):
            mark = gateway.mark()
            set_clock(int(jump.total_seconds()))

            def planned_on_the_new_clock(jump=jump, mark=mark):
                times = [
                    datetime.fromisoformat(each["time"]) for each in gateway.commands(mark) if each["source"] == "plan"
                ]
                return any(abs(time - jump - datetime.now(UTC)) < timedelta(minutes=5) for time in times)

            wait_for(planned_on_the_new_clock, "planned commands on the new clock")
            for _ in range(2):  # the first may have been under way
                gateway.wait("plan", gateway.mark(), trigger="the timer")
        assert resident_mb(daemon.pid) < 300
        gateway.wait("alarm/clock_jump")
        assert stored(path, PlanRecord, id=first["plan_id"])
    gateway.assert_commands_are_in_order()


def test_signals_json_logs_systemd_and_retention(tmp_path, mosquitto, gateway):
    path = site_file(tmp_path, mosquitto.url, storage='retention = "2d"', rest='[tank.Low]\nreserve = "1m"')
    store, good = store_of(load_site(path)), path.read_text()
    with store.database:
        store.database.migrate()
        store.write(ReadingRecord(datetime.now(UTC) - timedelta(days=days), "Old", "level", days) for days in (1, 3))
    with tempfile.TemporaryDirectory() as short, socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(f"{short}/notify")
        systemd.settimeout(90)

        def hear(state):
            while not systemd.recv(100).startswith(state):
                pass

        with daemon_process(path, "--json-logs", env=os.environ | {"NOTIFY_SOCKET": f"{short}/notify"}) as daemon:
            hear(b"READY=1")
            hear(b"WATCHDOG=1")
            gateway.planned()
            gateway.answer("kept")
            for bad, words in (('reserv = "2m"', "reserve"), ('reserve = "1m"', "mqtt.url cannot change")):
                mark = gateway.mark()
                path.write_text(good.replace('reserve = "1m"', bad).replace(mosquitto.url, "mqtt://127.0.0.1:1"))
                daemon.send_signal(signal.SIGHUP)
                wait_for(
                    lambda words=words: words in (tmp_path / "log").read_text().partition("not reloaded")[2], words
                )
            assert gateway.wait_status(lambda status: status["alarms"])["tanks"]["Low"]["reserve_m"] == 1
            path.write_text(good.replace('reserve = "1m"', 'reserve = "2m"\nlevel = {topic = "pumphouse/peaks/rtu"}'))
            daemon.send_signal(signal.SIGHUP)
            gateway.wait_cleared("site_file", mark)
            status = gateway.wait_status(lambda status: status["tanks"]["Low"]["reserve_m"] == 2)
            assert [override["id"] for override in status["overrides"]] == ["kept"]
            gateway.levels = {}
            wait_for(
                lambda: gateway.send("rtu", 2.51) and stored(path, ReadingRecord, value=2.51), "the newly mapped level"
            )
            solver = children(daemon.pid)
            daemon.terminate()
            assert daemon.wait(60) == 0
    gateway.wait("status", online=False, mode="auto")
    assert not any(map(is_running, solver))
    assert [record.value for record in stored(path, ReadingRecord, asset="Old")] == [1]
    assert {json.loads(line)["level"] for line in (tmp_path / "log").read_text().splitlines()} >= {"info", "error"}


def test_a_changed_price_file_brings_a_new_plan(tmp_path, mosquitto, gateway):
    def write_prices(price):
        first = datetime.now(UTC).replace(minute=0, second=0, microsecond=0)
        rows = [f"{(first + timedelta(hours=hour)).isoformat()},{price}" for hour in range(-2, 48)]
        (tmp_path / "prices.csv").write_text("\n".join(["time,price EUR/kWh", *rows]))

    def has_plan_at(price):
        plans = [heard.json for heard in gateway.all("plan")]
        return any(plan["cost"] == pytest.approx(price * plan["energy_kwh"]) and plan["cost"] for plan in plans)

    write_prices(0.5)
    gateway.levels = {"Low": 1.3, "High": 1.0}  # so low that every plan has to pump
    with daemon_process(site_file(tmp_path, mosquitto.url, rest='[tariff]\nfile = "prices.csv"')):
        gateway.wait("plan")
        assert has_plan_at(0.5)
        write_prices(0.125)
        wait_for(lambda: has_plan_at(0.125), "a plan at the new price")


def test_a_hung_loop_starves_the_watchdog_and_a_dead_thread_is_noticed(tmp_path, mosquitto, monkeypatch):
    monkeypatch.setattr("controller.service.daemon.STALLED_AFTER_S", 0.5)
    pats, deaths, hindrance, step = [], [], threading.Lock(), ControlLoop.step

    def hindered_step(duty):
        with hindrance:
            return step(duty)

    monkeypatch.setattr(ControlLoop, "step", hindered_step)
    monkeypatch.setattr("threading.excepthook", deaths.append)
    path = site_file(tmp_path, mosquitto.url)
    with Daemon(load_site(path), SiteClock(), lambda: pats.append(1)) as daemon:
        wait_for(lambda: pats and daemon.healthy, "the loop to turn")
        with hindrance:
            time.sleep(1)
            count = len(pats)
            wait_for(lambda: fetch(path, "/healthz")[0] == 503, "health to fail")
            time.sleep(0.5)
            assert len(pats) == count
        wait_for(lambda: daemon.healthy, "health to return")
        monkeypatch.setattr(Writer, "_flush", lambda _: 1 / 0)
        wait_for(lambda: deaths and not daemon.alive, "the death to be noticed")
