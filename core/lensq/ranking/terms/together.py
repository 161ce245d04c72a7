"""The terms for the goal "together": the items that most often share a basket with each item."""

from typing import ClassVar, Self

import numpy as np
from scipy import sparse

from lensq.ranking.rows import basket_numbers
from lensq.ranking.terms.neighbours import strongest_neighbours
from lensq.ranking.terms.term import Evidence, Term

_LINKS = 64
# A link is divided by this power of its source's count, to which this share of the mean count is added.
_FROM, _PRIOR = 0.75, 0.1
_DAY = 86_400 * 10**6


class Together(Term):
    """Each basket weighs 1/√size.

    Attributes:
        half_life: In µs. A basket loses half its weight over this time.
        discount: A link is divided by this power of the number of baskets that hold its target.
    """

    name = prefix = "together"
    reads = "likes"
    start = {"together": 0.5}  # noqa: RUF012
    half_life: ClassVar[float] = np.inf
    discount: ClassVar[float] = 0.0

    @classmethod
    def fit(cls, evidence: Evidence) -> Self | None:
        events = evidence.events.select(evidence.events.seen)
        if not len(events.times) or (np.ptp(events.times) == 0 and events is evidence.events):
            # Each basket is then a whole row, and the other terms know those already.
            return None
        numbers = basket_numbers(events.users, events.times)
        shape = numbers[-1] + 1, events.width
        baskets = sparse.csr_array((np.ones(len(numbers), np.float32), (numbers, events.items)), shape)
        sizes, ages = np.diff(baskets.indptr), np.zeros(shape[0])
        # A few events with a wrong date must not make all the others old.
        ages[numbers] = np.maximum(np.quantile(events.times, 0.99) - events.times, 0)
        weights = np.maximum(0.5 ** (ages / cls.half_life), 1e-6) / np.sqrt(sizes) * (sizes > 1)
        baskets.data[:] = np.repeat(np.sqrt(weights), sizes)
        baskets.eliminate_zeros()
        if not baskets.nnz:
            return None
        counts = np.bincount(baskets.indices, np.square(baskets.data), events.width)
        counts = counts + counts.mean() * _PRIOR
        links = strongest_neighbours(baskets, (counts**-cls.discount).astype(np.float32), _LINKS)
        if not len(links.values):
            return None
        links.values[:] *= np.repeat(counts**-_FROM, np.diff(links.starts))
        return cls(links.scaled(1 / links.typical(evidence.decomposition.popularity)))


class TogetherLately(Together):
    """For a catalogue with seasons, in which the best sellers would otherwise go with everything."""

    name = prefix = "together_lately"
    half_life, discount = 45 * _DAY, 0.25
