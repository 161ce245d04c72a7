"""Bad requests from any client get the right status, and limits refuse at once and by name."""

import itertools
import threading

import grpc
import pytest
from grpc import StatusCode
from grpc_health.v1 import health_pb2, health_pb2_grpc

from harness.processes import free_port, wait_until
from lensq import limits
from lensq.client import Client
from lensq.errors import InvalidInputError, LimitError, NotReadyError, UnavailableError
from lensq.store import Store
from lensq.v1 import sampler_pb2 as wire
from lensq.v1.event_pb2 import Event
from lensq_services.sampler.lanes import WRITES_AT_ONCE
from lensq_services.sampler.methods import Methods
from tests.support.serving import metric, running_sampler

GOOD = Event(user="a", item="b")
BAD_REQUESTS = [
    ("Recommend", wire.RecommendRequest(), "user"),
    ("Recommend", wire.RecommendRequest(user="u1", count=-1), "count"),
    ("Recommend", wire.RecommendRequest(user="u1", count=limits.COUNT + 1), f"limit of {limits.COUNT}"),
    (
        "Recommend",
        wire.RecommendRequest(user="é" * 300),
        f"user is longer than the limit of {limits.ID_BYTES}",
    ),
    ("Recommend", wire.RecommendRequest(user="a\0"), "user contains a NUL"),
    ("Recommend", wire.RecommendRequest(user="u1", options={"mode": 9}), "mode"),
    ("Recommend", wire.RecommendRequest(user="u1", filters={"exclude": ["i1", ""]}), "exclude[1]"),
    ("Recommend", wire.RecommendRequest(history={"values": {"i1": float("inf")}}), "history"),
    ("RecommendMany", wire.RecommendManyRequest(users=["u"] * (limits.USERS_PER_CALL + 1)), "users"),
    ("Similar", wire.SimilarRequest(), "item"),
    ("Solve", wire.SolveRequest(labels={"u1": 1}, ridge=-1), "ridge"),
    ("Solve", wire.SolveRequest(labels={"u1": 1}, missing=9), "missing"),
    ("ListUsers", wire.ListUsersRequest(page_token="-1"), "page_token"),
    ("ListUsers", wire.ListUsersRequest(count=0), "count"),
    ("Component", wire.ComponentRequest(index=-1), "index"),
    ("Record", wire.RecordRequest(events=[GOOD, Event(user="a")]), "events[1].item"),
    ("Record", wire.RecordRequest(events=[Event(op=9, user="a", item="b")]), "events[0].op"),
    (
        "Record",
        wire.RecordRequest(events=[Event(user="a", item="b", timestamp={"seconds": 2**62})]),
        "timestamp",
    ),
    (
        "Record",
        wire.RecordRequest(events=[Event(user="a", item="b", timestamp={"seconds": -(2**62)})]),
        "timestamp",
    ),
]


def failure(method, request, **options):
    with pytest.raises(grpc.RpcError) as raised:
        method(request, **options)
    return raised.value.code(), raised.value.details()


@pytest.mark.parametrize(("method", "message", "named"), BAD_REQUESTS, ids=[case[2] for case in BAD_REQUESTS])
def test_a_bad_request_names_its_field_and_stores_nothing(method, message, named, stub, client):
    before = client.status().events
    code, details = failure(getattr(stub, method), message)
    assert code is StatusCode.INVALID_ARGUMENT
    assert named in details
    assert client.status().events == before


def test_bytes_that_are_no_request(channel):
    recommend = channel.unary_unary("/lensq.v1.SamplerService/Recommend")
    code, details = failure(recommend, b"\x0a\x02\xff\xfe")
    assert (code, details) == (
        StatusCode.INVALID_ARGUMENT,
        "the request is not a valid lensq.v1.RecommendRequest",
    )


