"""How a sampler listens."""

import re
import ssl
import sys
from dataclasses import dataclass, field

import grpc

from lensq.errors import InvalidInputError
from lensq.v1.credentials import File, read_authority, read_identity
from lensq_services.access import Access
from lensq_services.net.http import Timers

_MOST_WORKERS = 256
# As a browser writes it: in lower case, with no path.
_ORIGIN = re.compile(r"[a-z][a-z0-9+.-]*://([a-z0-9._-]+|\[[0-9a-f:]+\])(:[0-9]+)?")


@dataclass(frozen=True)
class SamplerSettings:
    """`listen` is for gRPC, and `http` for JSON, metrics, probes and the dashboard. Both are HOST:PORT."""

    listen: str = "127.0.0.1:50051"
    http: str | None = None
    access: Access = field(default_factory=Access)
    tls_cert: File | None = None
    tls_key: File | None = field(default=None, repr=False)
    # With this, callers must show a certificate that it signed.
    tls_client_ca: File | None = None
    workers: int = 1
    # The web pages that may call over HTTP.
    cors_origins: tuple[str, ...] = ()
    timers: Timers = field(default_factory=Timers)

    def __post_init__(self) -> None:
        if not 1 <= self.workers <= _MOST_WORKERS:
            raise InvalidInputError(f"--workers must be from 1 to {_MOST_WORKERS}, not {self.workers}")
        if self.workers > 1 and sys.platform != "linux":
            raise InvalidInputError("--workers needs Linux, whose kernel spreads connections over processes")
        for origin in self.cors_origins:
            if not _ORIGIN.fullmatch(origin):
                raise InvalidInputError(
                    f"--cors-origin must name one origin, as in https://shop.example, not {origin!r}"
                )
        self.access.permit(self.listen)
        if self.http is not None:
            self.access.permit(self.http)
        self.credentials()

    def credentials(self) -> grpc.ServerCredentials | None:
        if self.tls_cert is None and self.tls_key is None and self.tls_client_ca is None:
            return None
        identity = read_identity(self.tls_cert, self.tls_key)
        clients = None if self.tls_client_ca is None else read_authority(self.tls_client_ca)
        return grpc.ssl_server_credentials([identity], clients, require_client_auth=clients is not None)

    def tls_context(self) -> ssl.SSLContext | None:
        """The same credentials, for HTTP."""
        if self.tls_cert is None:
            return None
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain(self.tls_cert, self.tls_key)
        if self.tls_client_ca is not None:
            context.load_verify_locations(self.tls_client_ca)
            context.verify_mode = ssl.CERT_REQUIRED
        return context
