"""The log of recent events. The tree keeps only sums; this keeps the newest sets, adds and deletes as sent.

Each commit adds a block of packed events. Small blocks are joined, and the oldest events by time are dropped
to keep the log within `State.log_size`. An event keeps the id that it was sent with, and its owner is looked
up when it is read.
"""

import secrets
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import msgspec
import numpy as np

from lensq.errors import StoreError
from lensq.events.batch import Batch
from lensq.events.event import Op
from lensq.events.logged import LoggedEvents
from lensq.linalg.arrays import Array, Indices, Mask
from lensq.sql.session import Session
from lensq.store import schema
from lensq.store.people import tables
from lensq.store.people.lives import NEVER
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
_DAMAGED = "a block of the event log is damaged: empty the log with `lensq event-log --size 0`"


class _Labels(NamedTuple):
    """A code for each event, which is a place in `names`, or -1. A name is a type, or a context's tags."""

    codes: Array
    names: Sequence[Any] = ()

    @classmethod
    def of(cls, values: Sequence[Any]) -> "_Labels":
        names = [name for name in dict.fromkeys(values) if name]
        places = {name: at for at, name in enumerate(names)}
        return cls(np.array([places.get(value, -1) for value in values], np.int32), names)

    @classmethod
    def none(cls, events: int) -> "_Labels":
        return cls(np.full(events, -1, np.int32))

    @classmethod
    def join(cls, parts: Sequence["_Labels"]) -> "_Labels":
        places: dict[Any, int] = {}
        codes = [np.empty(0, np.int32)]
        for part in parts:
            renamed = [*(places.setdefault(name, len(places)) for name in part.names), -1]
            codes.append(np.array(renamed, np.int32)[part.codes] if part.names else part.codes)
        return cls(np.concatenate(codes), list(places))

    def pack(self) -> tuple[list[Any], bytes]:
        """Only the names in use, so that none outlives its events."""
        used: list[int] = np.flatnonzero(np.bincount(self.codes + 1)[1:]).tolist() if self.names else []
        if not used:
            return [], b""
        renamed = np.zeros(len(self.names) + 1, _code_type(len(used)))
        renamed[used] = np.arange(1, len(used) + 1)
        return [self.names[at] for at in used], renamed[self.codes].tobytes()

    @classmethod
    def unpack(cls, names: Sequence[Any], codes: bytes, events: int) -> "_Labels":
        if not names:
            return cls.none(events)
        return cls(np.frombuffer(codes, _code_type(len(names))).astype(np.int32).reshape(events) - 1, names)


def _code_type(names: int) -> str:
    return "u1" if names < 256 else "<u2"


_PackedLabels = tuple[tuple[list[str], bytes], tuple[list[tuple[str, ...]], bytes]]


class _Block(NamedTuple):
    entries: Array
    types: _Labels
    contexts: _Labels

    @classmethod
    def join(cls, blocks: Sequence["_Block"]) -> "_Block":
        if len(blocks) == 1:
            return blocks[0]
        types, contexts = [each.types for each in blocks], [each.contexts for each in blocks]
        return cls(_joined([each.entries for each in blocks]), _Labels.join(types), _Labels.join(contexts))

    @classmethod
    def unpack(cls, data: bytes, labels: bytes | None = None) -> "_Block":
        entries = _entries(data)
        try:
            packed = msgspec.msgpack.decode(labels, type=_PackedLabels) if labels else [([], b"")] * 2
            return cls(entries, *(_Labels.unpack(names, codes, len(entries)) for names, codes in packed))
        except (msgspec.DecodeError, ValueError):
            raise StoreError(_DAMAGED) from None

    def take(self, chosen: Indices | Mask | slice) -> "_Block":
        # NumPy moves whole records faster when it does not know their fields.
        entries = self.entries.view(f"V{ENTRY.itemsize}")[chosen].view(ENTRY)
        return _Block(
            entries, *(_Labels(codes[chosen], names) for codes, names in (self.types, self.contexts))
        )

    def by_time(self) -> "_Block":
        times = self.entries["times"]
        return self if (times[1:] >= times[:-1]).all() else self.take(np.argsort(times, kind="stable"))


