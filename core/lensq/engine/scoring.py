"""Exact scores: from a user's row to their taste, and from a taste to the score of an item."""

from typing import NamedTuple

import numpy as np

from lensq.arrays import Array, Floats, Floats32, Indices
from lensq.engine.index import ItemIndex
from lensq.engine.itemset import EMPTY, Index, set_of, slot_of
from lensq.jit import kernel, simd_kernel

NO_ITEMS: Indices = np.empty(0, np.int64)
NO_VALUES: Floats = np.empty(0)


class Taste(NamedTuple):
    """Item j scores F_j·vector. Each of the distinct items in `near` scores its `bonus` on top of that."""

    vector: Floats
    near: Indices = NO_ITEMS
    bonus: Floats = NO_VALUES


def score(index: ItemIndex, taste: Taste, items: Indices) -> Floats:
    """The scores of distinct `items`, which are in order."""
    scores = np.zeros(len(items))
    _score(index.factors, index.scales, *taste, items, scores)
    return scores


@simd_kernel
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


@simd_kernel
def project(factors: Floats32, input_weights: Floats, items: Indices, likes: Floats, vector: Floats) -> float:
    """Set `vector` to Σ like_i c_i F_i, and return its squared length. Items with no factors add nothing."""
    vector[:] = 0
    for at in range(len(items)):
        item = items[at]
        if item < len(factors):
            weight = likes[at] * input_weights[item]
            for d in range(len(vector)):
                vector[d] += weight * factors[item, d]
    square = 0.0
    for entry in vector:
        square += entry * entry
    return square


@kernel
def sum_neighbours(
    starts: Indices, columns: Array, values: Floats32, items: Indices, likes: Floats
) -> tuple[Indices, Floats]:
    """Σ like_i N_i over rows of the CSR matrix N, as distinct columns and their sums."""
    size = len(starts) - 1
    most = 0
    for item in items:
        if item < size:
            most += starts[item + 1] - starts[item]
    most = min(most, size)
    table = set_of(items[:0], most)
    places = np.empty(len(table), np.int64)
    near = np.empty(most, np.int64)
    bonus = np.empty(most, np.float64)
    found = 0
    for at in range(len(items)):
        if items[at] >= size or likes[at] == 0:
            continue
        for entry in range(starts[items[at]], starts[items[at] + 1]):
            column = np.int64(columns[entry])
            slot = slot_of(table, column)
            if table[slot] == EMPTY:
                table[slot] = near[found] = column
                places[slot] = found
                bonus[found] = 0.0
                found += 1
            bonus[places[slot]] += likes[at] * values[entry]
    return near[:found], bonus[:found]
