"""How a row is packed into pages. This is the storage format: a change here needs a migration.

A row is a trie over item indices. A page is either a leaf, with up to LEAF_CAPACITY cells in order of item,
or an inner page with one cell for each of its FANOUT children. Depth d branches on the d-th lowest octal
digit of the index. Indices are dense, so the trie stays balanced, and a page's key follows from arithmetic.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lensq.linalg.arrays import Array, Floats, Indices, Mask

CELL = np.dtype([("item", "<u4"), ("kind", "u1"), ("value", "<f8"), ("time", "<i8")])

# A rating whose latest event was a set.
SET = 0
# A rating whose latest event was an add. A FLOOR for the same item may come just before it.
ADDED = 1
# No rating: the time of a delete, or of the set that was since added to. Older events are ignored.
FLOOR = 2
# In an inner page: `value` is the child's sum of squares, and `time` its number of ratings.
CHILD = 3
# Added to SET or ADDED when none of the rating's events counts as having seen the item.
UNSEEN = 4
# Added to ADDED when the newest event was a dislike: one whose type has a negative weight.
DISLIKED = 8
# Added to ADDED when every event added 0, as impressions do. Otherwise such events leave the time alone.
BLANK = 16
_KIND_AT, _RATING_KINDS = 4, bytes(kind for kind in range(2 * BLANK) if kind % UNSEEN < FLOOR)

LEAF_CAPACITY = 128
DIGIT_BITS = 3
FANOUT = 1 << DIGIT_BITS
# A page's key is its row shifted by this, plus its node's number in the trie, counted breadth first.
ROW_SHIFT = 32
NODE_MASK = (1 << ROW_SHIFT) - 1


class Row(NamedTuple):
    """One user's ratings, in no order. An item that is not `seen` may still be recommended to them."""

    items: Indices
    values: Floats
    times: Indices
    seen: Mask


class Ratings(NamedTuple):
    users: Indices
    items: Indices
    values: Floats
    times: Indices
    seen: Mask


class Events(NamedTuple):
    """Events whose ids have become indices. The item of a merge is the member's row.

    `marks` is a sum of UNSEEN, DISLIKED and BLANK. `sequence` numbers a person's events as they arrive.
    """

    rows: Indices
    items: Indices
    ops: Array
    values: Floats
    times: Indices
    marks: Array
    sequence: Indices

    @classmethod
    def join(cls, *parts: "Events") -> "Events":
        return cls._make(np.concatenate(column) for column in zip(*parts, strict=True))

    def take(self, chosen: Indices | Mask) -> "Events":
        return Events._make(column[chosen] for column in self)


class Pages(NamedTuple):
    """Pages in order of key. Page p holds `cells[bounds[p]:bounds[p + 1]]`, none if it is not stored."""

    keys: Indices
    bounds: Indices
    cells: Array

    @classmethod
    def unpack(cls, keys: Indices, blobs: Sequence[bytes]) -> "Pages":
        bounds = np.zeros(len(blobs) + 1, np.int64)
        np.cumsum(np.fromiter(map(len, blobs), np.int64, len(blobs)) // CELL.itemsize, out=bounds[1:])
        return cls(keys, bounds, np.frombuffer(b"".join(blobs), CELL))

    @property
    def sizes(self) -> Indices:
        return np.diff(self.bounds)

    def inner(self) -> Mask:
        inner: Mask = self.sizes == FANOUT
        inner[inner] = self.cells["kind"][self.bounds[:-1][inner]] == CHILD
        return inner

    def children(self, inner: Mask) -> Array:
        """The cells of the chosen inner pages, one page a row."""
        return self.cells.take(self.bounds[:-1][inner, None] + np.arange(FANOUT))

    def owners(self) -> Indices:
        """The page of each cell."""
        return np.repeat(np.arange(len(self.keys)), self.sizes)

    def weights(self) -> Floats:
        """The sum of squares under each page."""
        return np.bincount(self.owners(), weights_of(self.cells), len(self.keys)).astype(np.float64)

    def counts(self) -> Indices:
        """The number of ratings under each page."""
        each = np.where(self.cells["kind"] == CHILD, self.cells["time"], is_rating(self.cells))
        return np.bincount(self.owners(), each, len(self.keys)).astype(np.int64)

    def ratings(self, marks: bool = False) -> Ratings:
        """With `marks`, the column `seen` holds each cell's whole kind."""
        live = is_rating(self.cells)
        users = np.repeat(self.keys >> ROW_SHIFT, self.sizes)[live]
        ratings = Ratings(users, *row_of(self.cells, live))
        return ratings._replace(seen=self.cells["kind"][live]) if marks else ratings


def is_rating(cells: Array) -> Mask:
    rating: Mask = cells["kind"] % UNSEEN < FLOOR
    return rating


def weights_of(cells: Array) -> Floats:
    return np.where(cells["kind"] == CHILD, cells["value"], np.square(cells["value"]))


def row_from(data: bytes, liking: bool = False) -> Row:
    """The ratings in one row's pages. Most rows hold nothing else, and are then not copied.

    With `liking`, a sum whose newest event was a dislike is at most 0.
    """
    cells, kinds = np.frombuffer(data, CELL), data[_KIND_AT :: CELL.itemsize]
    others = kinds.translate(None, _RATING_KINDS)
    if liking and (ADDED + DISLIKED in kinds or ADDED + DISLIKED + UNSEEN in kinds):
        cells = cells.copy()
        cells["value"][(cells["kind"] & DISLIKED > 0) & (cells["value"] > 0)] = 0
    return row_of(cells, is_rating(cells) if others else slice(None))


def row_of(cells: Array, live: Mask | slice) -> Row:
    items = cells["item"][live].astype(np.int64)
    return Row(items, cells["value"][live], cells["time"][live], cells["kind"][live] & UNSEEN == 0)


def digits(items: Array, depth: int) -> Indices:
    return (items.astype(np.int64) >> (DIGIT_BITS * depth)) & (FANOUT - 1)


def child_keys(keys: Indices, digit: Indices) -> Indices:
    return keys + (keys & NODE_MASK) * (FANOUT - 1) + digit + 1


def parent_keys(keys: Indices) -> tuple[Indices, Indices]:
    """The parent of each page, and which of its children the page is."""
    nodes = keys & NODE_MASK
    parents, digit = np.divmod(nodes - 1, FANOUT)
    return keys - nodes + parents, digit


def union(*parts: Indices) -> Indices:
    """The distinct values, in order. Sorting is several times faster here than `np.unique`, which hashes."""
    return runs(np.sort(np.concatenate(parts)))[0]


def runs(keys: Indices) -> tuple[Indices, Indices]:
    """The distinct values of sorted `keys`, and the bounds of each one's run."""
    starts = np.flatnonzero(np.diff(keys, prepend=keys[:1] - 1))
    return keys[starts], np.append(starts, len(keys))
