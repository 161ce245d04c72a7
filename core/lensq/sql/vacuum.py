"""Frees the pages that writes replace on Postgres. Autovacuum comes once a minute, too late for a backlog."""

import logging
import threading

from lensq.errors import LensqError
from lensq.sql.database import Database

_log = logging.getLogger(__name__)
# A vacuum is due once this share of the table has been replaced, so its cost follows that of the writes.
_SHARE = 1 / 8
LEAST_BYTES = 4 * 2**20
_TIMEOUT_SECONDS = 3600


class Vacuum:
    def __init__(self, database: Database) -> None:
        self._database = database
        self._replaced = 0
        self._due: float = LEAST_BYTES
        self._running = threading.Lock()
        self._awaited: threading.Thread | None = None

    def wait(self) -> None:
        """After a large write the next is likely as large, and would grow the table for want of this room."""
        thread, self._awaited = self._awaited, None
        if thread:
            thread.join(self._database.timeout / 4)

    def after_write(self, replaced_bytes: int) -> bool:
        """Whether this write was large, and has started a vacuum to `wait` for."""
        self._replaced += replaced_bytes
        if self._replaced < self._due or not self._running.acquire(blocking=False):
            return False
        self._replaced, large = 0, replaced_bytes >= self._due
        thread = threading.Thread(target=self._run, name="lensq-vacuum", daemon=True)
        thread.start()
        if large:
            self._awaited = thread
        return large

    def _run(self) -> None:
        tables = self._database.busy_tables
        try:
            with self._database.session() as session:
                ((size,),) = session.fetch(f"SELECT pg_relation_size('{tables[0]}')")
                # A table that a restore has dropped meanwhile has no size.
                self._due = max(LEAST_BYTES, _SHARE * (size or 0))
                session.allow(_TIMEOUT_SECONDS)
                # To shorten the file would take a lock that stops readers, on replicas too.
                session.run(f"VACUUM (SKIP_LOCKED, TRUNCATE false) {', '.join(tables)}")
        except LensqError as error:
            _log.debug("leaving it to autovacuum: %s", error)
        finally:
            self._running.release()
