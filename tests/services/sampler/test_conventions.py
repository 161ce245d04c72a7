"""What gRPC's clients and load balancers expect of a server: health, pings, connection age, reflection."""

import json
import queue
import time
from concurrent.futures import ThreadPoolExecutor

import grpc
import psutil
import pytest
from google.protobuf.descriptor_pb2 import FileDescriptorProto
from grpc import StatusCode
from grpc_health.v1.health_pb2 import HealthCheckRequest, HealthCheckResponse
from grpc_health.v1.health_pb2_grpc import HealthStub
from grpc_reflection.v1alpha.reflection_pb2 import ServerReflectionRequest, ServerReflectionResponse

from harness.processes import free_port, service, wait_until
from lensq import limits
from lensq.v1.sampler_pb2 import StatusRequest
from lensq.v1.sampler_pb2_grpc import SamplerServiceStub
from lensq_services.access import Access
from lensq_services.sampler.methods import SERVICE
from lensq_services.settings import Timers
from tests.support.buf import buf
from tests.support.serving import connect, metric, running_sampler

OWN_CONNECTION = ("grpc.use_local_subchannel_pool", 1)
CHECKING = {"loadBalancingConfig": [{"round_robin": {}}], "healthCheckConfig": {"serviceName": ""}}
PREFACE = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"
SETTINGS, PING, GOAWAY = 4, 6, 7


def ask_while_checking_health(address, **options):
    with grpc.insecure_channel(
        address, [("grpc.service_config", json.dumps(CHECKING)), OWN_CONNECTION]
    ) as channel:
        return SamplerServiceStub(channel).Status(StatusRequest(), timeout=30, **options).users


def test_clients_that_check_health_may_come_and_go(shop, tmp_path):
    address = f"127.0.0.1:{free_port()}"
    with service("sampler", "--db", shop, "--listen", address, log=tmp_path / "log") as sampler:
        sampler.wait_for_output("serving gRPC")
        with ThreadPoolExecutor(30) as pool:
            assert set(pool.map(ask_while_checking_health, [address] * 2000)) == {40}


def test_a_client_that_checks_health_reaches_a_sampler_with_a_token(shop):
    with running_sampler(shop, access=Access(read_token="r")) as server:
        assert ask_while_checking_health(server.address, metadata=[("authorization", "Bearer r")]) == 40


def test_watchers_take_no_slot_and_hear_only_of_changes(shop):
    with running_sampler(shop) as server, grpc.insecure_channel(server.address) as channel:
        health = HealthStub(channel)
        watchers = [health.Watch(HealthCheckRequest()) for _ in range(2 * limits.CONCURRENT_REQUESTS)]
        assert {next(watcher).status for watcher in watchers} == {HealthCheckResponse.SERVING}
        stranger = health.Watch(HealthCheckRequest(service="other"))
        assert SamplerServiceStub(channel).Status(StatusRequest()).users == 40
        # Long enough for two more rounds of the server's own check.
        time.sleep(2.2)

        server.stop.set()
        for watcher in watchers:
            assert [news.status for news in watcher] == [HealthCheckResponse.NOT_SERVING]
        assert [news.status for news in stranger] == [HealthCheckResponse.SERVICE_UNKNOWN]


def frame(kind, payload=b"", flags=0):
    return len(payload).to_bytes(3) + bytes([kind, flags, 0, 0, 0, 0]) + payload


def frames(connection):
    """(Kind, flags, payload) of each HTTP/2 frame that arrives, until the server hangs up."""
    connection.sendall(PREFACE + frame(SETTINGS) + frame(SETTINGS, flags=1))
    with connection.makefile("rb") as stream:
        while head := stream.read(9):
            yield head[3], head[4], stream.read(int.from_bytes(head[:3]))


def test_a_client_may_ping_as_often_as_it_likes(server):
    with connect(server.address) as connection:
        arriving = frames(connection)
        next(arriving)
        for number in range(10):
            ping = number.to_bytes(8)
            connection.sendall(frame(PING, ping))
            replies = (each for each in arriving if each[0] == GOAWAY or each[:2] == (PING, 1))
            assert next(replies) == (PING, 1, ping)