def test_a_request_past_the_size_limit(channel, client):
    recommend = channel.unary_unary("/lensq.v1.SamplerService/Recommend")
    code, details = failure(recommend, bytes(limits.REQUEST_BYTES + 1))
    assert code is StatusCode.RESOURCE_EXHAUSTED
    assert str(limits.REQUEST_BYTES) in details

    titled = {"op": "item", "item": "i", "title": "t" * limits.TITLE_BYTES}
    with pytest.raises(LimitError, match=str(limits.REQUEST_BYTES)):
        client.record([titled] * (limits.REQUEST_BYTES // limits.TITLE_BYTES))


def test_a_request_past_the_default_size_of_grpc_is_taken(client):
    assert len(client.recommend("u1", exclude=[f"{at:0500}" for at in range(10_000)]).items) == 10


def test_writes_past_the_concurrency_limit_are_refused_while_reads_go_on(server, stub, channel, client):
    request = wire.RecordRequest(events=[Event(op="OP_ADD", user="crowd", item="i1")])
    with Store(server.db) as store, store.write():
        waiting = [stub.Record.future(request) for _ in range(limits.CONCURRENT_REQUESTS)]
        wait_until(lambda: metric(server.http, "lensq_requests_in_progress") == len(waiting), "a full server")

        assert failure(stub.Record, request)[0] is StatusCode.RESOURCE_EXHAUSTED
        with pytest.raises(
            UnavailableError, match=f"limit of {limits.CONCURRENT_REQUESTS} concurrent writes"
        ):
            client.record([{"user": "crowd", "item": "i1"}])
        assert client.recommend("u1").items
        assert client.recommend_many(["u1", "u2"])
        health = health_pb2_grpc.HealthStub(channel).Check(health_pb2.HealthCheckRequest())
        assert health.status == health.SERVING

    assert all(call.result().events == 1 for call in waiting)
    assert client.ratings("crowd")[0].value == len(waiting)


@pytest.mark.parametrize(
    ("method", "message"),
    [
        ("RecommendMany", wire.RecommendManyRequest(users=["u1"])),
        ("Similar", wire.SimilarRequest(item="i1", filters={"exclude": ["x" * 500] * 600})),
    ],
    ids=["a bulk method", "a large request"],
)
def test_bulk_calls_take_neither_the_threads_nor_the_room_of_single_reads(
    method, message, server, stub, client, monkeypatch
):
    freed, real = threading.Event(), getattr(Methods, method)
    monkeypatch.setattr(Methods, method, lambda *args: freed.wait() and real(*args))
    monkeypatch.setattr(limits, "CONCURRENT_REQUESTS", 12)
    try:
        waiting = [getattr(stub, method).future(message) for _ in range(13)]
        (refused,) = wait_until(lambda: [call for call in waiting if call.done()], "one call too many")
        assert refused.code() is StatusCode.RESOURCE_EXHAUSTED
        assert client.recommend("u1").items
    finally:
        freed.set()
    assert sum(call.code() is StatusCode.OK for call in waiting) == 12


def test_a_write_whose_deadline_passes_in_the_queue_is_dropped_and_reads_go_on(server, stub, client):
    def in_progress():
        return metric(server.http, "lensq_requests_in_progress")

    with Store(server.db) as store, store.write(), Client(server.address, timeout=0.5) as hasty:
        request = wire.RecordRequest(events=[Event(user="patient", item="i1")])
        patient = [stub.Record.future(request) for _ in range(WRITES_AT_ONCE)]
        wait_until(lambda: in_progress() == WRITES_AT_ONCE, "the first writes")
        with pytest.raises(UnavailableError, match="timeout"):
            hasty.record([{"user": "hasty", "item": "i1"}])
        assert client.recommend("u1").items
        wait_until(lambda: in_progress() == WRITES_AT_ONCE, "the server to drop the last write")

    assert all(call.result().events == 1 for call in patient)
    assert client.ratings("hasty") == []


def test_a_long_call_is_dropped_when_its_caller_goes(server, stub, monkeypatch):
    started, dropped = threading.Event(), threading.Event()

    def endless(*_):
        started.set()
        try:
            yield from itertools.repeat(wire.RecommendManyResponse())
        finally:
            dropped.set()

    monkeypatch.setattr(Methods, "RecommendMany", endless)
    call = stub.RecommendMany.future(wire.RecommendManyRequest())
    wait_until(started.is_set, "the call to start")
    assert stub.Status(wire.StatusRequest()).users
    call.cancel()
    wait_until(dropped.is_set, "the work to end")
    assert metric(server.http, "lensq_requests_total", method="RecommendMany", code="CANCELLED") == 1


def test_before_the_first_refit(tmp_path):
    with running_sampler(tmp_path / "new.db") as server, Client(server.address) as client:
        client.record([{"user": "a", "item": "b"}])
        answer = client.recommend("c")
        assert (answer.strategy, answer.description, answer.items[0].item) == ("popular", None, "b")
        assert client.status().description_age_seconds is None
        with pytest.raises(NotReadyError):
            client.spectrum()


def test_the_text_of_a_bug_goes_to_the_log_and_not_to_the_caller(stub, monkeypatch, caplog):
    monkeypatch.setattr(Methods, "Status", lambda *_: {}["private"])
    code, details = failure(stub.Status, wire.StatusRequest())
    assert code is StatusCode.INTERNAL
    assert "private" not in details
    assert "private" in caplog.text


def test_a_client_with_no_server_says_where_it_looked():
    address = f"127.0.0.1:{free_port()}"
    with Client(address) as client, pytest.raises(UnavailableError, match=address):
        client.status()


@pytest.mark.parametrize("address", ["", "http://127.0.0.1:1", "name:secret@127.0.0.1:1"])
def test_a_client_refuses_what_is_not_an_address(address):
    with pytest.raises(InvalidInputError, match="HOST:PORT"):
        Client(address)
