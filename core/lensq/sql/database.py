"""Lends connections and runs transactions. What differs by database is in `sqlite.py` and `postgres.py`."""

import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from typing import Any, Literal, TypeVar

import sqlalchemy as sa

from lensq.errors import InvalidInputError, LensqError, StoreError, UnavailableError
from lensq.sql.errors import ReadOnlyError
from lensq.sql.session import Session

Use = Literal["statement", "transaction", "write"]
_Result = TypeVar("_Result")


def configured(name: str, default: float, least: float) -> float:
    text = os.environ.get(name) or str(default)
    with suppress(ValueError):
        if least <= float(text) <= 86_400:
            return float(text)
    raise InvalidInputError(f"{name} must be a number from {least:g} to 86400, not {text!r}")


class Database(ABC):
    """`address` opens the same database again, and may hold a password. `location` is safe to show."""

    # Whether several writes can be under way at once.
    parallel: bool
    # The tables whose rows are replaced all the time, from the largest down. Postgres vacuums them.
    busy_tables: tuple[str, ...] = ()

    def __init__(self, address: str, location: str, dialect: str, **options: Any) -> None:
        self.address, self.location = address, location
        # The seconds for which a statement may go unanswered. Every other deadline is a share of it.
        self.timeout = configured("LENSQ_DB_TIMEOUT", 20, least=0.1)
        self.lock_wait = 0.75 * self.timeout
        # Transactions are begun by hand, so that a lone read costs one round trip. SQLAlchemy's pool is
        # not used, since a checkout costs as much as reading a row.
        self._engine = sa.create_engine(
            f"{dialect}://",
            creator=self._connect,
            isolation_level="AUTOCOMMIT",
            poolclass=sa.NullPool,
            pool_reset_on_return=None,
            hide_parameters=True,
            **options,
        )
        self.dialect = self._engine.dialect.name
        self._errors = (sa.exc.DBAPIError, self._engine.dialect.loaded_dbapi.Error)
        self._idle: list[Session] = []
        # Rises with each `close`, by which a call under way knows to give up.
        self.closings = 0

    @abstractmethod
    def _connect(self) -> Any: ...

    @abstractmethod
    def _session(self, connection: sa.Connection) -> Session: ...

    @abstractmethod
    def _begin_read(self, session: Session, exported: str | None) -> None: ...

    @abstractmethod
    def _begin_write(self, session: Session, polite: bool) -> None: ...

    @abstractmethod
    def _explain(self, cause: Exception) -> type[LensqError]: ...

    def _fetch_alone(self, session: Session, sql: str, parameters: tuple[object, ...]) -> list[Any]:
        return session.fetch(sql, *parameters)

    def _place(self, use: Use) -> AbstractContextManager[object]:
        """Leave to hold one more connection."""
        return nullcontext()

    def set_up(self) -> None:  # noqa: B027
        """Make the settings that the database itself keeps."""

    def scrub(self) -> bool:
        """Remove deleted data from the database's files, if that can be done while others use them."""
        return False

    def close(self) -> None:
        self.closings += 1
        self._drop_idle()

    def _drop_idle(self) -> None:
        with suppress(IndexError):
            while True:
                self._idle.pop().close()

    def fetch(self, sql: str, *parameters: object) -> list[Any]:
        """One read, with the least overhead."""
        closings = self.closings
        with self._place("statement"):
            session, rows = self._start(lambda session: self._fetch_alone(session, sql, parameters), closings)
            self._give_back(session, closings)
        return rows

    def session(self) -> AbstractContextManager[Session]:
        """A connection on which each statement commits by itself."""
        return self._lend("transaction", lambda session: self._fetch_alone(session, "SELECT 1", ()), False)

    def reading(self, exported: str | None = None) -> AbstractContextManager[Session]:
        """A transaction that sees one moment, and blocks no writer."""
        return self._lend("transaction", lambda session: self._begin_read(session, exported), True)

    def writing(self, *, polite: bool = False) -> AbstractContextManager[Session]:
        """A transaction that may write. A `polite` one fails rather than keep other writers waiting long."""
        return self._lend("write", lambda session: self._begin_write(session, polite), True)

    @contextmanager
    def _lend(self, use: Use, begin: Callable[[Session], object], commit: bool) -> Iterator[Session]:
        closings = self.closings
        with self._place(use):
            session, _ = self._start(begin, closings)
            try:
                yield session
                if commit:
                    session.run("COMMIT")
            except BaseException as error:
                session.close()
                if isinstance(error, self._errors):
                    raise self._translate(error) from error
                raise
            self._give_back(session, closings)

    def _start(self, first: Callable[[Session], _Result], closings: int) -> tuple[Session, _Result]:
        """A connection that has run `first`. One that died or fell silent while idle is replaced."""
        if closings != self.closings:
            raise UnavailableError(f"cannot use {self.location}: the store was closed")
        try:
            idle = self._idle.pop()
        except IndexError:
            return self._start_on(None, first)
        try:
            return self._start_on(idle, first)
        except UnavailableError:
            if not self.parallel or closings != self.closings:
                raise
        return self._start_on(None, first)

    def _start_on(self, idle: Session | None, first: Callable[[Session], _Result]) -> tuple[Session, _Result]:
        try:
            session = idle or self._session(self._engine.connect())
            try:
                return session, first(session)
            except BaseException:
                session.close()
                raise
        except self._errors as error:
            raise self._translate(error) from error

    def _give_back(self, session: Session, closings: int) -> None:
        self._idle.append(session)
        if closings != self.closings:
            self._drop_idle()

    def is_lasting(self, error: Exception) -> bool:
        """Whether an error of ours, or of the driver, says that the database's contents are at fault."""
        return (self._explain(error) if isinstance(error, self._errors) else type(error)) is StoreError

    def _translate(self, error: Exception) -> LensqError:
        # After a restart or a failover, every idle connection is as useless as this one.
        self._drop_idle()
        cause = getattr(error, "orig", error)
        kind, reason = self._explain(cause), str(cause).strip().partition("\n")[0]
        if kind is ReadOnlyError:
            reason = "it is read-only, as a standby is until it is promoted"
        return kind(f"cannot use {self.location}: {reason}")
