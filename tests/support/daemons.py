"""Real daemons for the two-tank town, and a gateway that does no more than report its levels."""

import json
import os
import signal
import subprocess
import sys
import urllib.error
import urllib.request
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta

from controller.mqtt.embedded_broker import free_port
from controller.service.records.database import store_of
from controller.site.loader import load_site
from tests.support.listener import Listener
from tests.support.twin_peaks import write_site
from tests.support.waiting import wait_for

PUMPHOUSE = [sys.executable, "-m", "controller"]


def site_file(folder, broker_url, *, mqtt="", storage="", control="", web="", rest=""):
    """The other arguments are lines for the tables of the same name."""
    folder.mkdir(exist_ok=True)
    return write_site(
        folder,
        f'[mqtt]\nurl = "{broker_url}"\n{mqtt}\n[storage]\n{storage}\n'
        f'[web]\nlisten = "127.0.0.1:{free_port()}"\n{web}\n'
        f'[control]\nmode = "auto"\ntime_limit = "0.2s"\nhorizon = "6h"\nstagger = "0s"\n{control}\n{rest}\n',
    )


def stored(path, kind, **equal):
    store = store_of(load_site(path))
    with store.database:
        return list(store.read(kind, **equal))


def pumphouse(*arguments, **environment):
    command = [*PUMPHOUSE, *map(str, arguments)]
    return subprocess.run(
        command, capture_output=True, text=True, env=os.environ | environment, stdin=subprocess.DEVNULL
    )


def fetch(path, route, data=None, **headers):
    """The status code and the body. With `data`, it posts that as JSON."""
    host, port = load_site(path).settings.web.address
    body = None if data is None else json.dumps(data).encode()
    request = urllib.request.Request(
        f"http://{host}:{port}{route}", body, {"Content-Type": "application/json"} | headers
    )
    try:
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request) as reply:
            return reply.status, reply.read().decode()
    except urllib.error.HTTPError as error:
        with error:
            return error.code, error.read().decode()
    except OSError:
        return None, ""


@contextmanager
def process(*arguments, log, **options):
    """A `pumphouse` command in the background. Its output is added to the file `log`, and shown if the test fails."""
    with log.open("a") as output:
        started = subprocess.Popen([*PUMPHOUSE, *map(str, arguments)], stdout=output, stderr=output, **options)
    try:
        yield started
    except BaseException:
        print(log.read_text()[-6000:])
        raise
    finally:
        started.send_signal(signal.SIGKILL)
        started.wait()


def daemon_process(path, *flags, **options):
    return process("run", path, *flags, log=path.with_name("log"), **options)


class Gateway(Listener):
    """Answers each poll with its `levels`, and gives orders."""

    def __init__(self, broker, prefix="pumphouse/peaks/", levels=(("Low", 2.5), ("High", 2.0))):
        super().__init__(
            broker, prefix, ("poll", "status", "plan", "alarm/#", "override/ack", "+/+/command", "+/+/state")
        )
        self.levels = dict(levels)

    def _hear(self, message):
        super()._hear(message)
        if message.topic == self.prefix + "poll":
            self.report()

    def report(self):
        for tank, level_m in self.levels.items():
            self.send(f"tank/{tank}/level", level_m)

    def order(self, name, pump="P1", action="off", retain=False, **fields):
        until = (datetime.now(UTC) + timedelta(hours=1)).isoformat()
        order = {"id": name, "pump": pump, "action": action, "until": until, "operator": "Ana", "reason": "a test"}
        self.send("override/set", order | fields, retain)

    def answer(self, name, *arguments, **fields):
        """Gives the order and waits for its acknowledgement."""
        mark = self.mark()
        self.order(name, *arguments, **fields)
        return self.wait("override/ack", mark, id=name).json

    def planned(self, since=0):
        return self.wait("pump/+/command", since, source="plan").json

    def wait_status(self, condition, since=0):
        def matching():
            return [heard.json for heard in self.all("status", since, online=True) if condition(heard.json)]

        return wait_for(matching, lambda: f"another status than {json.dumps(self.all('status')[-1].json)}")[0]

    def wait_cleared(self, key, since=0):
        wait_for(lambda: any(not heard.payload for heard in self.all(f"alarm/{key}", since)), f"{key} to clear")

    def commands(self, since=0):
        return [heard.json for heard in self.all("pump/+/command", since)]

    def assert_commands_are_in_order(self):
        seqs = [command["seq"] for command in self.commands()]
        assert seqs == sorted(set(seqs))
        assert not any(heard.retained for heard in self.all("pump/+/command"))

    def assert_no_lease_lapsed(self):
        ends = {}
        for heard in self.all("pump/+/command"):
            sent, ends_at = (datetime.fromisoformat(heard.json[key]) for key in ("time", "valid_until"))
            assert sent <= ends.get(heard.topic, sent), f"{heard.topic} lapsed before {sent}"
            ends[heard.topic] = ends_at
