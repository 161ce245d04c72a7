"""Brings a database to this release's schema, and leaves alone one that a newer release has written."""

import logging
import threading
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from lensq.errors import AccessError, NotFoundError, StoreError
from lensq.sql.database import Database
from lensq.sql.errors import ReadOnlyError
from lensq.sql.session import Session

# Oldest first. Listed here so that opening a current database need not load Alembic.
REVISIONS = ("1", "2", "3", "4")
VERSION_TABLE = "lensq_schema_version"

_log = logging.getLogger(__name__)
_SELECT = f"SELECT * FROM {VERSION_TABLE}"
_GRANTS = """
SELECT CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END,
       CASE privilege_type WHEN 'UPDATE' THEN 'INSERT, UPDATE, DELETE' ELSE privilege_type END
FROM pg_class, aclexplode(coalesce(relacl, acldefault('r', relowner))) WHERE oid = 'lensq_state'::regclass
"""
# One statement may rewrite a whole table. Under the usual deadline, a large store could never be opened.
_STATEMENT_SECONDS = 600
# Alembic keeps the migration in progress in module-level state.
_one_at_a_time = threading.Lock()


def prepare(database: Database, *, create: bool) -> str | None:
    """The schema's version, if it is an older one that we may not change. It can still be read."""
    with database.reading() as session:
        found = _revision(database, session)
    if found is None and not create:
        raise NotFoundError(f"{database.location} holds no lensq data yet: run `lensq import` or an agent")
    database.set_up()
    try:
        if found != REVISIONS[-1]:
            upgrade(database)
    except (AccessError, ReadOnlyError) as error:
        if found is None:
            raise
        _log.info("reading schema version %s as it is: %s", found, error)
        return found
    return None


def older_version(database: Database) -> str | None:
    return next((found for (found,) in database.fetch(_SELECT) if found in REVISIONS[:-1]), None)


def copy_grants(connection: Any, tables: Sequence[str]) -> None:
    """On Postgres, give new tables to whoever could read or write the store."""
    cursor = connection.connection.cursor()
    for role, rights in cursor.execute(_GRANTS).fetchall():
        cursor.execute(f"GRANT {rights} ON {', '.join(tables)} TO {role}")


def _revision(database: Database, session: Session) -> str | None:
    if not session.has_table(VERSION_TABLE):
        return None
    found: str | None = next((row[0] for row in session.fetch(_SELECT)), None)
    if found is not None and found not in REVISIONS:
        raise StoreError(
            f"{database.location} has schema version {found}, from a newer release of lensq; "
            f"this one reads up to version {REVISIONS[-1]}. Upgrade lensq"
        )
    return found


def upgrade(database: Database) -> None:
    from alembic import command
    from alembic.config import Config

    from lensq.store.people.upgrading import rebuild

    try:
        with _one_at_a_time, database.writing() as session:
            session.lock_common()
            session.allow(_STATEMENT_SECONDS)
            # Another process may have got here first.
            if (found := _revision(database, session)) != REVISIONS[-1]:
                config = Config(attributes={"connection": session.connection})
                config.set_main_option("script_location", str(Path(__file__).parent).replace("%", "%%"))
                command.upgrade(config, "head")
                # What only follows from other tables is worked out by today's code, on today's schema.
                if found in ("1", "2", "3"):
                    rebuild(session)
    except AccessError as error:
        raise AccessError(f"{error}. Its owner must open it once, with `lensq status` say") from error
