"""The revenue lines: what each purchase brought in, and what each refund took back.

A commit adds a block of lines under the ids that they were sent with. Owners and repeats are settled as the
lines are read, so the order of arrival cannot matter, and a write needs no index.
"""

import secrets
from collections.abc import Iterator, Sequence
from itertools import chain
from typing import Any, NamedTuple

import msgspec
import numpy as np

from lensq import limits
from lensq.errors import StoreError
from lensq.events.batch import Batch
from lensq.events.times import DAY
from lensq.linalg.arrays import Array, Floats, Indices, Mask
from lensq.sql.session import Session
from lensq.store import schema
from lensq.store.people import tables
from lensq.store.people.lives import NEVER

DAYS_KEY = "revenue_days"
# The storage format: a change here needs a migration. A type and a currency index the block's names.
ENTRY = np.dtype(
    [
        ("user", "<u4"),
        ("item", "<u4"),
        ("time", "<i8"),
        ("amount", "<f8"),
        ("type", "<i4"),
        ("currency", "<i4"),
    ]
)
_TABLE = schema.revenue
_DAMAGED = "a block of the revenue lines is damaged: restore a backup"
_BLOCK_LINES, _SMALL_LINES, _SMALL_BLOCKS, _BLOCKS_AT_ONCE = 16_384, 512, 32, 16


class Lines(NamedTuple):
    """Lines in order of time. `users` are the rows that own them now, and an amount is NaN if it was bad.

    `types` and `currencies` index their names, with -1 for none. An empty `event_ids` entry is none too.
    `resent` has each owner and time whose lines were all left out as repeats.
    """

    users: Indices
    items: Indices
    times: Indices
    amounts: Floats
    types: Indices
    currencies: Indices
    event_ids: Array
    type_names: list[str]
    currency_names: list[str]
    resent: Array

    def are_resent(self, users: Indices, times: Indices) -> Mask:
        """Whether what these users did at these times only repeated an earlier order."""
        return _among(users, times, self.resent)


_NONE = np.empty(0, np.int64)
_MOMENT = np.dtype([("user", "<i8"), ("time", "<i8")])
NO_LINES = Lines(
    _NONE, _NONE, _NONE, np.empty(0), _NONE, _NONE, np.empty(0, object), [], [], np.empty(0, _MOMENT)
)


class PackedLines(NamedTuple):
    """Lines as they are stored."""

    entries: Array
    names: Sequence[str]
    event_ids: Array

    def take(self, chosen: Mask | Indices) -> "PackedLines":
        return PackedLines(self.entries[chosen], self.names, self.event_ids[chosen])


def with_revenue(batch: Batch) -> Indices:
    """The positions of the events that make a line. Under a schema, an absent amount often arrives as 0."""
    return np.flatnonzero(batch.details.get("revenue", []))


def may_repeat(batch: Batch) -> Mask:
    """The events that make a line with an id. Only a reader can tell whether one is a repeat."""
    if not batch.details.keys() >= {"revenue", "event_id"}:
        return np.zeros(len(batch), np.bool_)
    return np.asarray(batch.details["revenue"].astype(bool) & batch.details["event_id"].astype(bool))


def block_of(batch: Batch, chosen: Indices, users: Indices, items: Indices, now: int) -> PackedLines:
    """The lines of the chosen events, whose rows and columns are `users` and `items`."""
    currencies, event_ids = (
        batch.details[name][chosen] if name in batch.details else np.full(len(chosen), None)
        for name in ("currency", "event_id")
    )
    codes = {name: at for at, name in enumerate({*currencies.tolist()} - {None}, len(batch.type_names))}
    entries = np.empty(len(chosen), ENTRY)
    entries["user"], entries["item"] = users, items
    entries["time"] = np.minimum(batch.times[chosen], now)
    entries["amount"] = batch.details["revenue"][chosen]
    entries["type"] = -1 if batch.types is None else batch.types[chosen]
    entries["currency"] = list(map((codes | {None: -1}).__getitem__, currencies.tolist()))
    return PackedLines(entries, [*batch.type_names, *codes], np.where(event_ids.astype(bool), event_ids, ""))


def add(session: Session, block: PackedLines, doubtful: Mask) -> None:
    """The `doubtful` lines may be erased already. This needs the common lock, so that no purge misses any."""
    if doubtful.any():
        kept = ~doubtful
        kept[doubtful] = ~_gone(session, block.take(doubtful))
        block = block.take(kept)
    _write(session, block)
    tidy(session)


