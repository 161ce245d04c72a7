"""The one row of counters that every write updates."""

from typing import NamedTuple, SupportsInt

from lensq.sql.session import Session
from lensq.store import schema


class State(NamedTuple):
    """`users` and `items` count those with a rating; the slots count every id ever met."""

    events: int
    users: int
    items: int
    ratings: int
    rejected: int
    # Events that were ignored for being older than what they would change, and for their type.
    late: int
    skipped: int
    # Rises with each delete_user event, and when a late merge extends an erasure.
    erasures: int
    user_slots: int
    item_slots: int
    # Rises with each new item and item event, so a reader can tell that its copy is stale.
    catalogue: int
    last_dead_letter: int
    # The number of the latest commit, and who made it.
    commits: int
    writer: int
    # The sequence number of the next event, and the most events that the log keeps.
    logged: int
    log_size: int
    # The time of the newest event that has left the log.
    log_start: int
    # How many showings were counted, and a number that rises with each change of the placements.
    showings: int
    placements: int
    # The schema's version. It is an older one when a replica, or a role that may not migrate, is read.
    version: int
    description: int | None
    # A rollback pins its description, and the refitter then leaves it in place.
    pinned: bool
    # Not stored. It rises when this Store finds the database rewound, which voids every index and version.
    era: int = 0

    @property
    def outdated(self) -> bool:
        """Whether the schema is from before the log, placements and the fuller catalogue."""
        return self.version < 3

    @property
    def has_links(self) -> bool:
        """The first schema had no merges."""
        return self.version > 1

    def plus(self, **steps: SupportsInt) -> "State":
        return self._replace(**{name: getattr(self, name) + int(step) for name, step in steps.items()})


_STORED = State._fields[:-1]
# All in one column: sqlite3 lets go of the GIL for each, and a busy server pays dearly to get it back.
AS_TEXT = " || ' ' || ".join(
    [*(f"s.{name}" for name in _STORED[:-2]), "coalesce(s.description, 0)", "CAST(s.pinned AS integer)"]
)
# A trigger refuses a commit that does not set `fence` to minus its number, as those of older releases do not.
_UPDATE = (
    f"UPDATE {schema.state.name} SET {', '.join(f'{name} = ?' for name in _STORED)}, fence = ? WHERE id = 1"
)


def parse(numbers: list[int], era: int) -> State:
    """The numbers of AS_TEXT."""
    *counters, description, pinned = numbers
    return State._make((*counters, description or None, bool(pinned), era))


def write(session: Session, state: State) -> None:
    session.run(_UPDATE, *state[:-1], -state.commits)
