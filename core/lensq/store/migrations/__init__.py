"""Brings a database to this release's schema, and leaves alone one that a newer release has written."""

import threading
from pathlib import Path

from lensq.errors import NotFoundError, StoreError
from lensq.store.database import Database, Session

# Oldest first. Listed here so that opening a current database need not load Alembic.
REVISIONS = ("1",)
VERSION_TABLE = "lensq_schema_version"

# Alembic keeps the migration in progress in module-level state.
_one_at_a_time = threading.Lock()


def prepare(database: Database, *, create: bool) -> None:
    with database.session() as session:
        found = _revision(database, session)
    if found is None and not create:
        raise NotFoundError(f"{database.location} holds no lensq data yet: run `lensq import` or an agent")
    database.use_write_ahead_log()
    if found != REVISIONS[-1]:
        _upgrade(database)


def _revision(database: Database, session: Session) -> str | None:
    if not session.has_table(VERSION_TABLE):
        return None
    found: str | None = next((row[0] for row in session.fetch(f"SELECT * FROM {VERSION_TABLE}")), None)
    if found is not None and found not in REVISIONS:
        raise StoreError(
            f"{database.location} has schema version {found}, from a newer release of lensq; "
            f"this one reads up to version {REVISIONS[-1]}. Upgrade lensq"
        )
    return found


def _upgrade(database: Database) -> None:
    from alembic import command
    from alembic.config import Config

    with _one_at_a_time, database.writing() as session:
        # Another process may have got here first.
        if _revision(database, session) != REVISIONS[-1]:
            config = Config(attributes={"connection": session.connection})
            config.set_main_option("script_location", str(Path(__file__).parent).replace("%", "%%"))
            command.upgrade(config, "head")
