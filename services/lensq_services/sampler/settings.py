"""How a sampler listens."""

import sys
from dataclasses import dataclass, field

import grpc

from lensq.errors import InvalidInputError
from lensq.v1.credentials import File, read_authority, read_identity
from lensq_services.access import Access

_MOST_WORKERS = 256


@dataclass(frozen=True)
class SamplerSettings:
    """`listen` is for gRPC, and `http` for metrics, probes and the dashboard. Both are HOST:PORT."""

    listen: str = "127.0.0.1:50051"
    http: str | None = None
    access: Access = field(default_factory=Access)
    tls_cert: File | None = None
    tls_key: File | None = field(default=None, repr=False)
    # With this, callers must show a certificate that it signed.
    tls_client_ca: File | None = None
    workers: int = 1

    def __post_init__(self) -> None:
        if not 1 <= self.workers <= _MOST_WORKERS:
            raise InvalidInputError(f"--workers must be from 1 to {_MOST_WORKERS}, not {self.workers}")
        if self.workers > 1 and sys.platform != "linux":
            raise InvalidInputError("--workers needs Linux, whose kernel spreads connections over processes")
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
