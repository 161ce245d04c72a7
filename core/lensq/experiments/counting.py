"""Finds who takes part in which variant, and who converted, with merges and erasures as they are now."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
from sqlalchemy import Table

from lensq.events.times import DAY
from lensq.linalg.arrays import Array, Indices, Mask
from lensq.store import Snapshot, schema
from lensq.store.people import tables
from lensq.store.revenue import Lines
from lensq.store.watches import Outcome

# No statement may grow with the store, since each has the same deadline.
_USERS_AT_ONCE = 200_000
_FOR_EVER = 2**62


class Participants(NamedTuple):
    """Each array has an entry for each user of the store. A user counts once, in the variant shown first.

    Attributes:
        variants: The number of their variant, or -1.
        start: The time of their first showing.
        window: For how long after it their outcomes count.
        mixed: Whether they were also shown another variant.
        guests: Whether they were a guest at that showing, and only later logged in.
        answers: How many answers each variant has shown on this placement.
    """

    variants: Indices
    start: Indices
    window: int
    mixed: Mask
    guests: Mask
    answers: list[int]

    def tally(self, chosen: Mask | bool = True) -> list[int]:
        """How many of the chosen users each variant has."""
        counts = np.bincount(self.variants[(self.variants >= 0) & chosen], minlength=len(self.answers))
        return list(counts.tolist())

    def covers(self, users: Indices, times: Indices) -> Mask:
        """Whether what these users did at these times counts for their variants."""
        elapsed = times - self.start[users]
        return (elapsed >= 0) & (elapsed <= self.window)


def find_participants(
    snapshot: Snapshot, own: Sequence[int], shared: Collection[Sequence[int]], window_days: float | None
) -> Participants:
    """`own` has the key of each of a placement's variants. `shared` has those of the placements beside it."""
    numbers = {key: number for keys in (own, *shared) for number, key in enumerate(keys)}
    # One small number for the key, which is much quicker to send.
    code = f"CASE variant {' '.join(f'WHEN {key} THEN {at}' for at, key in enumerate(numbers))} END"
    wanted = f"variant IN ({', '.join(map(str, numbers))})"
    users, senders, times, codes, answers = _read(snapshot, schema.exposures, wanted, code, "answers")
    variants, size = np.array(list(numbers.values()))[codes], snapshot.state.user_slots

    start = np.full(size, _FOR_EVER)
    np.minimum.at(start, users, times)
    first = times == start[users]
    assigned = np.full(size, len(own))
    np.minimum.at(assigned, users[first], variants[first])
    assigned[assigned == len(own)] = -1
    return Participants(
        assigned,
        start,
        _FOR_EVER if window_days is None else round(window_days * DAY),
        _marked(size, users[assigned[users] != variants]),
        _marked(size, users[first & (senders != users) & (_first_logins(snapshot)[senders] >= times)]),
        [int(total) for total in np.bincount(codes, answers, len(own))[: len(own)]],
    )


def had_outcome(snapshot: Snapshot, outcome: Outcome, participants: Participants, lines: Lines) -> Mask:
    """An order that is only sent again, as by a reloaded page, is no outcome."""
    last = "last" if snapshot.state.version >= 4 else "time"
    users, _, *times = _read(snapshot, schema.outcomes, f"kind = {outcome.key}", last)
    first, latest = (participants.covers(users, each) & ~lines.are_resent(users, each) for each in times)
    return _marked(snapshot.state.user_slots, users[first | latest])


def _marked(size: int, users: Indices) -> Mask:
    marks = np.zeros(size, np.bool_)
    marks[users] = True
    return marks


def _first_logins(snapshot: Snapshot) -> Indices:
    """When each id was first merged into another."""
    users, times = _scan(snapshot, schema.user_changes, "member >= 0", "slot", "time")
    first = np.full(snapshot.state.user_slots, _FOR_EVER)
    np.minimum.at(first, users, times)
    return first


def _read(snapshot: Snapshot, table: Table, condition: str, *columns: str) -> list[Array]:
    """The rows' present owners, the ids that sent them, their times and `columns`, less the erased rows."""
    if (version := snapshot.state.version) >= 4:
        return _scan(snapshot, table, condition, "slot", "sender", "time", *columns)
    senders, times, *rest = _scan(snapshot, table, condition, "slot", "time", *columns)
    owners = tables.read_ownership(snapshot.session, senders, times, version).owners_at(senders, times)
    return [column[owners >= 0] for column in (owners, senders, times, *rest)]


def _scan(snapshot: Snapshot, table: Table, condition: str, *columns: str) -> list[Array]:
    source = f"{table.name} WHERE {condition} AND slot >= ? AND slot < ?"
    parts = [
        snapshot.session.fetch_integers(columns, source, start, start + _USERS_AT_ONCE)
        for start in range(0, snapshot.state.user_slots + 1, _USERS_AT_ONCE)
    ]
    return list(map(np.concatenate, zip(*parts, strict=True)))
