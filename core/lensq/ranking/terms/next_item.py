"""The `next` term: what users liked soon after the row's newest items."""

from functools import partial
from typing import Self

import numpy as np
from scipy import sparse

from lensq.linalg.arrays import Array, Floats32, Indices
from lensq.linalg.jit import kernel
from lensq.ranking.link_sums import summed_links
from lensq.ranking.links import Links, keep_strongest, strongest
from lensq.ranking.rows import Rows
from lensq.ranking.terms.term import Evidence, Term

_LINKS = 48
# A pair counts if it is at most this many likes apart, less for each step between, and less in reverse.
_WINDOW, _STEP, _REVERSE = 5, 0.7, 0.3
# A pair's count is divided by these powers of the two items' counts.
_FROM_POWER, _TO_POWER = 0.5, 0.2
# An item needs about this many recent likes before they show that it is rising.
_PRIOR_LIKES = 3.0


class Next(Term):
    name = prefix = "next"
    reads = "latest"
    start = {"next": 0.7}  # noqa: RUF012

    @classmethod
    def fit(cls, evidence: Evidence) -> Self | None:
        popularity = evidence.decomposition.popularity
        if not popularity.any():
            return None
        rising, counts = np.sqrt(evidence.rising(_PRIOR_LIKES)), np.maximum(popularity, 1)
        weights = (rising * counts**-_TO_POWER * evidence.decomposition.shared).astype(np.float32)
        links = summed_links(evidence.decomposition.likes, _strongest_followers, weights, _LINKS)
        if len(links.values) == 0:
            return None
        links.values[:] *= np.repeat(counts**-_FROM_POWER, np.diff(links.starts))
        return cls(links.scaled(1 / links.typical(popularity)))


def _strongest_followers(likes: Rows, weights: Floats32, count: int) -> Links:
    likes = likes.select(likes.values > 0)
    if len(likes.times) == 0 or likes.times.min() == likes.times.max():
        return Links.of(sparse.csr_array((likes.width, likes.width)))
    order = likes.order_by_time()
    items = likes.items[order].astype(np.int32)
    by_item = likes._replace(starts=np.arange(len(items) + 1), items=items).matrix.T.tocsr()
    places = by_item.indptr.astype(np.int64), by_item.indices.astype(np.int64)
    log = likes.users, items, likes.times[order]
    return strongest(likes.width, count, partial(_fill_rows, places, log, weights))


@kernel
def _fill_rows(
    places: tuple[Indices, Indices],
    log: tuple[Indices, Array, Indices],
    weights: Array,
    first: int,
    targets: Array,
    values: Array,
) -> None:
    starts, occurrences = places
    users, items, times = log
    sums, met = np.zeros(len(weights), np.float32), np.zeros(len(weights), np.bool_)
    touched = np.empty(len(weights) + 1, np.uint32)
    fading = _STEP ** np.arange(-1.0, _WINDOW)
    for row in range(len(targets)):
        size = 0
        for here in occurrences[starts[first + row] : starts[first + row + 1]]:
            for there in range(max(here - _WINDOW, 0), min(here + _WINDOW + 1, len(items))):
                # Likes of one moment have no order, and make no pair.
                if users[there] == users[here] and times[there] != times[here]:
                    other = items[there]
                    touched[size] = other
                    size += not met[other]
                    met[other] = True
                    sums[other] += fading[abs(there - here)] * (1.0 if there > here else _REVERSE)
        keep_strongest(sums, met, touched[:size], weights, targets[row], values[row])
