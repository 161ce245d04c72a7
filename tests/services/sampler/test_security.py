"""Tokens and TLS, on real servers."""

import logging

import grpc
import pytest
from grpc import StatusCode
from grpc_health.v1 import health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection_pb2, reflection_pb2_grpc

from harness.certificates import make_certificates
from lensq.client import Client
from lensq.errors import AccessError, InvalidInputError, UnavailableError
from lensq_services.access import Access
from lensq_services.sampler import SamplerSettings
from lensq_services.sampler.methods import SERVICE
from tests.support.serving import fetch, metric, running_sampler

READ, WRITE = "reader-secret", "writer-secret"
EVENT = [{"user": "a", "item": "b"}]


@pytest.fixture(scope="module")
def tls(tmp_path_factory):
    return make_certificates(tmp_path_factory.mktemp("tls"))


def allowed(call):
    try:
        call()
    except AccessError as error:
        assert "secret" not in str(error)
        return False
    return True


@pytest.mark.parametrize(
    ("access", "readers", "writers"),
    [
        (Access(READ, WRITE), {READ, WRITE}, {WRITE}),
        (Access(read_token=READ), {READ}, set()),
        (Access(write_token=WRITE), {WRITE}, {WRITE}),
        (Access(read_token=READ, insecure=True), {READ}, set()),
    ],
    ids=["both", "read only", "write only", "insecure does not undo a token"],
)
def test_who_may_read_and_write(access, readers, writers, shop, caplog, capfd):
    caplog.set_level(logging.DEBUG)
    with running_sampler(shop, access=access) as server:
        for token in (None, READ, WRITE, READ[:-1], WRITE + "x"):
            with Client(server.address, token=token) as client:
                assert allowed(client.status) is (token in readers)
                assert allowed(lambda client=client: client.record(EVENT)) is (token in writers)
        reader = min(readers)
        assert metric(server.http, "lensq_events_total", reader) == 320 + len(writers)
        pages = [fetch(server.http, path, Authorization=f"Bearer {reader}")[1] for path in ("/", "/metrics")]
    assert "secret" not in "".join([caplog.text, *capfd.readouterr(), *pages, repr(access)])


def test_without_a_token_only_health_answers(shop):
    with (
        running_sampler(shop, access=Access(READ, WRITE)) as server,
        grpc.insecure_channel(server.address) as channel,
    ):
        for method in SERVICE.methods_by_name:
            with pytest.raises(grpc.RpcError) as raised:
                channel.unary_unary(f"/{SERVICE.full_name}/{method}")(b"")
            assert raised.value.code() is StatusCode.UNAUTHENTICATED
        assert metric(server.http, "lensq_requests_total", READ, code="UNAUTHENTICATED") == len(
            SERVICE.methods
        )

        def services(**options):
            ask = iter([reflection_pb2.ServerReflectionRequest(list_services="")])
            (reply,) = reflection_pb2_grpc.ServerReflectionStub(channel).ServerReflectionInfo(ask, **options)
            return [service.name for service in reply.list_services_response.service]

        with pytest.raises(grpc.RpcError, match="UNAUTHENTICATED"):
            services()
        assert SERVICE.full_name in services(metadata=[("authorization", f"bearer {READ}")])
        health = health_pb2_grpc.HealthStub(channel).Check(
            health_pb2.HealthCheckRequest(service=SERVICE.full_name)
        )
        assert health.status == health.SERVING


def reaches(address, **options):
    with Client(address, **options) as client:
        try:
            return client.status().users == 40
        except UnavailableError:
            return False


def test_tls(shop, tls, tmp_path):
    with running_sampler(shop, tls_cert=tls.server_cert, tls_key=tls.server_key) as server:
        assert reaches(server.address, tls_ca=tls.ca)
        assert not reaches(server.address)
        assert not reaches(server.address, tls=True)
        assert not reaches(server.address, tls_ca=make_certificates(tmp_path / "other").ca)


def test_mutual_tls(shop, tls, tmp_path):
    other = make_certificates(tmp_path / "other")
    with running_sampler(
        shop, tls_cert=tls.server_cert, tls_key=tls.server_key, tls_client_ca=tls.ca
    ) as server:
        assert reaches(server.address, tls_ca=tls.ca, tls_cert=tls.client_cert, tls_key=tls.client_key)
        assert not reaches(server.address, tls_ca=tls.ca)
        assert not reaches(
            server.address, tls_ca=tls.ca, tls_cert=other.client_cert, tls_key=other.client_key
        )


def test_bad_tls_files_are_refused_before_anything_listens(tls):
    pair = {"tls_cert": tls.server_cert, "tls_key": tls.server_key}
    for settings, problem in [
        ({"tls_cert": tls.server_cert}, "both a certificate and its key"),
        ({"tls_client_ca": tls.ca}, "both a certificate and its key"),
        (pair | {"tls_key": tls.client_key}, "matching"),
        (pair | {"tls_key": tls.server_key.read_text()}, "cannot read"),
        (pair | {"tls_client_ca": tls.server_key}, "no PEM certificate"),
    ]:
        with pytest.raises(InvalidInputError, match=problem) as raised:
            SamplerSettings(**settings)
        assert "PRIVATE" not in str(raised.value)


@pytest.mark.parametrize("setting", ["listen", "http"])
def test_neither_port_opens_to_other_machines_unasked(setting):
    with pytest.raises(AccessError, match="--insecure"):
        SamplerSettings(**{setting: "0.0.0.0:0"})