def test_connections_that_fall_silent_are_closed(shop):
    with running_sampler(shop, timers=Timers(keepalive=0.5, max_connection_age=0)) as server:
        with connect(server.address) as connection:
            assert PING in [kind for kind, _, _ in frames(connection)]
        for address, beginning in [
            (server.address, b""),
            (server.http, b""),
            (server.http, b"GET /healthz HTTP/1.1\r\nHo"),
        ]:
            with connect(address) as connection:
                connection.sendall(beginning)
                while connection.recv(1000):
                    pass
        with connect(server.http) as connection:
            connection.sendall(
                f"POST /{SERVICE.full_name}/Status HTTP/1.1\r\nHost: localhost\r\n"
                "Content-Type: application/json\r\nContent-Length: 2\r\n\r\n{".encode()
            )
            assert b" 504 " in connection.recv(1000)


def test_an_old_connection_is_replaced_without_a_failed_call(shop):
    with (
        running_sampler(shop, timers=Timers(max_connection_age=0.2)) as server,
        grpc.insecure_channel(server.address, [OWN_CONNECTION]) as channel,
    ):
        port, used = int(server.address.rpartition(":")[2]), set()

        def reconnected():
            for _ in range(20):
                assert SamplerServiceStub(channel).Status(StatusRequest()).users == 40
            ours = psutil.Process().net_connections("tcp")
            used.update(each.laddr.port for each in ours if each.raddr and each.raddr.port == port)
            return len(used) > 3

        wait_until(reconnected, "new connections")

        with connect(server.http) as connection:

            def told_to_close():
                connection.sendall(b"HEAD /healthz HTTP/1.1\r\nHost: localhost\r\n\r\n")
                return b"Connection: close" in connection.recv(1000)

            assert not told_to_close()
            wait_until(told_to_close, "the HTTP connection to grow old")


def test_a_burst_of_calls_is_answered_or_refused_by_name(stub):
    calls = [stub.Status.future(StatusRequest()) for _ in range(4000)]
    assert {call.code() for call in calls} <= {StatusCode.OK, StatusCode.RESOURCE_EXHAUSTED}


@pytest.mark.parametrize("version", ["v1", "v1alpha"])
def test_reflection_describes_every_service_that_it_lists(version, server, channel):
    reflect = channel.stream_stream(
        f"/grpc.reflection.{version}.ServerReflection/ServerReflectionInfo",
        ServerReflectionRequest.SerializeToString,
        ServerReflectionResponse.FromString,
    )
    (listing,) = reflect(iter([ServerReflectionRequest(list_services="")]))
    names = [each.name for each in listing.list_services_response.service]
    assert {SERVICE.full_name, f"grpc.reflection.{version}.ServerReflection"} < set(names)
    replies = reflect(ServerReflectionRequest(file_containing_symbol=name) for name in names)
    for name, reply in zip(names, replies, strict=True):
        file = FileDescriptorProto.FromString(reply.file_descriptor_response.file_descriptor_proto[0])
        assert f"{file.package}.{file.service[0].name}" == name

    flags = "--protocol=grpc", "--http2-prior-knowledge", f"--reflect-protocol=grpc-{version}"
    asked = buf("curl", *flags, "--data={}", f"http://{server.address}/{SERVICE.full_name}/Status")
    assert json.loads(asked.stdout)["users"] == "40"


def test_the_socket_for_its_own_check_is_no_way_around_tls(shop, monkeypatch):
    name = f"unix-abstract:lensq-test-{free_port()}"
    monkeypatch.setattr("lensq_services.sampler.rpc._private_address", lambda: name)
    with running_sampler(shop), grpc.insecure_channel(name) as channel:
        assert (
            SamplerServiceStub(channel).Status.future(StatusRequest()).code() is StatusCode.PERMISSION_DENIED
        )


def test_a_call_whose_request_is_late_missing_or_unknown_ends_and_frees_its_slot(shop):
    with (
        running_sampler(shop, timers=Timers(keepalive=0.5)) as server,
        grpc.insecure_channel(server.address) as channel,
    ):
        never = queue.SimpleQueue()
        for path in (f"/{SERVICE.full_name}/Status", "/grpc.health.v1.Health/Check"):
            method = channel.stream_unary(path)
            late = method.future(iter(never.get, None))
            assert method.future(iter([])).code() is StatusCode.INVALID_ARGUMENT
            assert method.future(iter([b"\xff"])).code() is StatusCode.INVALID_ARGUMENT
            assert (late.code(), "--keepalive" in late.details()) == (StatusCode.DEADLINE_EXCEEDED, True)
            never.put(None)
        assert channel.unary_unary("/no.Such/Method").future(b"").code() is StatusCode.UNIMPLEMENTED
        assert metric(server.http, "lensq_requests_in_progress") == 0
