"""The log of recent events. The tree keeps only sums; this keeps the newest sets, adds and deletes as sent.

Each commit adds a block of packed events. Small blocks are joined, and the oldest are dropped to keep the log
within `State.log_size`. An event keeps the id that it was sent with, and the timeline says who owns it now.
"""

import secrets
from collections.abc import Iterator

import numpy as np

from lensq.errors import StoreError
from lensq.events.event import Op
from lensq.events.logged import LoggedEvents
from lensq.linalg.arrays import Array, Indices
from lensq.sql.session import Session
from lensq.store import schema
from lensq.store.people import tables
from lensq.store.people.timeline import NEVER, Timeline
from lensq.store.state import State
from lensq.store.tree.page_format import UNSEEN, Events

# The storage format: a change here needs a migration. The names are those of `Events`.
ENTRY = np.dtype(
    {
        "names": Events._fields,
        "formats": ["<u4", "<u4", "u1", "<f8", "<i8", "u1", "<i8"],
    }
)
_TABLE = schema.log
_BLOCK_EVENTS, _SMALL_BLOCKS, _TIDY_EVENTS = 16_384, 32, 1024


class LogWriter:
    """One transaction's additions. If they are more than the log holds, it keeps the newest by time."""

    def __init__(self, session: Session, size: int) -> None:
        self._session, self._size = session, size
        self._parts: list[Array] = []

    def add(self, events: Events) -> None:
        entries = np.empty(len(events.ops), ENTRY)
        for name, column in events._asdict().items():
            entries[name] = column
        self._parts.append(entries)
        if sum(map(len, self._parts)) > 2 * self._size:
            self._parts = [self._newest()]

    def events_of(self, users: Indices, since: int) -> Events:
        """All that these users sent with a time from `since` on, and perhaps some older events."""
        blocks = [*_read(self._session, "newest", since), *self._parts] if len(users) else []
        wanted = np.zeros(users.max(initial=0) + 2, np.bool_)
        wanted[users] = True
        return _events([block[wanted.take(block["rows"], mode="clip")] for block in blocks])

    def flush(self) -> None:
        if self._parts:
            _write(self._session, self._newest(), self._size)
            self._parts = []

    def _newest(self) -> Array:
        entries = _join(self._parts)
        if (excess := len(entries) - self._size) > 0:
            return entries[np.sort(np.argsort(entries["times"], kind="stable")[excess:])]
        return entries


def read(session: Session, since: int = 0, since_time: int | None = None) -> LoggedEvents:
    """The events from a sequence number on, or from a time on, less those that have been erased."""
    column, name, least = (
        ("last", "sequence", since) if since_time is None else ("newest", "times", since_time)
    )
    events = _events([block[block[name] >= least] for block in _read(session, column, least)])
    owners = tables.read_timeline(session).owners_at(events.rows, events.times, events.sequence)
    order = np.argsort(events.sequence, kind="stable")
    return _logged(events._replace(rows=owners).take(order[owners[order] >= 0]))


def length(session: Session) -> int:
    return int(session.fetch(f"SELECT coalesce(sum(size), 0) FROM {_TABLE.name}")[0][0])


def is_due(before: State, after: State) -> bool:
    """Whether a commit between these states should tidy the log."""
    step = _slack(after.log_size)
    return before.logged // step != after.logged // step or before.log_size != after.log_size


def tidy(session: Session, size: int) -> None:
    """Drop the oldest blocks, and join small ones. This needs the common lock."""
    found = session.fetch(f"SELECT id, size FROM {_TABLE.name} ORDER BY last DESC")
    ids, sizes = np.array(found, np.int64).reshape(-1, 2).T
    kept = sizes.cumsum() <= size
    small = ids[kept & (sizes < _block_events(size) // 8)].tolist()
    if len(small) >= _SMALL_BLOCKS:
        entries = _join([_unpack(data) for (data,) in session.fetch_by(_TABLE, "data", "id", small)])
        session.delete_by(_TABLE, "id", small)
        _write(session, entries[np.argsort(entries["sequence"], kind="stable")], size)
    session.delete_by(_TABLE, "id", ids[~kept].tolist())


def purge(session: Session, timeline: Timeline, size: int) -> int:
    """Remove the events that are erased in this timeline, and count them. This needs the common lock."""
    removed = 0
    for block, data in session.fetch(f"SELECT id, data FROM {_TABLE.name}"):
        entries = _unpack(data)
        erased = (
            timeline.owners_at(entries["rows"].astype(np.int64), entries["times"], entries["sequence"]) < 0
        )
        if erased.any():
            session.delete_by(_TABLE, "id", [block])
            _write(session, entries[~erased], size)
            removed += int(erased.sum())
    return removed


def problems(session: Session, state: State) -> Iterator[str]:
    for block, *header, data in session.fetch(f"SELECT id, last, newest, size, data FROM {_TABLE.name}"):
        if not len(entries := _unpack(data)) or tuple(header) != _header(entries):
            yield f"block {block} of the event log does not match its header"
        elif (
            entries["rows"].max() >= state.user_slots
            or entries["items"].max() >= state.item_slots
            or entries["ops"].max() > Op.DELETE
            or entries["sequence"].max() >= state.logged
            or not np.isfinite(entries["values"]).all()
        ):
            yield f"block {block} of the event log has an event that the store never applied"
    if (count := length(session)) >= state.log_size + _slack(state.log_size):
        yield f"the event log has {count:,} events, but its size is set to {state.log_size:,}"


def _slack(size: int) -> int:
    return min(_block_events(size), _TIDY_EVENTS)


def _block_events(size: int) -> int:
    return min(max(size // 8, 1), _BLOCK_EVENTS)


def _header(entries: Array) -> tuple[int, int, int]:
    return int(entries["sequence"].max()), int(entries["times"].max(initial=NEVER)), len(entries)


def _write(session: Session, entries: Array, size: int) -> None:
    step = _block_events(size)
    for start in range(0, len(entries), step):
        last, newest, count = _header(block := entries[start : start + step])
        # A random id lets a writer add its blocks before it takes the common lock.
        header = {"id": [secrets.randbits(62)], "last": [last], "newest": [newest], "size": [count]}
        session.insert(_TABLE, **header, data=[block.tobytes()])


def _read(session: Session, column: str, least: int) -> list[Array]:
    # One statement, because another writer may join blocks between two.
    found = session.fetch(f"SELECT data FROM {_TABLE.name} WHERE {column} >= ?", least)
    return [_unpack(data) for (data,) in found]


def _unpack(data: bytes) -> Array:
    if len(data) % ENTRY.itemsize:
        raise StoreError("a block of the event log is damaged: empty the log with `lensq event-log --size 0`")
    return np.frombuffer(data, ENTRY)


def _join(blocks: list[Array]) -> Array:
    return blocks[0] if len(blocks) == 1 else np.frombuffer(b"".join(map(np.ndarray.tobytes, blocks)), ENTRY)


def _events(blocks: list[Array]) -> Events:
    entries = _join(blocks)
    return Events._make(
        entries[name].astype(np.int64 if name in ("rows", "items") else ENTRY[name])
        for name in Events._fields
    )


def _logged(events: Events) -> LoggedEvents:
    return LoggedEvents(*events[:5], events.marks & UNSEEN == 0, events.sequence)


NO_EVENTS = _logged(_events([]))