def read(session: Session, since_time: int | None = None) -> Lines:
    """The lines that count, from a time on. An earlier line still makes a later one its repeat."""
    block = _join(list(map(_unpack, session.fetch(f"SELECT data, names, event_ids FROM {_TABLE.name}"))))
    owners = _owners(session, block)
    entries, times = block.entries, block.entries["time"]
    live = (owners >= 0) & (times > _horizon(session, int(times.max(initial=NEVER // 2))))
    kept = _first_of_repeats(block, owners, np.flatnonzero(live))
    live[kept] = False
    resent = _moments(owners[live], times[live])
    beside = kept[_among(owners[kept], times[kept], resent)]
    resent = np.setdiff1d(resent, _moments(owners[beside], times[beside]))
    kept = kept[times[kept] >= (NEVER if since_time is None else since_time)]
    kept = kept[np.argsort(times[kept], kind="stable")]
    entries = entries[kept]
    (type_names, types), (currency_names, currencies) = (
        _used_names(block.names, entries[name]) for name in ("type", "currency")
    )
    columns = entries["item"].astype(np.int64), entries["time"].copy(), entries["amount"].copy()
    names = block.event_ids[kept], type_names, currency_names
    return Lines(owners[kept], *columns, types, currencies, *names, resent)


def _moments(users: Indices, times: Indices) -> Array:
    return np.stack([users, times], axis=1).astype("<i8").view(_MOMENT).ravel()


def _among(users: Indices, times: Indices, moments: Array) -> Mask:
    # Records are slow to compare, and the times alone rule out nearly all.
    found = np.isin(times, moments["time"])
    found[found] = np.isin(_moments(users[found], times[found]), moments)
    return found


def _first_of_repeats(block: PackedLines, owners: Indices, lines: Indices) -> Indices:
    """A line counts once for its id, user, item, type and sign. The earliest stands, and then the least."""
    named = block.event_ids[lines].astype(bool)
    unnamed, lines = lines[~named], lines[named]
    entries = block.entries[lines]
    # Two different ids of one user and item would have to share 64 bits of hash.
    keys = np.fromiter(map(hash, block.event_ids[lines].tolist()), np.int64, len(lines))
    signs = np.nan_to_num(np.sign(entries["amount"])).astype(np.int64)
    for column in (entries["item"], entries["type"], signs):
        keys = keys * 1_000_003 + column
    # Most lines are alone with their key, and need no closer look.
    by_key = np.argsort(keys)
    shared = np.zeros(len(lines), np.bool_)
    same = np.flatnonzero(np.diff(keys[by_key]) == 0)
    shared[by_key[same]] = shared[by_key[same + 1]] = True
    doubtful = np.flatnonzero(shared)
    currencies = np.append(np.argsort(np.argsort(block.names)), -1)[entries["currency"][doubtful]]
    doubtful = doubtful[np.lexsort((currencies, entries["amount"][doubtful], entries["time"][doubtful]))]
    # A page may be reloaded after its device changed hands, and a guest's order come again as a member's.
    for users in (entries["user"], owners[lines]):
        order = np.lexsort((users[doubtful], keys[doubtful]))
        repeats = (np.diff(keys[doubtful[order]]) == 0) & (np.diff(users[doubtful[order]]) == 0)
        doubtful = np.delete(doubtful, order[1:][repeats])
    return np.concatenate([unnamed, lines[~shared], lines[doubtful]])


def days(session: Session) -> int:
    """For how many days before the newest line the lines are kept."""
    found = session.fetch(f"SELECT value FROM {schema.settings.name} WHERE key = ?", DAYS_KEY)
    return int(found[0][0]) if found else limits.REVENUE_DAYS


def length(session: Session) -> int:
    """How many lines are stored, with repeats."""
    return int(session.fetch(f"SELECT coalesce(sum(size), 0) FROM {_TABLE.name}")[0][0])


def tidy(session: Session) -> None:
    """Drop old lines, a day's worth at a time, and join small blocks. This needs the common lock."""
    table = _TABLE.name
    ((oldest, newest, small),) = session.fetch(
        f"SELECT (SELECT min(oldest) FROM {table}), (SELECT max(newest) FROM {table}), "
        f"(SELECT count(*) FROM {table} WHERE size < {_SMALL_LINES})"
    )
    if oldest is None:
        return
    horizon = _horizon(session, newest)
    if oldest <= horizon - DAY or horizon == newest:
        session.run(f"DELETE FROM {table} WHERE oldest <= ? AND newest <= ?", horizon, horizon)
        for ids, block in _blocks(session, f"oldest <= {horizon}", _BLOCKS_AT_ONCE):
            _replace(session, ids, block.take(block.entries["time"] > horizon))
    if small >= _SMALL_BLOCKS:
        for ids, block in _blocks(session, f"size < {_SMALL_LINES}", small):
            _replace(session, ids, block)


def purge(session: Session) -> int:
    """Remove the lines that are erased for good, and count them. This needs the common lock."""
    removed = 0
    for ids, block in _blocks(session, "TRUE", 1):
        if (erased := _gone(session, block)).any():
            _replace(session, ids, block.take(~erased))
            removed += int(erased.sum())
    return removed


def problems(session: Session, user_slots: int, item_slots: int) -> Iterator[str]:
    headers = {
        row[0]: row[1:] for row in session.fetch(f"SELECT id, oldest, newest, size FROM {_TABLE.name}")
    }
    for (number,), block in _blocks(session, "TRUE", 1):
        times, where = block.entries["time"], f"block {number} of the revenue lines"
        if tuple(headers[number]) != (times.min(), times.max(), len(times)):
            yield f"{where} does not match its header"
        elif block.entries["user"].max() >= user_slots or block.entries["item"].max() >= item_slots:
            yield f"{where} names a user or an item that does not exist"
        elif tables.miss_purge(session, _owners(session, block)):
            yield f"{where} has a line that is erased, and that no purge awaits"


def _horizon(session: Session, newest: int) -> int:
    return newest - days(session) * DAY


def _gone(session: Session, block: PackedLines) -> Mask:
    return tables.are_gone(session, _owners(session, block), block.entries["time"])


def _owners(session: Session, block: PackedLines) -> Indices:
    return tables.read_owners(session, block.entries["user"].astype(np.int64), block.entries["time"])


def _blocks(session: Session, condition: str, at_once: int) -> Iterator[tuple[list[int], PackedLines]]:
    ids = [number for (number,) in session.fetch(f"SELECT id FROM {_TABLE.name} WHERE {condition}")]
    for start in range(0, len(ids), at_once):
        some = ids[start : start + at_once]
        yield some, _join(list(map(_unpack, session.fetch_by(_TABLE, "data, names, event_ids", "id", some))))


def _replace(session: Session, ids: list[int], block: PackedLines) -> None:
    session.delete_by(_TABLE, "id", ids)
    _write(session, block)


def _write(session: Session, block: PackedLines) -> None:
    order = np.argsort(block.entries["time"], kind="stable")
    for start in range(0, len(order), _BLOCK_LINES):
        entries, names, event_ids = block.take(order[start : start + _BLOCK_LINES])
        names, codes = _used_names(names, np.stack([entries["type"], entries["currency"]]))
        entries["type"], entries["currency"] = codes
        session.insert(
            _TABLE,
            id=[secrets.randbits(62)],
            oldest=[int(entries["time"][0])],
            newest=[int(entries["time"][-1])],
            size=[len(entries)],
            names=[msgspec.json.encode(names).decode()],
            data=[entries.tobytes()],
            # An id has no NUL.
            event_ids=["\0".join(event_ids.tolist()).encode()],
        )


def _unpack(row: Sequence[Any]) -> PackedLines:
    data, names, event_ids = row
    try:
        texts = np.array(bytes(event_ids).decode().split("\0"), object)
        entries, names = np.frombuffer(data, ENTRY).reshape(len(texts)), msgspec.json.decode(names)
    except (ValueError, msgspec.DecodeError):
        raise StoreError(_DAMAGED) from None
    if max(entries["type"].max(), entries["currency"].max()) >= len(names):
        raise StoreError(_DAMAGED)
    return PackedLines(entries, names, texts)


def _join(blocks: list[PackedLines]) -> PackedLines:
    if len(blocks) == 1:
        return blocks[0]
    codes = {name: at for at, name in enumerate(dict.fromkeys(chain(*(each.names for each in blocks))))}
    entries, start = np.empty(sum(len(each.entries) for each in blocks), ENTRY), 0
    for block in blocks:
        part = entries[start : (start := start + len(block.entries))]
        part[:] = block.entries
        renamed = np.array([*map(codes.__getitem__, block.names), -1])
        part["type"], part["currency"] = renamed[part["type"]], renamed[part["currency"]]
    return PackedLines(
        entries, list(codes), np.concatenate([np.empty(0, object), *(each.event_ids for each in blocks)])
    )


def _used_names(names: Sequence[str], codes: Array) -> tuple[list[str], Indices]:
    """The distinct names that these codes stand for, in order, and the codes that then do."""
    counts = np.bincount(codes.ravel() + 1, minlength=len(names) + 1)[1:]
    used = {name: at for at, name in enumerate(sorted({names[at] for at in np.flatnonzero(counts).tolist()}))}
    return list(used), np.array([*(used.get(name, -1) for name in names), -1])[codes]
