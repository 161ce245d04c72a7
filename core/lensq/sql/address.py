"""Reads the `db` that names a database. Its errors never repeat it, since it may hold a password."""

import os
import re
from typing import Any

import sqlalchemy as sa

from lensq.errors import InvalidInputError
from lensq.sql.database import Database

_KEYWORDS = re.compile(r"\s*(host|hostaddr|port|dbname|user|password|passfile|service|sslmode|options)\s*=")
_SEVERAL_HOSTS = re.compile(r"postgres(?:ql)?(?:\+\w+)?://((?:[^@/]*@)?[^@/?]*,[^@/?]*(?:[/?][^@]*)?)$")


def open_database(db: str | os.PathLike[str], *, create: bool) -> Database:
    """`db` is a file path, a SQLAlchemy URL, or anything that libpq takes."""
    text = os.fspath(db)
    if isinstance(db, str) and _KEYWORDS.match(text) and not os.path.isfile(text):
        return _postgres(text)
    if several := _SEVERAL_HOSTS.match(text):
        return _postgres(f"postgresql://{several[1]}")
    try:
        url = sa.make_url(text) if "://" in text else sa.URL.create("sqlite", database=text)
        backend = url.get_backend_name()
        if backend in ("postgres", "postgresql"):
            url = url.set(drivername="postgresql+psycopg")
            _, parameters = url.get_dialect()().create_connect_args(url)
    except (sa.exc.ArgumentError, ValueError):
        raise _invalid() from None
    if backend == "sqlite":
        return _sqlite(url.database, create)
    if url.drivername != "postgresql+psycopg":
        raise InvalidInputError(f"db must be a file path, or a sqlite or postgresql URL, not {backend}")
    if "@" in (url.host or ""):
        raise InvalidInputError("db is not a valid URL; write an @ in the password as %40")
    return _postgres("", **parameters)


def _sqlite(path: str | None, create: bool) -> Database:
    from lensq.sql.sqlite import Sqlite

    if not path or path == ":memory:":
        raise InvalidInputError(
            "db must name a file: snapshots need a database that two connections can open"
        )
    return Sqlite(os.path.expanduser(path), create=create)


def _postgres(text: str, **parameters: Any) -> Database:
    import psycopg

    from lensq.sql.postgres import Postgres

    try:
        return Postgres(psycopg.conninfo.make_conninfo(text, **parameters))
    except psycopg.ProgrammingError:
        raise _invalid() from None


def _invalid() -> InvalidInputError:
    return InvalidInputError("db is not a valid URL; write it as postgresql://user:password@host/name")
