"""A connection to the broker that reconnects by itself, and never sends a message late."""

import logging
import secrets
import socket
import ssl
import threading
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

from paho.mqtt import client as paho
from paho.mqtt.enums import CallbackAPIVersion, MQTTErrorCode, MQTTProtocolVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode
from paho.mqtt.subscribeoptions import SubscribeOptions

log = logging.getLogger(__name__)

KEEPALIVE_S = 10
MAX_PACKET_BYTES = 16 * 2**20  # an MQTT 5 broker drops anything larger before it costs us memory
_HANDSHAKE_S = 5.0
_FIRST_RETRY_S, _LONGEST_RETRY_S = 0.1, 2.0
_MAX_UNACKNOWLEDGED = 2000
_REFUSED_LOGIN = ("Not authorized", "Bad user name or password")


@dataclass(frozen=True)
class Broker:
    host: str
    port: int
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    tls: ssl.SSLContext | None = field(default=None, repr=False)

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{'mqtts' if self.tls else 'mqtt'}://{host}:{self.port}"


@dataclass(frozen=True)
class Message:
    topic: str
    payload: bytes
    retained: bool


class _ClosedOnFailure(ssl.SSLSocket):
    """paho leaves the socket open when the handshake fails."""

    def do_handshake(self, block: bool = False) -> None:
        try:
            super().do_handshake(block)
        except OSError:
            self.close()
            raise


