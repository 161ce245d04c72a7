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
    flag("--http", metavar="HOST:PORT", help="Serve JSON, the dashboard, the probes and /metrics here."),
    flags.access,
    flag("--tls-cert", type=FILE, help="Serve calls over TLS with this certificate."),
    flag("--tls-key", type=FILE, help="Read that certificate's private key from this file."),
    flag("--tls-client-ca", type=FILE, help="Let in only callers with a certificate from this authority."),
    flag("--workers", default=1, help="Answer calls in this many processes."),
    flag(
        "--cors-origin",
        metavar="URL",
        multiple=True,
        help="Let web pages from this origin call the sampler. You can repeat this flag.",
    ),
    flag("--keepalive", default=75.0, help="Ping or close a connection after this many seconds of silence."),
    flag(
        "--max-connection-age",
        default=300.0,
        help="Ask a client to reconnect after this many seconds. 0 means never.",
    ),
)
def listening(
    listen: str,
    http: Any,
    access: "Access",
    tls_cert: Any,
    tls_key: Any,
    tls_client_ca: Any,
    workers: int,
    cors_origin: tuple[str, ...],
    keepalive: float,
    max_connection_age: float,
) -> "SamplerSettings":
    from lensq_services.net.http import Timers
    from lensq_services.sampler import SamplerSettings

    timers = Timers(keepalive, max_connection_age)
    return SamplerSettings(
        listen, http, access, tls_cert, tls_key, tls_client_ca, workers, cors_origin, timers
    )
