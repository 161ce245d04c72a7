"""What a context, such as `country:DE`, does to the trending list.

An item's trend is multiplied by (count + k) ÷ (expected + k). `count` is the users who liked it in that
context, and `expected` is how many there would be if the context made no difference.
"""

from collections.abc import Iterable, Mapping
from typing import NamedTuple, Self

import msgspec
import numpy as np
from scipy import sparse

from lensq.events.logged import LoggedEvents
from lensq.linalg.arrays import Array, Floats, Floats32, Indices
from lensq.ranking.rows import Rows
from lensq.ranking.terms.trend import credits_of

# Only the commonest tags count, and only for the items at the top of the trend.
_TAGS, _ITEMS, _FEWEST_USERS = 256, 2000, 3
_PRIORS = 2.0 ** np.arange(-3, 8)
# A kind of tag must help to guess other users' likes by this many standard errors.
_FOLDS, _CERTAINTY = 5, 3.0


class Contexts(NamedTuple):
    """`factors` has a row for each of the `tags`, and a column for each of the `items`."""

    tags: Mapping[str, int] = {}
    items: Indices = np.zeros(0, np.int64)
    factors: Floats32 = np.zeros((0, 0), np.float32)

    def lift(self, context: Iterable[str]) -> Floats | None:
        """What multiplies the trend of the `items`, or None if no tag matters."""
        rows = sorted({self.tags[tag] for tag in context if tag in self.tags})
        return self.factors[rows].prod(axis=0, dtype=np.float64) if rows else None

    def to_arrays(self) -> dict[str, Array]:
        if not self.tags:
            return {}
        names = np.frombuffer(msgspec.json.encode(self.tags), np.uint8)
        return {"context_tags": names, "context_items": self.items, "context_factors": self.factors}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array]) -> Self:
        if "context_tags" not in arrays:
            return cls()
        tags = msgspec.json.decode(arrays["context_tags"].tobytes())
        return cls(tags, arrays["context_items"], arrays["context_factors"])


class _Likes(NamedTuple):
    """Distinct likes in the contexts of one kind, by their places among the tags and the items."""

    tags: Indices
    items: Indices
    users: Indices
    credits: Floats

    def where(self, keep: Array) -> "_Likes":
        return _Likes._make(column[keep] for column in self)


def fit_contexts(events: LoggedEvents, likes: Rows, trending: Array) -> Contexts:
    """From events that each have a context.

    A tag's kind is what comes before its colon. Each kind gets its own k, or no effect at all.
    """
    if not len(events.users):
        return Contexts()
    items = np.sort(np.argsort(-trending, kind="stable")[: min(_ITEMS, np.count_nonzero(trending))])
    names, found = _distinct_likes(events, likes, items)
    users = np.bincount(
        np.unique(found.users * len(names) + found.tags) % max(len(names), 1), minlength=len(names)
    )
    kinds: dict[str, list[int]] = {}
    for tag in np.argsort(-users, kind="stable")[: min(_TAGS, np.count_nonzero(users >= _FEWEST_USERS))]:
        kinds.setdefault(names[tag].partition(":")[0] if ":" in names[tag] else "", []).append(tag)
    kept, factors = [], []
    for tags in map(np.sort, kinds.values()):
        some, shape = found.where(np.isin(found.tags, tags)), (len(tags), len(items))
        some = some._replace(tags=tags.searchsorted(some.tags))
        if (prior := _best_prior(some, shape)) is not None:
            counts, expected = _counts(some, shape)
            kept += [names[tag] for tag in tags]
            factors.append((counts + prior) / (expected + prior))
    if not kept:
        return Contexts()
    return Contexts({tag: at for at, tag in enumerate(kept)}, items, np.vstack(factors, dtype=np.float32))


def _distinct_likes(events: LoggedEvents, likes: Rows, items: Indices) -> tuple[list[str], _Likes]:
    """The tags, and each rating that is a like of one of the `items`, once for each tag of its events."""
    numbers: dict[str, int] = {}
    tags = [numbers.setdefault(tag, len(numbers)) for each in events.context_tags for tag in each]
    starts = np.cumsum([0, *map(len, events.context_tags)])
    tags_of = sparse.csr_array((np.ones(len(tags)), tags, starts), (len(events.context_tags), len(numbers)))
    keys, wanted = likes.keys, events.users * likes.width + events.items
    entries = keys.searchsorted(wanted)
    kept = np.flatnonzero(np.append(keys, -1)[entries] == wanted)
    kept = kept[(likes.values[entries[kept]] > 0) & np.isin(events.items[kept], items)]
    places = entries[kept], events.contexts[kept]
    pairs = (
        sparse.csr_array((np.ones(len(kept)), places), (len(keys), len(events.context_tags))) @ tags_of
    ).tocoo()
    at = pairs.row
    found = (
        pairs.col.astype(np.int64),
        items.searchsorted(likes.items[at]),
        likes.users[at],
        credits_of(likes)[at],
    )
    return list(numbers), _Likes(*found)


def _counts(likes: _Likes, shape: tuple[int, int]) -> tuple[Floats, Floats]:
    """As tags × items, what was counted and what was expected."""
    cells, size = likes.tags * shape[1] + likes.items, shape[0] * shape[1]
    counts = np.bincount(cells, likes.credits, size).reshape(shape)
    expected = np.outer(counts.sum(axis=1), counts.sum(axis=0)) / (counts.sum() or 1)
    # An item that one user alone liked there would give that user away.
    alone = np.bincount(cells, minlength=size).reshape(shape) == 1
    return np.where(alone, np.minimum(counts, expected), counts), expected


def _best_prior(likes: _Likes, shape: tuple[int, int]) -> float | None:
    """The k under which each fold of the users best foretells the likes of the others, if any clearly does.

    The measure is the likelihood, which needs far fewer users than NDCG to tell a real effect from chance.
    """
    users = np.unique(likes.users, return_inverse=True)[1]
    gains = np.zeros((len(_PRIORS), users.max() + 1))
    for fold in range(_FOLDS):
        held = users % _FOLDS == fold
        (counts, expected), test = _counts(likes.where(~held), shape), likes.where(held)
        if not expected.any():
            return None
        shares = expected.sum(axis=0) / expected.sum()
        for at, prior in enumerate(_PRIORS):
            factors = (counts + prior) / (expected + prior)
            ratios = factors[test.tags, test.items] / (factors @ shares)[test.tags]
            gains[at] += np.bincount(users[held], test.credits * np.log(ratios), gains.shape[1])
    totals = gains.sum(axis=1)
    sure = totals > np.maximum(_CERTAINTY * np.linalg.norm(gains, axis=1), 1)
    return float(_PRIORS[np.where(sure, totals, 0).argmax()]) if sure.any() else None
