"""Probes, metrics, and who may see them."""

import base64
import selectors
from contextlib import ExitStack, contextmanager

import pytest

from harness.processes import wait_until
from lensq.decoding.decoder import Decoder
from lensq.errors import AccessError, UnavailableError
from lensq.fitting import refit
from lensq_services.access import Access
from lensq_services.monitor import serve_monitor
from lensq_services.net.http import CONNECTIONS
from lensq_stream.health import Health
from tests.support.serving import connect, fetch, metric


@pytest.fixture
def ready():
    return Health()


@contextmanager
def start_monitor(listen, store, ready, access):
    with serve_monitor(listen, ready, access) as (site, address):
        site.watch(store)
        yield address


@pytest.fixture
def monitor(sqlite_store, ready):
    with ExitStack() as stack:
        yield lambda **access: stack.enter_context(
            start_monitor("127.0.0.1:0", sqlite_store, ready, Access(**access))
        )


def test_a_service_is_alive_before_it_is_ready_and_probes_need_no_token(monitor, ready):
    address = monitor(read_token="r")
    assert (fetch(address, "/healthz")[0], fetch(address, "/readyz")[0]) == (200, 503)
    ready.set()
    assert fetch(address, "/readyz", Host="agent:9100")[0] == 200


def test_a_loop_that_stops_beating_fails_both_probes(monitor, ready):
    address = monitor()
    ready.set()
    ready.stall_seconds = 0
    ready.beat("work")
    assert (fetch(address, "/healthz")[0], fetch(address, "/readyz")[0]) == (503, 503)


def test_a_malformed_request_is_not_logged(monitor, caplog):
    address = monitor()
    with connect(address) as connection:
        connection.sendall(b"GET / HTTP/1.1\r\nAuthorization Bearer secret\r\n\r\n")
        assert b" 400 " in connection.recv(1000)
    assert "secret" not in caplog.text


def test_metrics_follow_the_store(store, ready):
    with start_monitor("127.0.0.1:0", store, ready, Access()) as address:
        assert metric(address, "lensq_description_version") == 0
        assert metric(address, "lensq_description_age_seconds") is None

        store.record([{"user": "a", "item": "x"}, {"user": "a", "item": "y"}, {"user": "b", "item": "z"}])
        refit(store)
        store.apply(Decoder().decode("topic", [(0, 0, 0, b"{"), (0, 1, 0, b'{"user": "a", "item": "x"}')]))

        with store.write() as transaction:
            transaction.set_setting("lag", '{"topic": {"0": [5, 0], "1": [7, 0]}}')

        expected = {
            "kafka_lag": 12,
            "kafka_silent_partitions": 2,
            "store_up": 1,
            "stored_users": 2,
            "stored_items": 3,
            "stored_ratings": 3,
            "events_total": 4,
            "dead_letters_total": 1,
            "events_since_refit": 1,
            "description_version": 1,
        }
        assert {name: metric(address, f"lensq_{name}") for name in expected} == expected
        for name in ("lensq_description_age_seconds", "lensq_refit_seconds", "python_info"):
            assert metric(address, name) > 0


def basic(credentials):
    return f"Basic {base64.b64encode(credentials).decode()}"


def test_metrics_need_the_token_as_a_bearer_or_as_a_password(monitor):
    address = monitor(read_token="r:1", write_token="w")
    for header in ("Bearer r:1", "Bearer w", basic(b"anyone:r:1"), basic(b":w")):
        assert fetch(address, "/metrics", Authorization=header)[0] == 200
    for header in ("", "r:1", "Bearer", "Bearer é", basic(b"r:1"), basic(b"\xff:\xff"), "Basic é", "Basic a"):
        status, text, headers = fetch(address, "/metrics", Authorization=header)
        assert (status, headers["WWW-Authenticate"].split()[0]) == (401, "Basic")
        assert "lensq_" not in text


def test_without_a_token_a_rebound_name_is_refused(monitor):
    address = monitor()
    for host in ("localhost", "LOCALHOST:1", "127.0.0.1:80", "[::1]:80"):
        assert fetch(address, "/metrics", Host=host)[0] == 200
    for host in ("evil.example", "localhost.evil.example", "127.0.0.1.evil.example:80", "[", ""):
        assert fetch(address, "/metrics", Host=host)[0] == 403


def test_with_a_token_or_insecure_any_name_will_do(monitor):
    assert fetch(monitor(read_token="r"), "/metrics", Host="agent", Authorization="Bearer r")[0] == 200
    assert fetch(monitor(insecure=True), "/metrics", Host="agent")[0] == 200


def test_it_only_reads_and_has_no_dashboard_without_a_sampler(monitor):
    address = monitor()
    assert fetch(address, "/metrics", "HEAD")[:2] == (200, "")
    assert fetch(address, "/metrics", "POST")[0] == 501
    assert fetch(address, "/")[0] == 404


def test_connections_past_the_limit_are_refused_by_name(monitor):
    address = monitor()
    with ExitStack() as stack:
        idle = selectors.DefaultSelector()
        for _ in range(CONNECTIONS + 1):
            idle.register(stack.enter_context(connect(address)), selectors.EVENT_READ)
        (refused, _), *_ = idle.select(60)
        assert f"limit of {CONNECTIONS} connections".encode() in refused.fileobj.recv(1000)

    def recovered():
        try:
            return fetch(address, "/healthz")[0] == 200
        except ConnectionError:
            return False

    wait_until(recovered, "the idle connections to be released")


def test_it_refuses_a_taken_port_and_an_open_address(monitor, sqlite_store, ready):
    with (
        pytest.raises(UnavailableError, match="in use"),
        start_monitor(str(monitor()), sqlite_store, ready, Access()),
    ):
        pass
    with pytest.raises(AccessError), start_monitor("0.0.0.0:0", sqlite_store, ready, Access()):
        pass
