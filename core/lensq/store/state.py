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

    @classmethod
    def from_text(cls, text: str) -> "State":
        *counters, description, pinned = map(int, text.split())
        return cls._make((*counters, description or None, bool(pinned)))

    def plus(self, **steps: SupportsInt) -> "State":
        return self._replace(**{name: getattr(self, name) + int(step) for name, step in steps.items()})


_PINNED = State._fields.index("pinned")
COLUMNS = ", ".join(f"s.{name}" for name in State._fields)
# All in one column: sqlite3 lets go of the GIL for each, and a busy server pays dearly to get it back.
AS_TEXT = " || ' ' || ".join(
    [*(f"s.{name}" for name in State._fields[:-2]), "coalesce(s.description, 0)", "CAST(s.pinned AS integer)"]
)
SELECT = f"SELECT {COLUMNS} FROM {schema.state.name} s WHERE s.id = 1"


def read_state(session: Session) -> State:
    return State.from_sql(session.fetch(SELECT)[0])


def write_state(session: Session, state: State) -> None:
    session.connection.execute(schema.state.update().where(schema.state.c.id == 1), state._asdict())
