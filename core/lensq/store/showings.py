"""Stores what was shown to whom, and who had an outcome, for fatigue and for the reports of placements.

`showings` holds the newest answers that were shown. `exposures` and `outcomes` sum up each user for as long
as a placement watches them. All keep the user's row as it was then, and follow later merges when read.
"""

import hashlib
from collections.abc import Sequence
from typing import NamedTuple

import msgspec
import numpy as np
from sqlalchemy import Table

from lensq import limits
from lensq.events.batch import Batch
from lensq.events.event import Op, Showing
from lensq.linalg.arrays import Indices, Mask
from lensq.sql.session import Session
from lensq.store import schema
from lensq.store.people import tables
from lensq.store.people.timeline import NEVER


class Outcome(NamedTuple):
    """The events that count as a conversion: those of some `types`, or with none, any value `above` this."""

    types: tuple[str, ...] = ()
    above: float = 0.0

    @property
    def key(self) -> int:
        return key_of(*self.types) if self.types else key_of(repr(self.above), "")

    def among(self, batch: Batch, weights: dict[str, float]) -> Mask:
        """`batch` has not been through the type map, whose `weights` these are."""
        rating = (batch.ops <= Op.ADD) & (batch.values > 0)
        types = np.full(len(batch), -1) if batch.types is None else batch.types
        if self.types:
            # The map skips the types that it lacks, so the writer has not locked those events' users.
            wanted = (name in self.types and (name in weights or not weights) for name in batch.type_names)
            return np.asarray(rating & np.array([*wanted, False])[types])
        gains = np.array([*(weights.get(name, 0.0) if weights else 1.0 for name in batch.type_names), 1.0])
        return np.asarray(rating & (batch.values * gains[types] > self.above))


class Watch(NamedTuple):
    """What one placement counts: an outcome, and the showings of some variants from number `since` on."""

    outcome: Outcome
    variants: tuple[int, ...]
    since: int


def key_of(*names: str) -> int:
    """A 64-bit number that stands for some names in the tables."""
    return int.from_bytes(hashlib.blake2b("\0".join(names).encode(), digest_size=8).digest(), signed=True)


def watched(session: Session) -> tuple[set[Outcome], set[int]]:
    """The outcomes and the variants that some placement is counting."""
    found = session.fetch(f"SELECT outcome FROM {schema.placements.name}")
    watches = [msgspec.json.decode(text, type=Watch) for (text,) in found]
    return {each.outcome for each in watches}, {key for each in watches for key in each.variants}


def add_outcomes(session: Session, outcome: Outcome, users: Indices, times: Indices) -> None:
    """Keep each user's latest outcome. That tells whether any came after their first showing."""
    owners = tables.read_timeline(session, users).owners_at(users, times, NEVER)
    order = np.argsort(times, kind="stable")
    order = order[owners[order] >= 0]
    latest, table = dict(zip(owners[order].tolist(), times[order].tolist(), strict=True)), schema.outcomes
    session.insert(
        table,
        "ON CONFLICT (slot, kind) DO UPDATE SET time = excluded.time "
        f"WHERE excluded.time > {table.name}.time",
        slot=list(latest),
        kind=[outcome.key] * len(latest),
        time=list(latest.values()),
    )


def add(
    session: Session, showings: Sequence[Showing], users: Indices, items: dict[str, int], first: int, now: int
) -> int:
    """Store the showings whose answers are new, numbered from `first`, and count them.

    `users` has each one's row, and `items` the indices of the known items. This needs the common lock.
    """
    times = np.minimum([each.time for each in showings], now)
    timeline = tables.read_timeline(session, users)
    owners = timeline.owners_at(users, times, NEVER).tolist()
    fresh: dict[int, int] = {}
    for at, each in enumerate(showings):
        if owners[at] >= 0:
            # Only a placement's ids are unique. Others follow from the list, which visitors may share.
            fresh.setdefault(key_of(each.answer, "" if each.placement else each.user), at)
    for (answer,) in session.fetch_by(schema.showings, "answer", "answer", list(fresh)):
        del fresh[answer]
    kept = [showings[at] for at in fresh.values()]
    slots, shown_at = [owners[at] for at in fresh.values()], times[list(fresh.values())].tolist()
    keys = {
        names: key_of(*names) for names in {(each.placement, each.experiment, each.variant) for each in kept}
    }
    variants = [keys[each.placement, each.experiment, each.variant] for each in kept]
    known = ([items[item] for item in each.items[: limits.SHOWN_ITEMS] if item in items] for each in kept)
    session.insert(
        schema.showings,
        number=list(range(first, first + len(kept))),
        answer=list(fresh),
        slot=slots,
        time=shown_at,
        variant=variants,
        items=[np.array(indices, "<u4").tobytes() for indices in known],
    )
    session.run(f"DELETE FROM {schema.showings.name} WHERE number < ?", first + len(kept) - limits.SHOWINGS)
    if any(each.placement for each in kept):
        _, counted = watched(session)
        # Or what follows a user's erasure would be added to a sum that is waiting to be purged.
        _purge(session, schema.exposures, list(set(timeline.users[timeline.owners < 0].tolist())))
        rows = zip(slots, variants, shown_at, strict=True)
        _add_exposures(session, [row for row in rows if row[1] in counted])
    return len(kept)


def _add_exposures(session: Session, shown: list[tuple[int, int, int]]) -> None:
    sums: dict[tuple[int, int], tuple[int, int]] = {}
    for slot, variant, time in shown:
        earliest, answers = sums.get((slot, variant), (time, 0))
        sums[slot, variant] = min(earliest, time), answers + 1
    table = schema.exposures.name
    session.insert(
        schema.exposures,
        f"ON CONFLICT (slot, variant) DO UPDATE SET answers = {table}.answers + excluded.answers, "
        f"time = CASE WHEN excluded.time < {table}.time THEN excluded.time ELSE {table}.time END",
        slot=[slot for slot, _ in sums],
        variant=[variant for _, variant in sums],
        time=[time for time, _ in sums.values()],
        answers=[answers for _, answers in sums.values()],
    )


def unwatched_users(session: Session, first: int, end: int) -> Indices:
    """Those of a range of users who have a sum that no placement counts any more."""
    sql = " UNION ".join(
        f"SELECT slot FROM {table.name} WHERE slot >= ? AND slot < ? AND {condition}"
        for table, condition in _unwatched(session)
    )
    return np.array(session.fetch(sql, first, end, first, end), np.int64).ravel()


def delete_unwatched(session: Session, users: Indices) -> None:
    for table, condition in _unwatched(session):
        session.delete_by(table, "slot", users.tolist(), condition)


def _unwatched(session: Session) -> list[tuple[Table, str]]:
    outcomes, variants = watched(session)
    kinds = {each.key for each in outcomes}
    return [
        (table, f"{column} NOT IN ({', '.join(map(str, keys))})" if keys else "TRUE")
        for table, column, keys in ((schema.outcomes, "kind", kinds), (schema.exposures, "variant", variants))
    ]


def purge(session: Session, users: Indices) -> None:
    """Remove what these users' erasures cover."""
    for table in (schema.showings, schema.exposures, schema.outcomes):
        _purge(session, table, users.tolist())


def _purge(session: Session, table: Table, users: list[int]) -> None:
    erased = tables.owner_sql(f"{table.name}.slot", f"{table.name}.time") + " < 0"
    session.delete_by(table, "slot", users, erased)
