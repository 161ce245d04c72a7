"""Computes items' exact scores from a user's vector and a short list of bonuses."""

from typing import NamedTuple

import numpy as np

from lensq.linalg.arrays import Floats, Floats32, Indices
from lensq.linalg.jit import simd_kernel, simd_subkernel
from lensq.search.index import ItemIndex
from lensq.search.itemset import Index

NO_ITEMS: Indices = np.empty(0, np.int64)
NO_VALUES: Floats = np.empty(0)


class Query(NamedTuple):
    """A taste for the search. Item j scores F_j·vector, and each of the distinct `near` its `bonus` too."""

    vector: Floats
    near: Indices = NO_ITEMS
    bonus: Floats = NO_VALUES

    def plus(self, items: Indices, bonus: Floats) -> "Query":
        """With more bonus for some distinct items. It sorts only those, since `near` may be far longer."""
        if not len(items):
            return self
        order = items.argsort()
        places = order.take(items[order].searchsorted(self.near), mode="clip")
        shared = np.flatnonzero(items[places] == self.near)
        sums, fresh = self.bonus.copy(), np.ones(len(items), np.bool_)
        sums[shared] += bonus[places[shared]]
        fresh[places[shared]] = False
        return Query(
            self.vector, np.concatenate((self.near, items[fresh])), np.concatenate((sums, bonus[fresh]))
        )


def score(index: ItemIndex, taste: Query, items: Indices) -> Floats:
    """The scores of distinct `items`, which are in order."""
    scores = np.zeros(len(items))
    _score(index.factors, index.scales, *taste, items, scores)
    return scores


@simd_subkernel
def dot(factors: Floats32, item: Index, vector: Floats) -> float:
    total = 0.0
    for d in range(factors.shape[1]):
        total += factors[item, d] * vector[d]
    return total


@simd_kernel
def _score(
    factors: Floats32,
    scales: Floats32,
    vector: Floats,
    near: Indices,
    bonus: Floats,
    items: Indices,
    scores: Floats,
) -> None:
    for at in range(len(items)):
        if items[at] < len(factors):
            scores[at] = dot(factors, items[at], vector) * scales[items[at]]
    for at in range(len(near)):
        place = np.searchsorted(items, near[at])
        if place < len(items) and items[place] == near[at]:
            scores[place] += bonus[at]
