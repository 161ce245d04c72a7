"""The flags of the sampler's ports."""

from typing import TYPE_CHECKING, Any

from lensq_services.cli import flags
from lensq_services.cli.flags import FILE, flag

if TYPE_CHECKING:
    from lensq_services.access import Access
    from lensq_services.sampler import SamplerSettings


@flags.bundle(
    "listening",
    flag("--listen", metavar="HOST:PORT", default="127.0.0.1:50051", help="Serve gRPC here."),
    flag("--http", metavar="HOST:PORT", help="Serve the dashboard, /healthz, /readyz and /metrics here."),
    flags.access,
    flag("--tls-cert", type=FILE, help="Serve gRPC over TLS with this certificate."),
    flag("--tls-key", type=FILE, help="Its private key."),
    flag("--tls-client-ca", type=FILE, help="Let in only callers with a certificate from this authority."),
    flag("--workers", default=1, help="How many processes answer."),
)
def listening(
    listen: str, http: Any, access: "Access", tls_cert: Any, tls_key: Any, tls_client_ca: Any, workers: int
) -> "SamplerSettings":
    from lensq_services.sampler import SamplerSettings

    return SamplerSettings(listen, http, access, tls_cert, tls_key, tls_client_ca, workers)
