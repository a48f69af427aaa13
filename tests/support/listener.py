"""An outside MQTT client that remembers all that it hears."""

import json
import time
from dataclasses import dataclass

from paho.mqtt.client import topic_matches_sub

from controller.mqtt.connection import Connection
from tests.support.waiting import wait_for


@dataclass(frozen=True)
class Heard:
    topic: str  # less the listener's prefix
    payload: bytes
    retained: bool
    monotonic_s: float

    @property
    def json(self):
        return json.loads(self.payload) if self.payload else None


class Listener:
    """Topics are relative to `prefix`, such as "pumphouse/hilltown/"."""

    def __init__(self, broker, prefix="", topics=("#",)):
        self.prefix = prefix
        self.heard = []
        self.connection = Connection(broker, "listener", [prefix + topic for topic in topics], self._hear)

    def __enter__(self):
        self.connection.start()
        wait_for(lambda: self.connection.connected, lambda: f"a connection: {self.connection.problem}")
        return self

    def __exit__(self, *_):
        self.connection.close()

    def _hear(self, message):
        topic = message.topic.removeprefix(self.prefix)
        self.heard.append(Heard(topic, message.payload, message.retained, time.monotonic()))

    def send(self, topic, payload, retain=False):
        """Bytes go as they are, and anything else as JSON."""
        data = payload if isinstance(payload, bytes) else json.dumps(payload)
        return self.connection.publish(self.prefix + topic, data, qos=1, retain=retain)

    def mark(self):
        """A place in the record, for `since`."""
        return len(self.heard)

    def all(self, topics, since=0, **fields):
        """The messages on a topic filter whose JSON has these fields."""
        return [
            heard
            for heard in self.heard[since:]
            if topic_matches_sub(topics, heard.topic)
            and all((heard.json or {}).get(key) == value for key, value in fields.items())
        ]

    def wait(self, topics, since=0, **fields):
        """The first such message."""

        def missed():
            return f"{topics} with {fields}; the last were {[heard.payload[:600] for heard in self.all(topics)[-3:]]}"

        return wait_for(lambda: self.all(topics, since, **fields), missed)[0]
