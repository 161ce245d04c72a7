"""Stores what was shown to whom, and who had an outcome, for fatigue and for the reports of placements.

`showings` holds the newest answers that were shown. `exposures` and `outcomes` sum up each user for as long
as a placement watches them. All keep the user's row as it was then, and follow later merges when read.
"""

from collections.abc import Sequence

import numpy as np
from sqlalchemy import Table

from lensq import limits
from lensq.events.event import Showing
from lensq.linalg.arrays import Indices
from lensq.sql.session import Session
from lensq.store import schema, watches
from lensq.store.people import tables
from lensq.store.people.timeline import NEVER
from lensq.store.watches import Outcome, Watch, key_of, misnamed_key


def watched(session: Session) -> tuple[set[Outcome], set[int]]:
    """The outcomes and the variants that some placement is counting."""
    found = watches.read(session).values()
    return {each.outcome for each in found}, watches.counted_variants(found)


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
    named = {(each.placement, each.experiment, each.variant) for each in kept}
    saved = watches.read(session) if any(placement for placement, _, _ in named) else {}
    keys = {names: _variant_key(names, saved.get(names[0])) for names in named}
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
    if counted := watches.counted_variants(saved.values()):
        # Or what follows a user's erasure would be added to a sum that is waiting to be purged.
        _purge(session, schema.exposures, list(set(timeline.users[timeline.owners < 0].tolist())))
        rows = zip(slots, variants, shown_at, strict=True)
        _add_exposures(session, [row for row in rows if row[1] in counted])
    return len(kept)


def _variant_key(names: tuple[str, str, str], watch: Watch | None) -> int:
    key, placement = key_of(*names), names[0]
    return key if watch is None or key in watch.known_keys(placement) else misnamed_key(placement)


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
