"""Finds the users with the highest scores, by scanning all users' ratings a page at a time."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from lensq.engine.steps import Snapshots, Steps
from lensq.errors import InvalidInputError
from lensq.linalg.arrays import Floats, Indices
from lensq.search.kernels import smallest
from lensq.store import Snapshot

_USERS_AT_ONCE = 4096
_FEWEST_OTHERS, _MOST_OTHERS, _OTHERS_FOR_EACH = 2000, 50_000, 10

# From a snapshot and a range of its rows to those of the rows that count, and a number for each.
Scorer = Callable[[Snapshot, Indices], tuple[Indices, Floats]]


def scan(snapshots: Snapshots, scorer: Scorer) -> Iterator[tuple[Indices, Floats]]:
    """Each page is read at its own moment, so no user comes twice and no snapshot waits on the caller."""
    with snapshots() as snapshot:
        slots = snapshot.state.user_slots
    for first in range(0, slots, _USERS_AT_ONCE):
        with snapshots() as snapshot:
            page = scorer(snapshot, np.arange(first, min(first + _USERS_AT_ONCE, slots)))
        yield page


def best_users(
    snapshots: Snapshots, scorer: Scorer, count: int, excluded: Indices
) -> Steps[dict[str, float]]:
    """The highest scores, from the top down. Of equal ones, the user whom the store met first wins."""
    users, scores = np.empty(0, np.int64), np.empty(0)
    for rows, values in scan(snapshots, scorer):
        allowed = excluded.searchsorted(rows, "left") == excluded.searchsorted(rows, "right")
        users, scores = np.append(users, rows[allowed]), np.append(scores, values[allowed])
        best = smallest(-scores, count)
        users, scores = users[best], scores[best]
        yield
    return named(snapshots, users, scores)


def named(snapshots: Snapshots, users: Indices, scores: Floats) -> dict[str, float]:
    with snapshots() as snapshot:
        return dict(zip(snapshot.user_ids(users), scores.tolist(), strict=True))


def rows_of(snapshots: Snapshots, users: Sequence[str]) -> Steps[Indices]:
    """The rows of those who have a rating, in order."""
    found = [np.empty(0, np.int64)]
    for start in range(0, len(users), _USERS_AT_ONCE):
        with snapshots() as snapshot:
            rows = snapshot.user_indices(users[start : start + _USERS_AT_ONCE])
            rows = rows[rows >= 0]
            found.append(rows[snapshot.row_norms(rows) > 0])
        yield
    return np.sort(np.concatenate(found))


def against_others(snapshots: Snapshots, labels: dict[str, float], members: Indices) -> dict[str, float]:
    """Labels that only name the members of a group, as 1s, with a seeded sample of other users as 0s."""
    if max(labels.values()) <= 0:
        raise InvalidInputError("labels marks nobody as wanted: give the users to resemble a label above 0")
    wanted = min(max(_OTHERS_FOR_EACH * len(members), _FEWEST_OTHERS), _MOST_OTHERS)
    with snapshots() as snapshot:
        slots = snapshot.state.user_slots
        drawn = np.random.default_rng(0).choice(slots, min(wanted + len(members), slots), replace=False)
        others = np.setdiff1d(drawn, members)
        others = others[snapshot.row_norms(others) > 0]
        if not len(others):
            raise InvalidInputError("labels names every user, so there is nobody to compare them with")
        return dict.fromkeys(snapshot.user_ids(others), 0.0) | dict.fromkeys(labels, 1.0)
