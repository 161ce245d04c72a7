"""Stores what was shown to whom, and who had an outcome, for fatigue and for the reports of placements.

`showings` holds the newest answers that were shown. `exposures` and `outcomes` sum up each user for as long
as a placement watches them. All follow merges and erasures, as `people/personal.py` says.
"""

from collections.abc import Sequence

import numpy as np
from sqlalchemy import Table

from lensq import limits
from lensq.events.event import Showing
from lensq.linalg.arrays import Indices, Mask
from lensq.sql.session import Session
from lensq.store import schema, watches
from lensq.store.people import personal
from lensq.store.people.ownership import GONE
from lensq.store.watches import Outcome, Watch, key_of, misnamed_key


def watched(session: Session) -> tuple[set[Outcome], set[int]]:
    """The outcomes and the variants that some placement is counting."""
    found = watches.read(session).values()
    return {each.outcome for each in found}, watches.counted_variants(found)


def add_outcomes(session: Session, outcome: Outcome, users: Indices, times: Indices, singly: Mask) -> None:
    """Keep each user's first and last outcome. They tell whether any came after their first showing.

    One that may turn out to be a repeat is kept `singly`, so that it never takes the place of a true one.
    """
    personal.add_sums(
        session,
        schema.outcomes,
        slot=personal.owners(session, users, times),
        kind=np.full(len(users), outcome.key),
        sender=users,
        period=np.where(singly | outcome.every, times, 0),
        time=times,
    )


def add(
    session: Session, showings: Sequence[Showing], users: Indices, items: dict[str, int], first: int, now: int
) -> int:
    """Store the showings whose answers are new, numbered from `first`, and count them.

    `users` has each one's row, and `items` the indices of the known items. This needs the common lock.
    """
    times = np.minimum([each.time for each in showings], now)
    owners = personal.owners(session, users, times)
    fresh: dict[int, int] = {}
    for at, each in enumerate(showings):
        if owners[at] != GONE:
            # Only a placement's ids are unique. Others follow from the list, which visitors may share.
            fresh.setdefault(key_of(each.answer, "" if each.placement else each.user), at)
    for (answer,) in session.fetch_by(schema.showings, "answer", "answer", list(fresh)):
        del fresh[answer]
    kept = [showings[at] for at in fresh.values()]
    places = np.array(list(fresh.values()), np.int64)
    whose = {"slot": owners[places], "sender": users[places], "time": times[places]}
    named = {(each.placement, each.experiment, each.variant) for each in kept}
    saved = watches.read(session) if any(placement for placement, _, _ in named) else {}
    keys = {names: _variant_key(names, saved.get(names[0])) for names in named}
    variants = [keys[each.placement, each.experiment, each.variant] for each in kept]
    known = ([items[item] for item in each.items[: limits.SHOWN_ITEMS] if item in items] for each in kept)
    session.insert(
        schema.showings,
        number=list(range(first, first + len(kept))),
        answer=list(fresh),
        **{name: column.tolist() for name, column in whose.items()},
        variant=variants,
        items=[np.array(indices, "<u4").tobytes() for indices in known],
    )
    session.run(f"DELETE FROM {schema.showings.name} WHERE number < ?", first + len(kept) - limits.SHOWINGS)
    if counted := watches.counted_variants(saved.values()):
        columns = whose | {"variant": np.array(variants, np.int64), "answers": np.ones(len(kept), np.int64)}
        chosen = np.isin(columns["variant"], list(counted))
        personal.add_sums(session, schema.exposures, **{name: each[chosen] for name, each in columns.items()})
    return len(kept)


def _variant_key(names: tuple[str, str, str], watch: Watch | None) -> int:
    key, placement = key_of(*names), names[0]
    return key if watch is None or key in watch.known_keys(placement) else misnamed_key(placement)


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
