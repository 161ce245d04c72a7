"""Sparse links from sources to items, and the sums along them that every sparse term comes to."""

from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np
from scipy import sparse

from lensq.linalg.arrays import Array, Floats, Floats32, Indices, Mask, Sparse
from lensq.linalg.jit import kernel, prefetch, subkernel
from lensq.linalg.threads import pieces, thread_pool

_ITEMS_PER_PIECE = 2048
# Kernels take plain tuples, which numba tells apart faster than named ones.
_Arrays: TypeAlias = tuple[Array, ...]


class Feed(NamedTuple):
    """For each of some rows, how much goes into which sources. A source that has no links adds nothing."""

    starts: Indices
    sources: Indices
    amounts: Floats


class Step(Protocol):
    """One step on the way from a row's items to those that a term raises."""

    def resolve(self, feed: Feed, whole: Feed | None = None) -> "tuple[Links, Feed]":
        """Fixed links and a feed that make this step. The feed's rows may be the parts of a `whole` one."""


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

    def resolve(self, feed: Feed, whole: Feed | None = None) -> "tuple[Links, Feed]":
        return self, feed

    def scaled(self, factor: float) -> "Links":
        return self._replace(values=self.values * np.float32(factor))

    def among(self, items: Mask) -> "Links":
        """Only the links from one of these items to another."""
        kept = np.repeat(items, np.diff(self.starts)) & items[self.targets]
        if kept.all():
            return self
        starts = np.append(0, kept.cumsum())[self.starts]
        return Links(starts, self.targets[kept], self.values[kept], self.width)

    def typical(self, counts: Array) -> float:
        """The strongest link of a source, on average over the `counts` of those that have one."""
        linked = np.flatnonzero(np.diff(self.starts))
        strongest = np.maximum.reduceat(self.values, self.starts[linked])
        return float(np.average(strongest, weights=np.maximum(counts[linked], 1)))

    def carry(self, feed: Feed, spare: "Tally | None" = None) -> Feed:
        """What reaches the targets, as the feed of a further step. A `spare` tally saves making one."""
        return Feed(*_carry(feed[:], self[:3], (spare or Tally(self.width)).scratch))

    def add_to(self, scores: Floats32, feed: Feed, gain: float) -> None:
        """Add to rows × targets. Targets past its last column are left out."""
        _add_to(feed[:], self[:3], gain, scores)

    def pick(self, feed: Feed, wanted: Indices) -> Floats:
        """For each row of the feed, what reaches the targets in the same row of `wanted`."""
        return _pick(feed[:], self[:3], Tally(self.width).scratch, wanted)


