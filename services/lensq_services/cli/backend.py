"""Chooses who answers a query command: a sampler in this process, or a running one over gRPC."""

from typing import TYPE_CHECKING, TypeAlias

import click
from click.core import ParameterSource

from lensq_services.cli import flags
from lensq_services.cli.flags import FILE, flag, switch

if TYPE_CHECKING:
    from lensq.admin import Admin
    from lensq.client import Client
    from lensq.engine import Sampler
    from lensq.store import Store

Answerer: TypeAlias = "Sampler | Client"


@flags.bundle(
    "remote",
    flags.db,
    flag("--server", metavar="HOST:PORT", help="Ask this running sampler, instead of reading the database."),
    flag("--token", help="Send this token to the sampler. It is safer to set LENSQ_TOKEN."),
    switch("--tls", help="Connect with TLS, and trust the system's certificate authorities."),
    flag("--tls-ca", type=FILE, help="Connect with TLS, and trust the certificate authority in this file."),
    flag("--tls-cert", type=FILE, help="Present this client certificate, for mutual TLS."),
    flag("--tls-key", type=FILE, help="Read that certificate's private key from this file."),
)
def target(
    server: str | None,
    token: str | None,
    tls: bool,
    tls_ca: str | None,
    tls_cert: str | None,
    tls_key: str | None,
) -> "Client | None":
    """Gives a command `db`, and `remote`, which is None unless a server is to be asked."""
    context = click.get_current_context()
    typed = {
        name for name in ("db", "server") if context.get_parameter_source(name) is ParameterSource.COMMANDLINE
    }
    if len(typed) == 2:
        raise click.UsageError("give --db or --server, not both")
    if server is None or "db" in typed:
        return None
    from lensq.client import Client

    client = Client(
        server, token=token, tls=tls, tls_ca=tls_ca, tls_cert=tls_cert, tls_key=tls_key, timeout=120
    )
    return context.with_resource(client)


def open_store(db: str, create: bool = False) -> "Store":
    from lensq.store import Store

    return click.get_current_context().with_resource(Store(db, create=create))


@flags.bundle("store", flags.db)
def stored(db: str) -> "Store":
    """Gives a command the `store`, which must exist."""
    return open_store(db)


def keeper(db: str, remote: "Client | None", create: bool = False) -> "Store | Client":
    """For `status` and `record`, which need no description loaded."""
    return remote or open_store(db, create)


@flags.bundle("sampler", target)
def sampler(db: str, remote: "Client | None") -> "Sampler | Client":
    if remote is not None:
        return remote
    store = open_store(db)
    from lensq.engine import Sampler

    return Sampler(store)


def admin_of(sampler: Answerer) -> "Admin | Client":
    from lensq.client import Client

    if isinstance(sampler, Client):
        return sampler
    from lensq.admin import Admin

    return Admin(sampler.store, sampler)
