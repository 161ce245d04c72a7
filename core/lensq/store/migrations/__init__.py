"""Brings a database to this release's schema, and leaves alone one that a newer release has written."""

import logging
import threading
from pathlib import Path

from lensq.errors import AccessError, NotFoundError, StoreError
from lensq.sql.database import Database
from lensq.sql.errors import ReadOnlyError
from lensq.sql.session import Session

# Oldest first. Listed here so that opening a current database need not load Alembic.
REVISIONS = ("1", "2")
VERSION_TABLE = "lensq_schema_version"

_log = logging.getLogger(__name__)
_SELECT = f"SELECT * FROM {VERSION_TABLE}"
# Alembic keeps the migration in progress in module-level state.
_one_at_a_time = threading.Lock()


def prepare(database: Database, *, create: bool) -> bool:
    """False if the schema is an older one that we may not change. It can still be read."""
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
        return False
    return True


def is_current(database: Database) -> bool:
    return not any(found in REVISIONS[:-1] for (found,) in database.fetch(_SELECT))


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

    try:
        with _one_at_a_time, database.writing() as session:
            session.lock_common()
            # Another process may have got here first.
            if _revision(database, session) != REVISIONS[-1]:
                config = Config(attributes={"connection": session.connection})
                config.set_main_option("script_location", str(Path(__file__).parent).replace("%", "%%"))
                command.upgrade(config, "head")
    except AccessError as error:
        raise AccessError(f"{error}. Its owner must open it once, with `lensq status` say") from error
