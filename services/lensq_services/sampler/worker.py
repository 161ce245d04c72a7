"""One gRPC server, with health and reflection. A sampler runs one in each of its processes."""

import logging
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import grpc
from grpc_health.v1 import health, health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection

from lensq import limits
from lensq.engine import Sampler
from lensq.errors import LensqError, UnavailableError
from lensq.store import Store
from lensq_services.access import Address
from lensq_services.sampler.calls import Calls
from lensq_services.sampler.gate import Gate
from lensq_services.sampler.meter import Meter
from lensq_services.sampler.methods import SERVICE, Methods
from lensq_services.sampler.settings import SamplerSettings

_log = logging.getLogger(__name__)

_GRACE_SECONDS = 10.0
_CHECK_SECONDS = 1.0
# Threads beyond the limit on requests, so that refusals and probes never wait for one.
_SPARE_THREADS = 64


@contextmanager
def serving(
    store: Store, sampler: Sampler, address: Address, settings: SamplerSettings, meter: Meter
) -> Iterator[None]:
    """Answer calls until the block ends. Then take no more, and let those in progress finish."""
    threads = limits.CONCURRENT_REQUESTS + _SPARE_THREADS
    pool = ThreadPoolExecutor(threads, thread_name_prefix="call")
    server = grpc.server(
        pool,
        interceptors=[Gate(settings.access, meter)] if settings.access.has_token else None,
        maximum_concurrent_rpcs=threads,
        options=[
            ("grpc.max_receive_message_length", limits.REQUEST_BYTES),
            ("grpc.so_reuseport", int(settings.workers > 1)),
        ],
    )
    handlers = grpc.method_handlers_generic_handler(
        SERVICE.full_name, Calls(Methods(store, sampler), meter).handlers()
    )
    server.add_generic_rpc_handlers([handlers])
    probes = health.HealthServicer()
    probes.set(SERVICE.full_name, health_pb2.HealthCheckResponse.SERVING)
    health_pb2_grpc.add_HealthServicer_to_server(probes, server)
    reflection.enable_server_reflection(
        [SERVICE.full_name, health.SERVICE_NAME, reflection.SERVICE_NAME], server
    )
    _bind(server, address, settings.credentials())

    done = threading.Event()
    meter.serving(sampler.description)
    server.start()
    threading.Thread(
        target=_watch, args=(store, sampler, probes, meter, done), name="health", daemon=True
    ).start()
    try:
        yield
    finally:
        done.set()
        probes.enter_graceful_shutdown()
        server.stop(_GRACE_SECONDS).wait()
        pool.shutdown(wait=False)


def _bind(server: grpc.Server, address: Address, credentials: grpc.ServerCredentials | None) -> None:
    try:
        if credentials is None:
            server.add_insecure_port(str(address))
        else:
            server.add_secure_port(str(address), credentials)
    except RuntimeError:
        raise UnavailableError(f"cannot listen on {address}") from None


def _watch(
    store: Store, sampler: Sampler, probes: health.HealthServicer, meter: Meter, done: threading.Event
) -> None:
    """Every answer reads the database, so the server is healthy exactly while the database answers."""
    healthy = True
    while not done.wait(_CHECK_SECONDS):
        meter.serving(sampler.description)
        try:
            store.state()
        except LensqError as error:
            if healthy:
                _log.warning("not serving: %s", error)
            healthy = False
        else:
            if not healthy:
                _log.info("serving again")
            healthy = True
        status = (
            health_pb2.HealthCheckResponse.SERVING if healthy else health_pb2.HealthCheckResponse.NOT_SERVING
        )
        for service in (health.OVERALL_HEALTH, SERVICE.full_name):
            probes.set(service, status)
