"""The settings of the sampler and the refitter. Importing this loads neither."""

import re
import ssl
import sys
from dataclasses import dataclass, field
from ipaddress import IPv4Network, IPv6Network, ip_network
from typing import TYPE_CHECKING

from lensq.errors import InvalidInputError
from lensq.events.rules import check_id
from lensq.settings import KEEP, MAX_DELAY, check_settings, setting
from lensq.v1.credentials import File, read_authority, read_identity
from lensq_services.access import Access
from lensq_services.net.port import Address

if TYPE_CHECKING:
    import grpc

    from lensq.answers import Status

_LONGEST_SECONDS = 1_000_000
_REFIT_SHARE = 0.05
# As a browser writes it: in lower case, with no path.
_ORIGIN = re.compile(r"[a-z][a-z0-9+.-]*://([a-z0-9._-]+|\[[0-9a-f:]+\])(:[0-9]+)?")


@dataclass(frozen=True)
class Timers:
    """For the connections of HTTP and of gRPC."""

    # Longer than the 60 s for which most load balancers keep an idle connection, so that they close first.
    keepalive: float = setting(
        "--keepalive SECONDS",
        75.0,
        "Ping or close a connection after this many seconds of silence.",
        least=0.1,
        most=_LONGEST_SECONDS,
    )
    max_connection_age: float = setting(
        "--max-connection-age SECONDS",
        300.0,
        "Ask a client to reconnect after this many seconds. 0 means never.",
        least=0,
        most=_LONGEST_SECONDS,
    )

    def __post_init__(self) -> None:
        check_settings(self)


@dataclass(frozen=True)
class SamplerSettings:
    listen: str = setting("--listen HOST:PORT", "127.0.0.1:50051", "Serve gRPC here.")
    http: str | None = setting(
        "--http HOST:PORT", None, "Serve JSON, the console, the probes and /metrics here."
    )
    public: str | None = setting(
        "--public HOST:PORT", None, "Serve web pages here, with users' tokens or with none."
    )
    public_types: tuple[str, ...] = setting(
        "--public-types TYPE,...",
        (),
        "Let a user's token record these types of event, such as view,cart.",
        parse=lambda text: () if text == "none" else tuple(name.strip() for name in text.split(",")),
    )
    public_rate: float = setting(
        "--public-rate N",
        20.0,
        "Allow each user, or each address without a token, this many public calls a second.",
        least=0.01,
    )
    public_proxies: int = setting(
        "--public-proxies N",
        0,
        "Find a caller's address in X-Forwarded-For, behind this many proxies of yours.",
        least=0,
    )
    access: Access = field(default_factory=Access)
    tls_cert: File | None = setting("--tls-cert FILE", None, "Serve calls over TLS with this certificate.")
    tls_key: File | None = setting(
        "--tls-key FILE", None, "Read that certificate's private key from this file.", secret=True
    )
    tls_client_ca: File | None = setting(
        "--tls-client-ca FILE", None, "Let in only callers with a certificate from this authority."
    )
    workers: int = setting("--workers N", 1, "Answer calls in this many processes.", least=1, most=256)
    cors_origins: tuple[str, ...] = setting(
        "--cors-origin URL", (), "Let web pages from this origin call the sampler. You can repeat this flag."
    )
    timers: Timers = field(default_factory=Timers)
    trusted_proxies: tuple[str, ...] = setting(
        "--trusted-proxy NETWORK",
        (),
        "Let the console save over plain HTTP from this address or network, where your TLS proxy is.",
    )

    def __post_init__(self) -> None:
        check_settings(self)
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
        if self.public is not None:
            Address.parse(self.public)
        for name in self.public_types:
            check_id("a type in --public-types", name)
        self.proxy_networks()
        self.credentials()

    def proxy_networks(self) -> list[IPv4Network | IPv6Network]:
        try:
            return [ip_network(network, strict=False) for network in self.trusted_proxies]
        except ValueError as error:
            raise InvalidInputError(
                f"--trusted-proxy must be such as 10.0.0.7 or 10.0.0.0/8: {error}"
            ) from None

    def credentials(self) -> "grpc.ServerCredentials | None":
        if self.tls_cert is None and self.tls_key is None and self.tls_client_ca is None:
            return None
        import grpc

        identity = read_identity(self.tls_cert, self.tls_key)
        clients = None if self.tls_client_ca is None else read_authority(self.tls_client_ca)
        return grpc.ssl_server_credentials([identity], clients, require_client_auth=clients is not None)

    def tls_context(self, *, public: bool = False) -> ssl.SSLContext | None:
        """The same credentials, for HTTP. The public port's callers have no certificates."""
        if self.tls_cert is None:
            return None
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain(self.tls_cert, self.tls_key)
        if self.tls_client_ca is not None and not public:
            context.load_verify_locations(self.tls_client_ca)
            context.verify_mode = ssl.CERT_REQUIRED
        return context


@dataclass(frozen=True)
class RefitterSettings:
    min_events: int | None = setting(
        "--min-events N",
        None,
        f"Refit after this many events.  [default: {_REFIT_SHARE:.0%} of the ratings]",
        least=1,
    )
    interval: float = setting(
        "--interval SECONDS", 60.0, "Refit after any event, once this many seconds have passed.", least=0
    )
    keep: int = setting(
        "--keep N", KEEP, "Keep this many descriptions (fitted models), so that you can roll back.", least=1
    )
    timeout: float = setting(
        "--refit-timeout SECONDS", 6 * 3600.0, "Count a refit as stuck after this many seconds.", least=0.001
    )
    nice: int = setting("--nice N", 10, "Lower the refitter's CPU priority by this much.", least=0, most=19)
    cluster: str | None = setting(
        "--cluster ADDRESS", None, "Share the work of reading every user among this Dask scheduler's workers."
    )
    replica: str | None = setting(
        "--replica URL", None, "Read the ratings from this Postgres standby.", secret=True
    )
    max_delay: float = setting(
        "--max-delay SECONDS",
        MAX_DELAY,
        "Hold back a new description that scores far worse than the active one for up to this many seconds.",
        least=0,
        most=86_400,
    )

    def __post_init__(self) -> None:
        check_settings(self)

    def is_due(self, status: "Status") -> bool:
        if status.pinned or not status.ratings or status.events_since_refit <= 0:
            return False
        if status.description_age_seconds is None or status.description_age_seconds >= self.interval:
            return True
        return status.events_since_refit >= (self.min_events or _REFIT_SHARE * status.ratings)