class LogWriter:
    """One transaction's additions. If they are more than the log holds, it keeps the newest by time."""

    def __init__(self, session: Session, size: int) -> None:
        self._session, self._size = session, size
        self._parts: list[_Block] = []
        # The time of the newest event that found no room.
        self.dropped = NEVER

    def add(self, events: Events, batch: Batch, places: Indices) -> None:
        """`events` are at these places in `batch`, which has their types and contexts."""
        entries = np.empty(len(events.ops), ENTRY)
        for name, column in events._asdict().items():
            entries[name] = column
        types = contexts = _Labels.none(len(places))
        if (sent := batch.weighed_types if batch.types is None else batch.types) is not None:
            types = _Labels(sent[places].astype(np.int32), batch.type_names)
        if "context" in batch.details:
            contexts = _Labels.of(batch.details["context"][places].tolist())
        self._parts.append(_Block(entries, types, contexts))
        if sum(len(part.entries) for part in self._parts) > 2 * self._size:
            self._parts = [self._newest()]

    def events_of(self, users: Indices, since: int, items: Indices | None = None) -> Events:
        """What these users sent, for any item or for these, from a time on. Older events may come too."""
        if not len(users) or (items is not None and not len(items)):
            return _events(_joined([]))
        # One statement, because another writer may join blocks between two.
        found = self._session.fetch(f"SELECT data FROM {_TABLE.name} WHERE newest >= ?", since)
        blocks = [*(_entries(data) for (data,) in found), *(part.entries for part in self._parts)]
        for name, chosen in (("items", items), ("rows", users)):
            if chosen is not None:
                wanted = np.zeros(chosen.max() + 2, np.bool_)
                wanted[chosen] = True
                blocks = [block[wanted.take(block[name], mode="clip")] for block in blocks]
        return _events(_joined(blocks))

    def start(self) -> int:
        """No event that has left the log is newer than this."""
        return max(self.dropped, int(self._session.fetch(f"SELECT log_start FROM {schema.state.name}")[0][0]))

    def flush(self) -> None:
        if self._parts:
            _write(self._session, self._newest(), self._size)
            self._parts = []

    def _newest(self) -> _Block:
        block = _Block.join(self._parts)
        if (excess := len(block.entries) - self._size) <= 0:
            return block
        block = block.by_time()
        self.dropped = max(self.dropped, int(block.entries["times"][excess - 1]))
        return block.take(slice(excess, None))


def read(
    session: Session, since: int = 0, since_time: int | None = None, *, version: int = 4
) -> LoggedEvents:
    """The events from a sequence number on, or from a time on, less those that have been erased."""
    column, name, least = (
        ("last", "sequence", since) if since_time is None else ("newest", "times", since_time)
    )
    sql = f"SELECT data{', labels' * (version >= 4)} FROM {_TABLE.name} WHERE {column} >= ?"
    block = _Block.join([_Block.unpack(*row) for row in session.fetch(sql, least)])
    entries, owners = block.entries, _owners(session, block.entries, version)
    order = np.flatnonzero((owners >= 0) & (entries[name] >= least))
    order = order[np.argsort(entries["sequence"][order], kind="stable")]
    return _logged(block.take(order))._replace(users=owners[order])


def length(session: Session) -> int:
    return int(session.fetch(f"SELECT coalesce(sum(size), 0) FROM {_TABLE.name}")[0][0])


def is_due(before: State, after: State) -> bool:
    """Whether a commit between these states should tidy the log."""
    step = _slack(after.log_size)
    return before.logged // step != after.logged // step or before.log_size != after.log_size


