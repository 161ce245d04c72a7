"""Each item's strongest links, where the strengths are sums over ranges of users.

All pairs of items would not fit in memory, so a partial sum keeps only its strongest: a few times as many as
are wanted. A link loses what it had in the ranges where it was too weak for that.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from lensq.linalg.arrays import Array, Floats32
from lensq.linalg.jit import kernel
from lensq.linalg.parts import Parts, Whole
from lensq.ranking.links import Links, keep_strongest, strongest

_SPARE = 3

# From a part, a weight for each target, and a count, to that many of each item's strongest links.
Finder = Callable[[Any, Floats32, int], Links]


@dataclass(frozen=True)
class _Partial:
    links: Links
    count: int

    def __sizeof__(self) -> int:
        """By this Dask decides what to move and what to spill."""
        return sum(array.nbytes for array in self.links[:3])

    def __add__(self, other: "_Partial") -> "_Partial":
        return _Partial(strongest_of((self.links, other.links), self.count), self.count)


def summed_links(parts: Parts[Any], find: Finder, weights: Floats32, count: int) -> Links:
    """From one piece they are exact."""
    if isinstance(parts, Whole):
        return parts.sum(find, weights, count)
    return strongest_of((parts.sum(_find, find, weights, _SPARE * count).links,), count)


def _find(part: Any, find: Finder, weights: Floats32, count: int) -> _Partial:
    return _Partial(find(part, weights, count), count)


def strongest_of(each: Sequence[Links], count: int) -> Links:
    """At most `count` for each source, of the sum of these links."""
    return strongest(each[0].width, count, partial(_fill_rows, tuple(links[:3] for links in each)))


@kernel
def _fill_rows(
    each: tuple[tuple[Array, Array, Array], ...], first: int, targets: Array, values: Array
) -> None:
    width = len(each[0][0]) - 1
    sums, met, weights = np.zeros(width, np.float32), np.zeros(width, np.bool_), np.ones(width, np.float32)
    touched = np.empty(width + 1, np.uint32)
    for row in range(len(targets)):
        size = 0
        for starts, others, strengths in each:
            for entry in range(starts[first + row], starts[first + row + 1]):
                other = others[entry]
                touched[size] = other
                size += not met[other]
                met[other] = True
                sums[other] += strengths[entry]
        keep_strongest(sums, met, touched[:size], weights, targets[row], values[row])


@kernel
def fill_products(
    left: tuple[Array, Array, Array],
    right: tuple[Array, Array, Array],
    weights: Array,
    first: int,
    targets: Array,
    values: Array,
) -> None:
    """For `strongest`: rows of left · right · diag(weights), without the diagonal."""
    left_starts, middles, left_values = left
    right_starts, items, right_values = right
    sums, met = np.zeros(len(weights), np.float32), np.zeros(len(weights), np.bool_)
    touched = np.empty(len(weights) + 1, np.uint32)
    for row in range(len(targets)):
        item, size = first + row, np.uint64(0)
        for step in range(left_starts[item], left_starts[item + 1]):
            middle, value = middles[step], left_values[step]
            # An unsigned index needs no check for a negative value.
            for entry in range(np.uint64(right_starts[middle]), np.uint64(right_starts[middle + 1])):
                other = np.uint32(items[entry])
                touched[size] = other
                size += np.uint64(not met[other])
                met[other] = True
                sums[other] += value * right_values[entry]
        sums[item] = 0
        keep_strongest(sums, met, touched[:size], weights, targets[row], values[row])
