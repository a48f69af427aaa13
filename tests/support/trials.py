"""Trials of endurance against real processes. The tests run a few rounds of each, and the benchmark runs many."""

import itertools
import random
import subprocess
import sys
import time

from storage.records import OrderRecord, PlanRecord
from tests.support.daemons import daemon_process, site_file, stored
from tests.support.processes import children, resident_mb

PUMPS = ("P1", "P2", "Booster")
_FLOOD = """
import sys, time
from controller.mqtt.connection import Broker, Connection
port, rate, seconds = map(int, sys.argv[1:])
with Connection(Broker("127.0.0.1", port), "flood") as connection:
    print(connection.wait_connected(60), flush=True)
    began = time.monotonic()
    for number in range(rate * seconds):
        tank, level_m = (("Low", 2.5), ("High", 2.0))[number % 2]
        connection.publish(f"pumphouse/peaks/tank/{tank}/level", f"{level_m + number % 7 / 1000}")
        if number % 10 == 0:
            time.sleep(max(began + number / rate - time.monotonic(), 0))
print(rate * seconds / (time.monotonic() - began))
"""


def kills(folder, mosquitto, gateway, count, seed):
    """Kills the daemon at random moments under a stream of orders, and counts what it promised and then lost."""
    path, chance, names = site_file(folder, mosquitto.url), random.Random(seed), itertools.count()
    sent, forgotten = {}, 0
    for _ in range(count):
        if chance.random() < 0.2:  # while it starts, or creates its tables
            with daemon_process(path):
                time.sleep(chance.uniform(0.2, 1.2))
            continue
        mark = gateway.mark()
        with daemon_process(path):
            forgotten += _forgotten(gateway, sent, gateway.wait("status", mark, online=True).json)
            end = time.monotonic() + chance.choice((0.3, 2.5)) * chance.random()
            while True:
                name, pump = f"k{next(names):05}", chance.choice(PUMPS)
                sent[name] = pump
                gateway.order(name, pump, chance.choice(("on", "off")))
                time.sleep(chance.expovariate(1 / 0.05) if time.monotonic() < end else chance.uniform(0, 0.01))
                if time.monotonic() >= end:
                    break
        gateway.wait("status", mark, online=False)
    mark = gateway.mark()
    with daemon_process(path) as daemon:
        forgotten += _forgotten(gateway, sent, gateway.wait("status", mark, online=True).json)
        gateway.wait("plan", mark)
        daemon.terminate()
        daemon.wait(60)
    acknowledged = {heard.json["id"] for heard in gateway.all("override/ack", accepted=True)}
    published = {heard.json["id"] for heard in gateway.all("plan")}
    seqs = [command["seq"] for command in gateway.commands()]
    return {
        "kills": count,
        "orders_acknowledged": len(acknowledged),
        "orders_lost": len(acknowledged - {record.id for record in stored(path, OrderRecord)}),
        "overrides_forgotten": forgotten,
        "plans_published": len(published),
        "plans_lost": len(published - {record.id for record in stored(path, PlanRecord)}),
        "commands": len(seqs),
        "seq_faults": sum(later <= earlier for earlier, later in itertools.pairwise(seqs)),
    }


def _forgotten(gateway, sent, status):
    """The pumps whose override, after a restart, is older than the last one acknowledged."""
    promised = {sent[heard.json["id"]]: heard.json["id"] for heard in gateway.all("override/ack", accepted=True)}
    standing = {override["link"]: override["id"] for override in status["overrides"]}
    return sum(standing.get(pump, "") < name for pump, name in promised.items())


def cycles(folder, mosquitto, gateway, count):
    """The resident megabytes of the daemon and of its solver after each plan."""
    path, samples = site_file(folder, mosquitto.url, control='replan_every = "1s"'), []
    path.write_text(path.read_text().replace('"0.2s"', '"0.05s"'))
    with daemon_process(path, "--speed", 10) as daemon:
        while len(samples) < count:
            gateway.wait("plan", gateway.mark())
            samples.append((resident_mb(daemon.pid), sum(map(resident_mb, children(daemon.pid)))))
            gateway.heard.clear()
    return samples


def flood(folder, mosquitto, gateway, rate, seconds):
    """The rate of readings reached, and the seconds from each order to its command and to its acknowledgement."""
    delays = []
    with daemon_process(site_file(folder, mosquitto.url)):
        gateway.planned()
        command = [sys.executable, "-c", _FLOOD, *map(str, (mosquitto.port, rate, seconds))]
        with subprocess.Popen(command, stdout=subprocess.PIPE) as sender:
            sender.stdout.readline()
            while sender.poll() is None:
                mark, name, on, began = gateway.mark(), f"f{len(delays)}", len(delays) % 2 == 0, time.monotonic()
                gateway.order(name, "P1", "on" if on else "off")
                obeyed = gateway.wait("pump/P1/command", mark, source="override", on=on)
                answered = gateway.wait("override/ack", mark, id=name, accepted=True)
                delays.append((obeyed.monotonic_s - began, answered.monotonic_s - began))
                time.sleep(0.25)
            return float(sender.stdout.read()), delays