class Tally:
    """One row's sums. They cost what they touch, however large the catalogue is, and `drain` clears them."""

    def __init__(self, size: int) -> None:
        self.size, self.count = size, 0
        # Each target's sum, whether it has been touched, and a list of those that have.
        self.scratch = np.zeros(size), np.zeros(size, np.bool_), np.empty(size + 1, np.int64)
        self._spare: Tally | None = None

    def spare(self, size: int) -> "Tally":
        """Another, for a step on the way to this one."""
        if self._spare is None or self._spare.size < size:
            self._spare = Tally(size)
        return self._spare

    def add(self, links: Links, feed: Feed, gain: float) -> None:
        self.reserve(links.width)
        self.count = tally_row(feed[:], 0, links[:3], gain, self.scratch, self.count)

    def drain(self) -> tuple[Indices, Floats]:
        items, totals = np.empty(self.count, np.int64), np.empty(self.count)
        _drain(self.scratch, self.count, items, totals)
        self.count = 0
        return items, totals

    def reserve(self, size: int) -> None:
        if size <= self.size:
            return
        # Spare room, so that a growing catalogue seldom needs more.
        larger = Tally(size + size // 8)
        for old, new in zip(self.scratch, larger.scratch, strict=True):
            new[: len(old)] = old
        self.size, self.scratch = larger.size, larger.scratch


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
    """Keep the largest positive weighted sums of the `touched` items, the first of equals. Clear them all."""
    strengths = np.empty(len(touched), np.float32)
    for at, item in enumerate(touched):
        strengths[at] = sums[item] * weights[item]
        sums[item], met[item] = 0, False
    # Positive floats are in the order of their bits.
    keys = strengths.view(np.int32)
    cut = strength_cut(keys, len(values))
    ties, kept = len(values) - _count_from(keys, cut + 1), 0
    for at in range(len(keys)):
        if kept == len(values):
            break
        # Always written, and kept only if strong enough: a branch here would be mispredicted.
        targets[kept], values[kept] = touched[at], strengths[at]
        ties -= keys[at] == cut
        kept += (keys[at] > cut) | ((keys[at] == cut) & (ties >= 0))
    values[kept:] = 0


@kernel
def strength_cut(keys: Array, count: int) -> int:
    """A positive key that at most `count` exceed, and as many reach if they can.

    It is found a bit at a time. Counting vectorises, which makes this several times faster than a heap.
    """
    cut = 0
    for bit in range(30 if len(keys) > count else -1, -1, -1):
        reaching = _count_from(keys, cut | 1 << bit)
        if reaching >= count:
            cut |= 1 << bit
        if reaching == count:
            break
    return max(cut, 1)


@subkernel
def _count_from(keys: Array, least: int) -> int:
    count, bound = np.int32(0), np.int32(least)
    for at in range(len(keys)):
        count = np.int32(count + (keys[at] >= bound))
    return int(count)


@kernel
def tally_row(feed: _Arrays, row: int, links: _Arrays, gain: float, scratch: _Arrays, count: int) -> int:
    (rows, sources, amounts), (starts, targets, values), (sums, met, touched) = feed, links, scratch
    for at in range(rows[row], rows[row + 1]):
        # Asking for all the rows first lets their cache misses overlap.
        if amounts[at] != 0 and sources[at] < len(starts) - 1:
            prefetch(targets, starts[sources[at]], 0, 32)
            prefetch(values, starts[sources[at]], 0, 32)
    for at in range(rows[row], rows[row + 1]):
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
def _drain(scratch: _Arrays, count: int, items: Indices, totals: Floats) -> None:
    sums, met, touched = scratch
    for at in range(count):
        item = items[at] = touched[at]
        totals[at] = sums[item]
        sums[item], met[item] = 0.0, False


@kernel
def _carry(feed: _Arrays, links: _Arrays, scratch: _Arrays) -> tuple[Indices, Indices, Floats]:
    (rows, sources, amounts), starts, room = feed, links[0], 0
    for at in range(len(sources)):
        if amounts[at] != 0 and sources[at] < len(starts) - 1:
            room += starts[sources[at] + 1] - starts[sources[at]]
    ends, reached, totals = np.zeros(len(rows), np.int64), np.empty(room, np.int64), np.empty(room)
    for row in range(len(rows) - 1):
        count = tally_row(feed, row, links, 1.0, scratch, np.int64(0))  # type: ignore[arg-type]
        _drain(scratch, count, reached[ends[row] :], totals[ends[row] :])
        ends[row + 1] = ends[row] + count
    return ends, reached[: ends[-1]], totals[: ends[-1]]


@kernel
def _add_to(feed: _Arrays, links: _Arrays, gain: float, scores: Floats32) -> None:
    (rows, sources, amounts), (starts, targets, values) = feed, links
    for row in range(len(scores)):
        for at in range(rows[row], rows[row + 1]):
            source, amount = sources[at], np.float32(amounts[at] * gain)
            if amount != 0 and source < len(starts) - 1:
                for entry in range(np.uint64(starts[source]), np.uint64(starts[source + 1])):
                    if targets[entry] < scores.shape[1]:
                        scores[row, np.uint64(targets[entry])] += amount * values[entry]


@kernel
def _pick(feed: _Arrays, links: _Arrays, scratch: _Arrays, wanted: Indices) -> Floats:
    picked, (sums, met, touched) = np.zeros(wanted.shape), scratch
    for row in range(len(wanted)):
        count = tally_row(feed, row, links, 1.0, scratch, np.int64(0))  # type: ignore[arg-type]
        for place in range(wanted.shape[1]):
            if 0 <= wanted[row, place] < len(sums):
                picked[row, place] = sums[wanted[row, place]]
        for at in range(count):
            sums[touched[at]], met[touched[at]] = 0.0, False
    return picked
