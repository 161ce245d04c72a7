"""The one row of counters that every write updates."""

from collections.abc import Sequence
from typing import Any, NamedTuple, SupportsInt

from lensq.store import schema
from lensq.store.database import Session


class State(NamedTuple):
    """`users` and `items` count those with a rating; the slots count every id ever met."""

    events: int
    users: int
    items: int
    ratings: int
    rejected: int
    user_slots: int
    item_slots: int
    # Rises with each new item and item event, so a reader can tell that its copy is stale.
    catalogue: int
    last_dead_letter: int
    description: int | None
    # A rollback pins its description, and the refitter then leaves it in place.
    pinned: bool

    @classmethod
    def from_sql(cls, row: Sequence[Any]) -> "State":
        return cls._make((*row[:_PINNED], bool(row[_PINNED])))

    def plus(self, **steps: SupportsInt) -> "State":
        return self._replace(**{name: getattr(self, name) + int(step) for name, step in steps.items()})


_PINNED = State._fields.index("pinned")
COLUMNS = ", ".join(f"s.{name}" for name in State._fields)
SELECT = f"SELECT {COLUMNS} FROM {schema.state.name} s WHERE s.id = 1"


def read_state(session: Session) -> State:
    return State.from_sql(session.fetch(SELECT)[0])


def write_state(session: Session, state: State) -> None:
    session.connection.execute(schema.state.update().where(schema.state.c.id == 1), state._asdict())
