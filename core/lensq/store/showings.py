"""What was shown to whom, and who had an outcome: the tables behind fatigue and the reports of placements.

`showings` holds the newest answers that were shown. `exposures` and `outcomes` sum up each user for as long
as a placement lasts. All keep the user's row at the time of writing, and follow later merges when read.
"""

import hashlib
from collections.abc import Sequence
from typing import NamedTuple

import msgspec
import numpy as np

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
        rating = batch.ops <= Op.ADD
        types = np.full(len(batch), -1) if batch.types is None else batch.types
        if self.types:
            return np.asarray(
                rating & np.array([*(name in self.types for name in batch.type_names), False])[types]
            )
        gains = np.array([*(weights.get(name, 0.0) if weights else 1.0 for name in batch.type_names), 1.0])
        return np.asarray(rating & (batch.values * gains[types] > self.above))


def key_of(*names: str) -> int:
    """A 64-bit number that stands for some names in the tables."""
    return int.from_bytes(hashlib.blake2b("\0".join(names).encode(), digest_size=8).digest(), signed=True)


def watched_outcomes(session: Session) -> list[Outcome]:
    found = session.fetch(f"SELECT DISTINCT outcome FROM {schema.placements.name}")
    return [msgspec.json.decode(text, type=Outcome) for (text,) in found]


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
    owners = tables.read_timeline(session, users).owners_at(users, times, NEVER).tolist()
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
    placed = (
        row
        for row, each in zip(zip(slots, variants, shown_at, strict=True), kept, strict=True)
        if each.placement
    )
    _add_exposures(session, list(placed))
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


def purge(session: Session, users: Indices) -> None:
    """Remove what these users' erasures cover."""
    for table in (schema.showings, schema.exposures, schema.outcomes):
        erased = tables.owner_sql(f"{table.name}.slot", f"{table.name}.time") + " < 0"
        session.delete_by(table, "slot", users.tolist(), erased)