class Connection:
    """An MQTT client on its own thread. Each attempt uses a new paho client, so nothing queued before is sent.

    The callbacks run on that thread. If one raises, the error is logged and the connection continues.
    """

    def __init__(
        self,
        broker: Broker,
        name: str,
        subscriptions: Sequence[str] = (),
        on_message: Callable[[Message], None] = lambda _: None,
        *,
        on_connect: Callable[[], None] = lambda: None,
        will: tuple[str, bytes] | None = None,
        reveal_retained: bool = False,
    ) -> None:
        """`on_connect` follows each subscribing. The `will` is retained.

        A message is `retained` if the broker kept it from before we subscribed; with `reveal_retained`, also if its
        sender asks for it to be kept, which only an MQTT 5 broker tells.
        """
        self.broker = broker
        self.problem = "not connected yet"  # why there is no connection
        self._name = name
        self._subscriptions = tuple(subscriptions)
        self._on_message = on_message
        self._on_connect = on_connect
        self.will = will
        self._reveal_retained = reveal_retained
        self._client: paho.Client | None = None
        self._last_sent: paho.MQTTMessageInfo | None = None
        self._ready = threading.Event()
        self._closing = threading.Event()
        self._refusal: ReasonCode | None = None
        self._thread = threading.Thread(target=self._keep_connected, name=f"mqtt-{name}", daemon=True)

    def __enter__(self) -> Self:
        return self.start()

    def __exit__(self, *_: object) -> None:
        self.close()

    def start(self) -> Self:
        self._thread.start()
        return self

    @property
    def connected(self) -> bool:
        return self._ready.is_set()

    @property
    def alive(self) -> bool:
        """False only if its thread has died unasked."""
        return self._thread.is_alive() or self._closing.is_set()

    def wait_connected(self, timeout_s: float) -> bool:
        return self._ready.wait(timeout_s)

    def publish(self, topic: str, payload: bytes | str, *, qos: int = 0, retain: bool = False) -> bool:
        """Never blocks. While there is no connection, the message is dropped and the answer is False."""
        client = self._client
        if client is None or not self.connected:
            return False
        sent = client.publish(topic, payload, qos, retain)
        if sent.rc != MQTTErrorCode.MQTT_ERR_SUCCESS:
            return False
        self._last_sent = sent
        return True

    def close(self, wait_s: float = 2.0) -> None:
        """Sends what is waiting, then disconnects, so that the broker discards the will."""
        self._closing.set()
        if self._thread.is_alive():
            self._thread.join(wait_s)

    def _keep_connected(self) -> None:
        retry_s = _FIRST_RETRY_S
        while not self._closing.is_set():
            began = time.monotonic()
            try:
                # Older brokers either refuse MQTT 5 or close the connection.
                if not self._session(paho.MQTTv5) and self._refusal not in _REFUSED_LOGIN:
                    self._session(paho.MQTTv311)
                problem = self._why_ended()
            except ssl.SSLError as error:
                problem = f"TLS failed ({getattr(error, 'verify_message', error.reason)}); check the certificates"
            except OSError as error:
                problem = str(error.strerror or error)
            except Exception as error:
                log.exception("The MQTT client failed, and starts again")
                problem = repr(error)
            if problem != self.problem and not self._closing.is_set():
                log.warning("No %s connection to %s: %s. Trying again.", self._name, self.broker, problem)
            self.problem = problem
            lasted = time.monotonic() - began > KEEPALIVE_S
            retry_s = _FIRST_RETRY_S if lasted else min(2 * retry_s, _LONGEST_RETRY_S)
            self._closing.wait(retry_s)

    def _why_ended(self) -> str:
        if self._refusal in _REFUSED_LOGIN:
            return "the broker refused the login; check the user name, password and client certificate"
        if self._refusal is not None:
            return f"the broker refused ({self._refusal})"
        return "the broker closed the connection or stopped answering"

    def _session(self, protocol: MQTTProtocolVersion) -> bool:
        """Connects, and serves until the connection ends. Answers whether the broker ever let us in."""
        client = self._client = self._new_client(protocol)
        self._refusal, self._last_sent, admitted = None, None, False
        limits = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
        limits.MaximumPacketSize = MAX_PACKET_BYTES
        try:
            client.connect(
                self.broker.host, self.broker.port, KEEPALIVE_S, properties=limits if protocol == paho.MQTTv5 else None
            )
            deadline = time.monotonic() + _HANDSHAKE_S
            while client.loop(0.1) == MQTTErrorCode.MQTT_ERR_SUCCESS:
                admitted = admitted or self.connected
                if self._closing.is_set():
                    self._leave(client)
                    return True
                if not admitted and time.monotonic() > deadline:
                    break
            return admitted
        finally:
            self._ready.clear()
            self._client = None
            if (opened := client.socket()) is not None:
                opened.close()

    def _leave(self, client: paho.Client) -> None:
        deadline, last = time.monotonic() + 1, self._last_sent
        while last is not None and not last.is_published() and time.monotonic() < deadline:
            client.loop(0.02)
        client.disconnect()
        client.loop(0.02)

    def _new_client(self, protocol: MQTTProtocolVersion) -> paho.Client:
        client_id = f"pumphouse-{self._name}-{secrets.token_hex(4)}"
        client = paho.Client(CallbackAPIVersion.VERSION2, client_id, protocol=protocol, reconnect_on_failure=False)
        client.connect_timeout = _HANDSHAKE_S
        client.max_queued_messages_set(_MAX_UNACKNOWLEDGED)
        if self.broker.username is not None:
            client.username_pw_set(self.broker.username, self.broker.password)
        if self.broker.tls is not None:
            self.broker.tls.sslsocket_class = _ClosedOnFailure
            client.tls_set_context(self.broker.tls)
        if self.will is not None:
            client.will_set(*self.will, qos=1, retain=True)
        client.on_socket_open = _send_at_once
        # With this set, `publish` only queues and wakes our thread, which is then the socket's one writer.
        client.on_socket_register_write = lambda *_: None
        client.on_connect = self._connected
        client.on_subscribe = self._subscribed
        client.on_message = self._received
        return client

    def _connected(self, client: paho.Client, _: Any, __: Any, reason: ReasonCode, ___: Any) -> None:
        if reason.is_failure:
            self._refusal = reason
        elif not self._subscriptions:
            self._become_ready()
        elif client.protocol == paho.MQTTv5:
            options = SubscribeOptions(qos=1, retainAsPublished=self._reveal_retained)
            client.subscribe([(topic, options) for topic in self._subscriptions])
        else:
            client.subscribe([(topic, 1) for topic in self._subscriptions])

    def _subscribed(self, _: paho.Client, __: Any, ___: int, reasons: list[ReasonCode], ____: Any) -> None:
        for topic, reason in zip(self._subscriptions, reasons, strict=False):
            if reason.is_failure:
                log.error("%s refused a subscription to %s. Allow it in the broker's access rules.", self.broker, topic)
        self._become_ready()

    def _become_ready(self) -> None:
        log.info("The %s connection to %s is up", self._name, self.broker)
        self.problem = ""
        self._ready.set()
        try:
            self._on_connect()
        except Exception:
            log.exception("Could not act on the new %s connection", self._name)

    def _received(self, _: paho.Client, __: Any, message: paho.MQTTMessage) -> None:
        try:
            self._on_message(Message(message.topic, bytes(message.payload), bool(message.retain)))
        except Exception:
            log.exception("Could not handle a message on the %s connection", self._name)


def _send_at_once(_: paho.Client, __: Any, opened: Any) -> None:
    opened.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