def tidy(session: Session, size: int) -> int:
    """Drop old events and join small blocks, under the common lock. Returns the newest time dropped."""
    dropped = _drop_oldest(session, size)
    small = [
        each
        for (each,) in session.fetch(f"SELECT id FROM {_TABLE.name} WHERE size < ?", _block_events(size) // 8)
    ]
    if len(small) >= _SMALL_BLOCKS:
        _replace(session, small, _fetch(session, small), size)
    return dropped


def _drop_oldest(session: Session, size: int) -> int:
    found = session.fetch(
        f"SELECT id, size, oldest, newest FROM {_TABLE.name} ORDER BY newest DESC, last DESC"
    )
    ids, sizes, oldest, newest = np.array(found, np.int64).reshape(-1, 4).T
    if not (beyond := sizes.cumsum() > size).any():
        return NEVER
    cut = int(newest[beyond].max())
    if not (overlapping := ~beyond & (oldest < cut)).any():
        session.delete_by(_TABLE, "id", ids[beyond].tolist())
        return cut
    # Other blocks have events that are as old. As many go as these blocks hold, but the oldest of them all.
    chosen, count = ids[beyond | overlapping].tolist(), int(sizes[beyond].sum())
    block = _fetch(session, chosen).by_time()
    _replace(session, chosen, block.take(slice(count, None)), size)
    return int(block.entries["times"][count - 1])


def hidden_owners(session: Session) -> Indices:
    """The owner of each logged event that an erasure hides."""
    entries = _joined([_entries(data) for (data,) in session.fetch(f"SELECT data FROM {_TABLE.name}")])
    owners = _owners(session, entries)
    return owners[owners < 0]


def purge(session: Session, size: int) -> int:
    """Remove the events that are erased for good, and count them. This needs the common lock."""
    found = session.fetch(f"SELECT id, data FROM {_TABLE.name}")
    entries = _joined([_entries(data) for _, data in found])
    gone = tables.are_gone(session, _owners(session, entries), entries["times"])
    ends = np.cumsum([len(data) // ENTRY.itemsize for _, data in found], dtype=np.int64)
    for (number, _), part in zip(found, np.split(gone, ends), strict=False):
        if part.any():
            _replace(session, [number], _fetch(session, [number]).take(~part), size)
    return int(gone.sum())


def problems(session: Session, state: State) -> Iterator[str]:
    added = "oldest, labels" if state.version >= 4 else f"{NEVER}, NULL"
    for block, *header, data, oldest, named in session.fetch(
        f"SELECT id, last, newest, size, data, {added} FROM {_TABLE.name}"
    ):
        entries = _Block.unpack(data, named).entries
        if not len(entries) or tuple(header) != _header(entries) or oldest > entries["times"].min():
            yield f"block {block} of the event log does not match its header"
        elif (
            entries["rows"].max() >= state.user_slots
            or entries["items"].max() >= state.item_slots
            or entries["ops"].max() > Op.DELETE
            or entries["sequence"].max() >= state.logged
            or not np.isfinite(entries["values"]).all()
        ):
            yield f"block {block} of the event log has an event that the store never applied"
        elif state.version >= 4 and tables.miss_purge(session, _owners(session, entries)):
            yield f"block {block} of the event log has an event that is erased, and that no purge awaits"
    if (count := length(session)) >= state.log_size + _slack(state.log_size):
        yield f"the event log has {count:,} events, but its size is set to {state.log_size:,}"


def _owners(session: Session, entries: Array, version: int = 4) -> Indices:
    users, times, sequence = (entries[each].astype(np.int64) for each in ("rows", "times", "sequence"))
    return tables.read_owners(session, users, times, sequence, version)


def _slack(size: int) -> int:
    return min(_block_events(size), _TIDY_EVENTS)


def _block_events(size: int) -> int:
    return min(max(size // 8, 1), _BLOCK_EVENTS)


def _header(entries: Array) -> tuple[int, int, int]:
    return int(entries["sequence"].max()), int(entries["times"].max(initial=NEVER)), len(entries)


def _write(session: Session, block: _Block, size: int) -> None:
    """Blocks are cut in order of time, so that the oldest events can go without a rewrite of the rest."""
    block, step = block.by_time(), _block_events(size)
    for start in range(0, len(block.entries), step):
        entries, types, contexts = block.take(slice(start, start + step))
        last, newest, count = _header(entries)
        packed = [types.pack(), contexts.pack()]
        session.insert(
            _TABLE,
            # A random id lets a writer add its blocks before it takes the common lock.
            id=[secrets.randbits(62)],
            last=[last],
            oldest=[int(entries["times"][0])],
            newest=[newest],
            size=[count],
            data=[entries.tobytes()],
            labels=[msgspec.msgpack.encode(packed) if any(names for names, _ in packed) else b""],
        )


def _fetch(session: Session, ids: list[int]) -> _Block:
    return _Block.join([_Block.unpack(*row) for row in session.fetch_by(_TABLE, "data, labels", "id", ids)])


def _replace(session: Session, ids: list[int], block: _Block, size: int) -> None:
    session.delete_by(_TABLE, "id", ids)
    _write(session, block, size)


def _entries(data: bytes) -> Array:
    if len(data) % ENTRY.itemsize:
        raise StoreError(_DAMAGED)
    return np.frombuffer(data, ENTRY)


def _joined(parts: list[Array]) -> Array:
    return parts[0] if len(parts) == 1 else np.frombuffer(b"".join(map(np.ndarray.tobytes, parts)), ENTRY)


def _events(entries: Array) -> Events:
    return Events._make(
        entries[name].astype(np.int64 if name in ("rows", "items") else ENTRY[name])
        for name in Events._fields
    )


def _logged(block: _Block) -> LoggedEvents:
    events, (_, types, contexts) = _events(block.entries), block
    columns = *events[:5], events.marks & UNSEEN == 0, events.sequence, types.codes, contexts.codes
    return LoggedEvents(*columns, type_names=types.names, context_tags=contexts.names)


NO_EVENTS = _logged(_Block.join([]))
