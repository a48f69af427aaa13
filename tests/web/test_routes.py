import re
import socket
from contextlib import contextmanager
from pathlib import Path

import httpx
import pytest
from prometheus_client.parser import text_string_to_metric_families

from controller.errors import InputError
from controller.site.loader import adjusted
from controller.web.app import MAX_ORDER_BYTES
from controller.web.auth import WRONG_TOKENS_PER_MINUTE
from controller.web.server import serve
from tests.support.waiting import wait_for

ROOT = Path(__file__).parents[2]
ORDER = {"id": "a1", "pump": "P1", "action": "off", "operator": "Ana"}
BEARER = {"Authorization": "Bearer sesame"}


@contextmanager
def client_of(host, **options):
    with serve(host, **options) as url, httpx.Client(base_url=url, trust_env=False, timeout=60) as client:
        yield client


@pytest.fixture
def guarded(host, tmp_path):
    (tmp_path / "token").write_text("sesame\n")
    host.bench.site = adjusted(host.bench.site, {"web": {"token_file": str(tmp_path / "token")}})
    with client_of(host, open_orders=True) as client:
        yield client


def test_probes_follow_the_daemon(host):
    with client_of(host) as client:

        def codes():
            return [client.get(route).status_code for route in ("/healthz", "/readyz", "/readyz?active")]

        assert codes() == [200, 200, 200]
        host.standby = True
        assert codes() == [200, 200, 503]
        assert client.get("/api/plan").headers["connection"] == "close"
        host.standby, host.not_ready = False, "no broker"
        assert codes() == [200, 503, 503]
        assert client.get("/readyz").text == "no broker\n"
        host.healthy = False
        assert codes()[0] == 503


def test_metrics_give_the_state_and_are_all_documented(host):
    with client_of(host) as client:
        text = wait_for(lambda: "pumphouse_saved" in (got := client.get("/metrics").text) and got, "the saving")
    families = list(text_string_to_metric_families(text))
    values = {(each.name, *sorted(each.labels.values())): each.value for family in families for each in family.samples}
    assert values["pumphouse_tank_level_meters", "Low", "peaks"] == 2.5
    assert (values["pumphouse_mode", "auto", "peaks"], values["pumphouse_mode", "off", "peaks"]) == (1, 0)
    assert (values["pumphouse_link_on", "P1", "peaks"], values["pumphouse_link_on", "P2", "peaks"]) == (1, 0)
    served = set(re.findall(r"# TYPE (pumphouse_\w+)", text))
    assert served == set(re.findall(r"`(pumphouse_\w+)`", (ROOT / "docs/reference/web.md").read_text(encoding="utf-8")))
    assert served >= set(re.findall(r"pumphouse_\w+", (ROOT / "deploy/prometheus/alerts.yml").read_text()))


def test_it_is_read_only_by_default(host):
    with client_of(host) as client:
        reply = client.post("/api/override", json=ORDER, headers=BEARER)
    assert (reply.status_code, host.orders) == (403, [])
    assert "web.token_env" in reply.json()["message"]


def test_an_order_needs_the_token(guarded, host):
    for wrong in (b"", b"Bearer", b"Bearer sesam", b"Basic sesame", "Bearer sésame".encode()):
        assert guarded.post("/api/override", json=ORDER, headers={"Authorization": wrong}).status_code == 401
    assert host.orders == []
    assert guarded.post("/api/override", json=ORDER, headers=BEARER).json()["accepted"]
    assert host.status.links["P1"].source == "override"
    refused = guarded.post("/api/override", json=ORDER | {"id": "a2", "pump": "P9"}, headers=BEARER)
    assert (refused.status_code, refused.json()["accepted"]) == (422, False)


def test_a_new_token_holds_at_once(guarded, tmp_path):
    (tmp_path / "token").write_text("another")
    assert guarded.post("/api/override", json=ORDER, headers=BEARER).status_code == 401


def test_wrong_tokens_are_rationed(guarded):
    codes = [guarded.post("/api/override", json=ORDER).status_code for _ in range(WRONG_TOKENS_PER_MINUTE + 1)]
    assert codes == [401] * WRONG_TOKENS_PER_MINUTE + [429]


def test_other_sites_and_huge_orders_are_refused_even_with_no_token(host):
    with client_of(host, open_orders=True) as client:

        def code(headers, order=ORDER):
            return client.post("/api/override", json=order, headers=headers).status_code

        assert code({"Sec-Fetch-Site": "cross-site"}) == code({"Sec-Fetch-Site": "same-site"}) == 403
        assert code({"Content-Type": "text/plain"}) == 415
        assert code({"Host": "elsewhere.example"}) == code({"Host": "[broken"}) == 421
        assert client.get("/api/status", headers={"Host": "localhost.example"}).status_code == 421
        assert code({}, ORDER | {"reason": "x" * MAX_ORDER_BYTES}) == 413
        assert host.orders == []
        assert code({"Host": "localhost:1"}) == 200


def test_a_taken_port_is_bad_input(host):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        host.bench.site = adjusted(host.bench.site, {"web": {"listen": f"127.0.0.1:{taken.getsockname()[1]}"}})
        with pytest.raises(InputError, match=r"web\.listen: cannot listen"), serve(host):
            pass
