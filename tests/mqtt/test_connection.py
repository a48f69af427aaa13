import time

import pytest

from controller.mqtt.connection import Connection
from controller.mqtt.embedded_broker import embedded_broker
from tests.support.listener import Listener
from tests.support.servers import Mosquitto
from tests.support.waiting import wait_for


def test_it_falls_back_to_mqtt_3_and_carries_large_messages_on_the_embedded_broker():
    with embedded_broker() as broker, Listener(broker) as listener:
        listener.send("a/b", "x" * 100_000)
        assert len(listener.wait("a/b").json) == 100_000


def test_it_waits_for_a_broker_subscribes_again_and_sends_nothing_late():
    with Mosquitto() as server:
        server.stop()
        can_publish = []
        with Connection(server.broker, "test", ["t"], can_publish.append) as connection:
            for word in (b"first", b"second"):
                wait_for(lambda: "refused" in connection.problem, "the connection to fail")
                assert not connection.publish("t", b"stale", qos=1)
                server.start()
                assert connection.wait_connected(60)
                assert connection.publish("t", word, qos=1)
                wait_for(lambda word=word: can_publish and can_publish[-1].payload == word, "the echo")
                server.stop()
    assert [message.payload for message in can_publish] == [b"first", b"second"]


def test_a_callback_that_raises_does_not_deafen_it(caplog):
    can_publish = []
    with (
        Mosquitto() as server,
        Connection(
            server.broker, "test", ["t"], lambda message: can_publish.append(1 / int(message.payload))
        ) as connection,
    ):
        assert connection.wait_connected(60)
        connection.publish("t", b"0")
        connection.publish("t", b"2")
        assert wait_for(lambda: can_publish, "the second message") == [0.5]
    assert "ZeroDivisionError" in caplog.text


@pytest.mark.parametrize("reveal", [True, False])
def test_it_can_tell_that_a_live_message_was_sent_retained(reveal):
    can_publish = []
    with (
        Mosquitto() as server,
        Connection(server.broker, "test", ["t"], can_publish.append, reveal_retained=reveal) as client,
    ):
        assert client.wait_connected(60)
        client.publish("t", b"1", retain=True)
        assert wait_for(lambda: can_publish, "the message")[0].retained is reveal


def test_closing_sends_what_waits_and_withdraws_the_will():
    with Mosquitto() as server, Listener(server.broker) as listener:
        with Connection(server.broker, "test", will=("will", b"1")) as connection:
            assert connection.wait_connected(60)
            for number in range(100):
                connection.publish("t", str(number), qos=1)
        wait_for(lambda: len(listener.all("t")) == 100, "all the messages")
        time.sleep(0.2)
        assert not listener.all("will")
