"""Sparse links from sources to items, and the sums along them that every sparse term comes to."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from lensq.arrays import Array, Floats, Floats32, Indices, Mask, Sparse
from lensq.jit import kernel
from lensq.linalg.threads import pieces, thread_pool
from lensq.ranking.top import replace_least

_ITEMS_PER_PIECE = 2048


class Feed(NamedTuple):
    """For each of some rows, how much goes into which sources. A source that has no links adds nothing."""

    starts: Indices
    sources: Indices
    amounts: Floats


class Links(NamedTuple):
    """A CSR matrix of sources × `width` targets, in the types that the kernels are compiled for."""

    starts: Indices
    targets: Array
    values: Floats32
    width: int

    @classmethod
    def of(cls, matrix: Sparse) -> "Links":
        starts, targets = matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32, copy=False)
        return cls(starts, targets, matrix.data.astype(np.float32, copy=False), matrix.shape[1])

    @property
    def matrix(self) -> Sparse:
        return sparse.csr_array((self.values, self.targets, self.starts), (len(self.starts) - 1, self.width))

    def scaled(self, factor: float) -> "Links":
        return self._replace(values=self.values * np.float32(factor))

    def typical(self, counts: Array) -> float:
        """The strongest link of a source, on average over the `counts` of those that have one."""
        linked = np.flatnonzero(np.diff(self.starts))
        strongest = np.maximum.reduceat(self.values, self.starts[linked])
        return float(np.average(strongest, weights=np.maximum(counts[linked], 1)))

    def carry(self, feed: Feed) -> Feed:
        """What reaches the targets, as the feed of a further step."""
        return Feed(*_carry(*feed, self.starts, self.targets, self.values, self.width))

    def add_to(self, scores: Floats32, feed: Feed, gain: float) -> None:
        """Add to rows × targets. Targets past its last column are left out."""
        _add_to(*feed, self.starts, self.targets, self.values, gain, scores)

    def pick(self, feed: Feed, wanted: Indices) -> Floats:
        """For each row of the feed, what reaches the targets in the same row of `wanted`."""
        return _pick(*feed, self.starts, self.targets, self.values, self.width, wanted)


class Tally:
    """One row's sums. They cost what they touch, however large the catalogue is, and `drain` clears them."""

    def __init__(self, size: int) -> None:
        self.size, self.count = size, 0
        self._sums, self._met = np.zeros(size), np.zeros(size, np.bool_)
        self._touched = np.empty(size + 1, np.int64)

    def add(self, links: Links, sources: Indices, amounts: Floats, gain: float) -> None:
        starts, targets, values, _ = links
        self.count = _tally(
            sources, amounts, starts, targets, values, gain, self._sums, self._met, self._touched, self.count
        )

    def goes_beyond(self, items: Indices) -> bool:
        """Whether it has touched any other than these distinct items."""
        return self.count > len(items) or self.count > np.count_nonzero(self._met[items])

    def drain(self) -> tuple[Indices, Floats]:
        count, self.count = self.count, 0
        return _drain(self._sums, self._met, self._touched, count)


def strongest(items: int, count: int, fill: Callable[[int, Array, Array], None]) -> Links:
    """At most `count` links for each item. `fill(first, targets, values)` does the items from `first` on."""
    targets, values = np.zeros((items, count), np.int32), np.zeros((items, count), np.float32)
    with thread_pool() as pool:
        list(pool.map(lambda at: fill(at.start, targets[at], values[at]), pieces(items, _ITEMS_PER_PIECE)))
    kept = values > 0
    return Links(np.append(0, kept.sum(axis=1).cumsum()), targets[kept], values[kept], items)


@kernel
def keep_strongest(
    sums: Array, met: Mask, touched: Array, weights: Array, targets: Array, values: Array
) -> None:
    """Keep the largest weighted sums of the `touched` items in a heap, and clear them all."""
    for item in touched:
        strength = sums[item] * weights[item]
        if strength > values[0]:
            replace_least(values, targets, strength, item)
        sums[item], met[item] = 0, False


@kernel
def _tally(
    sources: Indices,
    amounts: Floats,
    starts: Indices,
    targets: Array,
    values: Floats32,
    gain: float,
    sums: Floats,
    met: Mask,
    touched: Indices,
    count: int,
) -> int:
    for at in range(len(sources)):
        source, amount = sources[at], amounts[at] * gain
        if amount != 0 and source < len(starts) - 1:
            for entry in range(np.uint64(starts[source]), np.uint64(starts[source + 1])):
                target = np.uint64(targets[entry])
                # Always written, and kept only if new: a branch here would be mispredicted.
                touched[np.uint64(count)] = target
                count += not met[target]
                met[target] = True
                sums[target] += amount * values[entry]
    return count


@kernel
def _drain(sums: Floats, met: Mask, touched: Indices, count: int) -> tuple[Indices, Floats]:
    items, totals = touched[:count].copy(), np.empty(count)
    for at in range(count):
        totals[at] = sums[items[at]]
        sums[items[at]], met[items[at]] = 0.0, False
    return items, totals


@kernel
def _carry(
    rows: Indices,
    sources: Indices,
    amounts: Floats,
    starts: Indices,
    targets: Array,
    values: Floats32,
    width: int,
) -> tuple[Indices, Indices, Floats]:
    room = 0
    for at in range(len(sources)):
        if amounts[at] != 0 and sources[at] < len(starts) - 1:
            room += starts[sources[at] + 1] - starts[sources[at]]
    ends, reached, totals = np.zeros(len(rows), np.int64), np.empty(room, np.int64), np.empty(room)
    sums, met, touched = np.zeros(width), np.zeros(width, np.bool_), np.empty(width + 1, np.int64)
    for row in range(len(rows) - 1):
        own = slice(rows[row], rows[row + 1])
        count = _tally(
            sources[own], amounts[own], starts, targets, values, 1.0, sums, met, touched, np.int64(0)
        )
        ends[row + 1] = ends[row] + count
        for at in range(count):
            target = touched[at]
            reached[ends[row] + at], totals[ends[row] + at] = target, sums[target]
            sums[target], met[target] = 0.0, False
    return ends, reached[: ends[-1]], totals[: ends[-1]]


@kernel
def _add_to(
    rows: Indices,
    sources: Indices,
    amounts: Floats,
    starts: Indices,
    targets: Array,
    values: Floats32,
    gain: float,
    scores: Floats32,
) -> None:
    for row in range(len(scores)):
        for at in range(rows[row], rows[row + 1]):
            source, amount = sources[at], np.float32(amounts[at] * gain)
            if amount != 0 and source < len(starts) - 1:
                for entry in range(np.uint64(starts[source]), np.uint64(starts[source + 1])):
                    if targets[entry] < scores.shape[1]:
                        scores[row, np.uint64(targets[entry])] += amount * values[entry]


@kernel
def _pick(
    rows: Indices,
    sources: Indices,
    amounts: Floats,
    starts: Indices,
    targets: Array,
    values: Floats32,
    width: int,
    wanted: Indices,
) -> Floats:
    picked = np.zeros(wanted.shape)
    sums, met, touched = np.zeros(width), np.zeros(width, np.bool_), np.empty(width + 1, np.int64)
    for row in range(len(wanted)):
        own = slice(rows[row], rows[row + 1])
        count = _tally(
            sources[own], amounts[own], starts, targets, values, 1.0, sums, met, touched, np.int64(0)
        )
        for place in range(wanted.shape[1]):
            if 0 <= wanted[row, place] < width:
                picked[row, place] = sums[wanted[row, place]]
        for target in touched[:count]:
            sums[target], met[target] = 0.0, False
    return picked
