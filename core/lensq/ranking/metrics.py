"""How good a ranking is, when every item that a user has not seen competes for the top places."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from lensq.errors import InvalidInputError, NotReadyError
from lensq.limits import COUNT
from lensq.linalg.arrays import Array, Floats, Indices, Mask, Sparse
from lensq.linalg.threads import pieces, thread_pool
from lensq.ranking.rows import Rows
from lensq.ranking.splits import Split
from lensq.ranking.top import NO_ITEM, top_unseen

# Gives every item's score for each of some rows.
Scorer: TypeAlias = Callable[[Indices], Array]

_SCORES_AT_ONCE = 2**23


@dataclass(frozen=True, slots=True)
class Metrics:
    """Means over users. `coverage` is the share of the catalogue that is in anyone's top places."""

    ndcg: float
    recall: float
    precision: float
    coverage: float


def measure(top: Indices, test: Sparse, count: int) -> Metrics:
    """Metrics of lists that were to have `count` items. Every stored test entry has a gain of 1."""
    hits, relevant = find_hits(top, test), np.diff(test.indptr)
    return Metrics(
        ndcg=float(ndcg(hits, relevant).mean()),
        recall=float((hits.sum(axis=1) / relevant).mean()),
        precision=float(hits.sum(axis=1).mean() / count),
        coverage=len(np.unique(top[top != NO_ITEM])) / test.shape[1],
    )


def top_items(scorer: Scorer, rows: Rows, count: int) -> Indices:
    """For each row, the best `count` items that it has not seen."""
    count = min(count, rows.width)
    with thread_pool() as pool:
        tops = pool.map(
            lambda some: top_unseen(scorer(some), rows.take(some), count),
            user_groups(np.arange(rows.shape[0]), rows.width),
        )
        return np.concatenate([np.empty((0, count), np.int64), *tops])


def same_for_all(scores: Array, width: int) -> Scorer:
    """A list with no model. The items up to `width` that it lacks score 0."""
    padded = np.pad(scores.astype(np.float32), (0, max(width - len(scores), 0)))
    return lambda users: np.tile(padded, (len(users), 1))


def check_count(count: int) -> None:
    if not 1 <= count <= COUNT:
        raise InvalidInputError(f"count must be from 1 to {COUNT}, not {count}")


def measurable_users(split: Split) -> Indices:
    users = np.flatnonzero((np.diff(split.train.indptr) > 0) & (np.diff(split.test.indptr) > 0))
    if len(users) == 0:
        raise NotReadyError("nothing to measure: no user has both a rating to fit and a held-out like")
    return users


def sample_users(users: Indices, most: int | None, rng: np.random.Generator) -> Indices:
    if most is not None and most < 1:
        raise InvalidInputError(f"the number of users to measure must be at least 1, not {most}")
    return users if most is None or len(users) <= most else np.sort(rng.choice(users, most, replace=False))


def user_groups(users: Indices, items: int) -> list[Indices]:
    """Groups small enough that all their scores fit in memory together."""
    return [users[piece] for piece in pieces(len(users), max(16, min(256, _SCORES_AT_ONCE // items)))]


def find_hits(top: Indices, test: Sparse) -> Mask:
    """Whether each item in a row of `top` is stored in the same row of `test`."""
    keys = np.arange(len(top))[:, None] * test.shape[1] + top
    stored = np.sort(Rows.of(test).keys)
    hits: Mask = (np.append(stored, -1)[np.searchsorted(stored, keys)] == keys) & (top != NO_ITEM)
    return hits


def ndcg(hits: Mask, relevant: Array) -> Floats:
    """Each user's discounted gain, over that of a list which starts with all their `relevant` items."""
    worth = discounts(hits.shape[1])
    return np.asarray(hits @ worth / worth.cumsum()[np.minimum(relevant, len(worth)) - 1])


def discounts(count: int) -> Floats:
    """What a hit earns at each of the first places."""
    return np.asarray(1 / np.log2(np.arange(count) + 2))
