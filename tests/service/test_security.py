"""TLS, passwords, client certificates and access rules, on Mosquitto."""

import os
import ssl
import subprocess
from pathlib import Path
from types import SimpleNamespace

import pytest
import trustme

from controller.errors import InputError
from controller.mqtt.connection import Broker, Connection
from controller.mqtt.credentials import broker_of
from controller.mqtt.embedded_broker import LOOPBACK
from storage.records import OrderRecord
from tests.support.daemons import Gateway, daemon_process, pumphouse, site_file, stored
from tests.support.servers import Mosquitto, program
from tests.support.twin_peaks import peaks
from tests.support.waiting import wait_for

DAEMON, GATEWAY, OPERATOR = "pumphouse", "gateway", "operator"
RULES = Path(__file__).parents[2] / "deploy" / "mosquitto" / "acl"


def password(user):
    return f"s3cret-of-{user}"


@pytest.fixture(scope="module")
def secure(tmp_path_factory):
    folder, authority = tmp_path_factory.mktemp("keys"), trustme.CA()
    authority.cert_pem.write_to_path(folder / "ca.pem")
    trustme.CA().cert_pem.write_to_path(folder / "other-ca.pem")
    for name, identity in (("broker", LOOPBACK), ("client", "client.invalid")):
        authority.issue_cert(identity).private_key_and_cert_chain_pem.write_to_path(folder / f"{name}.pem")
    (folder / "passwords").touch(0o600)
    for user in (DAEMON, GATEWAY, OPERATOR):
        subprocess.run([program("mosquitto_passwd"), "-b", folder / "passwords", user, password(user)], check=True)
    files = {"cafile": "ca.pem", "certfile": "broker.pem", "keyfile": "broker.pem"}
    files |= {"password_file": "passwords", "acl_file": RULES}
    with Mosquitto(
        "require_certificate true\n" + "\n".join(f"{key} {folder / file}" for key, file in files.items())
    ) as server:
        yield SimpleNamespace(folder=folder, port=server.port, url=f"mqtts://{LOOPBACK}:{server.port}")


def login(secure, user):
    tls = ssl.create_default_context(cafile=secure.folder / "ca.pem")
    tls.load_cert_chain(secure.folder / "client.pem")
    return Broker(LOOPBACK, secure.port, user, password(user), tls)


def test_only_operators_may_override_and_no_secret_is_shown_or_stored(secure, tmp_path):
    keys = f'ca_file = "{secure.folder}/ca.pem"\ncert_file = "{secure.folder}/client.pem"\n'
    path = site_file(tmp_path, secure.url, mqtt=f'{keys}username = "{DAEMON}"\npassword_env = "BROKER_SECRET"')
    own = {"BROKER_SECRET": password(DAEMON)}
    with Gateway(login(secure, GATEWAY)) as gateway, daemon_process(path, "--log-level", "debug", env=os.environ | own):
        gateway.planned()
        gateway.order("from the gateway")
        gateway.send("mode/set", {"id": "m", "mode": "off", "operator": "gateway"})
        gateway.send("pump/P1/command", {"source": "forged"})
        unheard = pumphouse("override", path, "P1", "off", "--wait", "0.5", **own)
        assert (unheard.returncode, "may not give orders" in unheard.stderr) == (1, True)
        heard = pumphouse(
            "override", path, "P2", "off", "--username", OPERATOR, PUMPHOUSE_OPERATOR_PASSWORD=password(OPERATOR)
        )
        assert heard.returncode == 0, heard.stderr
        gateway.wait("pump/P2/command", source="override")
        assert [(order.link, order.operator) for order in stored(path, OrderRecord)] == [("P2", OPERATOR)]
        assert not gateway.all("pump/P1/command", source="forged")
    shown = [file.read_bytes() for file in tmp_path.iterdir()] + [each.payload for each in gateway.heard]
    assert not any(b"s3cret" in text for text in [*shown, (unheard.stderr + heard.stdout + heard.stderr).encode()])


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"ca_file": "other-ca.pem"}, "TLS failed"),
        ({"url": "mqtts://localhost:{port}"}, "mismatch"),
        ({"cert_file": None}, ""),
        ({"username": OPERATOR}, "refused the login"),
    ],
    ids=["unknown authority", "wrong name", "no client certificate", "wrong password"],
)
def test_there_is_no_connection_with(secure, monkeypatch, caplog, change, words):
    monkeypatch.chdir(secure.folder)
    monkeypatch.setenv("BROKER_SECRET", password(DAEMON))
    good = {"url": secure.url, "ca_file": "ca.pem", "cert_file": "client.pem", "username": DAEMON}
    settings = {key: value.format(port=secure.port) for key, value in (good | change).items() if value}
    with Connection(broker_of(peaks(mqtt=settings | {"password_env": "BROKER_SECRET"})), "test") as connection:
        wait_for(lambda: "Trying again" in caplog.text, "the attempt to fail")
        assert not connection.connected
    assert words in caplog.text
    assert "s3cret" not in caplog.text + repr(connection.broker)


@pytest.mark.parametrize("key", ["ca_file", "cert_file"])
def test_a_file_that_is_no_certificate_is_named(tmp_path, key):
    (tmp_path / "notes.txt").write_text("not a certificate")
    with pytest.raises(InputError, match=rf"mqtt\.{key}: .*notes\.txt.*PEM"):
        broker_of(peaks(mqtt={"url": "mqtts://127.0.0.1", key: str(tmp_path / "notes.txt")}))
