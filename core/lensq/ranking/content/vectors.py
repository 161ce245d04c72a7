"""Items' embeddings, and the search for those nearest to what a user likes."""

import math
from collections import deque
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from lensq.linalg.arrays import Array, Floats, Floats32, Indices, with_room
from lensq.linalg.jit import simd_kernel, simd_subkernel
from lensq.linalg.threads import pieces
from lensq.ranking.content.editable import EditableLinks
from lensq.ranking.content.projection import plain_projection, project, unit
from lensq.ranking.links import Feed, Links, strength_cut

# Up to this many items are all compared with a user. More are clustered, and only the nearest clusters are.
_ALL_UP_TO, _REACH, _LEAST_REACH = 4096, 200_000_000, 512
# A term raises only so many items, so that it stays a short list of bonuses.
_KEPT = 128
_ITEMS_AT_ONCE, _BYTE = 8192, 127


class VectorTable:
    """Row j is the direction of item j's embedding, at a byte a number, or zero if it has none."""

    def __init__(self) -> None:
        self.rows: Array = np.zeros((0, 0), np.int8)
        self.revision = 0
        self._room = self.rows
        self._changes: deque[Indices] = deque(maxlen=256)

    def __bool__(self) -> bool:
        return self.rows.size > 0

    def updated(self, changes: Iterable[tuple[Indices, Floats32]]) -> "VectorTable":
        """It changes in place, unless it was empty or the embeddings now have another length."""
        table = self
        for items, vectors in changes:
            if not vectors.shape[1]:
                table = VectorTable()
                continue
            if vectors.shape[1] != table.rows.shape[1]:
                table = VectorTable()
                table._room = np.zeros((0, vectors.shape[1]), np.int8)
            size = max(len(table.rows), int(items.max()) + 1)
            table._room = with_room(table._room, size, 0, axis=0)
            largest = np.maximum(np.abs(vectors).max(axis=1, keepdims=True), np.float32(1e-36))
            table._room[items] = np.rint(vectors / largest * _BYTE)
            table.rows = table._room[:size]
            table._changes.append(items)
            table.revision += 1
        return table

    def changed_since(self, revision: int) -> tuple[int, Indices]:
        """The present revision, and the items whose rows may have changed since the given one."""
        # The writer may be between its two steps, so one more change than the count says is taken.
        now, changes = self.revision, list(self._changes)
        count = self.revision - revision + 1
        if now == revision:
            return now, np.zeros(0, np.int64)
        if count > len(changes) == self._changes.maxlen:
            return now, np.arange(len(self.rows))
        return now, np.unique(np.concatenate(changes[-count:]))


class VectorLinks:
    """The items' projected embeddings, with one search among those that had likes, and one among the rest."""

    def __init__(self, table: VectorTable, popularity: Indices, projection: Floats32 | None) -> None:
        self.table, self._popularity, self._read = table, popularity, table.revision
        if projection is None or len(projection) != table.rows.shape[1] + 1:
            projection = plain_projection(table.rows.shape[1])
        self._projection = projection
        self.codes: Array = np.zeros((0, projection.shape[1]), np.int8)
        self.liked, self.new = Nearest(self.codes), Nearest(self.codes)
        self._place(np.arange(len(table.rows)))

    def catch_up(self) -> None:
        self._read, items = self.table.changed_since(self._read)
        if len(items):
            self._place(items)

    def _place(self, items: Indices) -> None:
        self.codes = with_room(self.codes, len(self.table.rows), 0, axis=0)
        for at in pieces(len(items), _ITEMS_AT_ONCE):
            self.codes[items[at]] = np.rint(project(self.table.rows[items[at]], self._projection) * _BYTE)
        liked = items < len(self._popularity)
        liked[liked] = self._popularity[items[liked]] > 0
        self.liked.place(self.codes, items[liked])
        self.new.place(self.codes, items[~liked])


class _Clusters(NamedTuple):
    """Each item has a slot, and `members` lists each cluster's slots, which are mostly adjacent in memory."""

    centres: Array
    members: EditableLinks
    items: Indices
    codes: Array


class Nearest:
    """A step from a row's items to the nearest of some others, by cosine. It is an inverted-file index."""

    def __init__(self, codes: Array) -> None:
        self._codes, self._clustered, self._slots_used = codes, _ALL_UP_TO // 2, 0
        # Each item's slot, and each slot's cluster, or -1.
        self._slot_of: Indices = np.zeros(0, np.int64)
        self._cluster_of: Indices = np.zeros(0, np.int64)
        empty = Links(np.zeros(2, np.int64), np.zeros(0, np.int32), np.zeros(0, np.float32), 0)
        self._clusters = _Clusters(codes[:0], EditableLinks(empty), np.zeros(0, np.int64), codes[:0])

    @property
    def entries(self) -> int:
        return self._clusters.members.entries

    def resolve(self, feed: Feed, whole: Feed | None = None) -> tuple[Links, Feed]:
        """Links from each row of the feed. If its rows are the parts of a `whole`, that chooses the items."""
        (centres, members, items, packed), codes, rows = self._clusters, self._codes, len(feed.starts) - 1
        reach = max(min(_REACH // max(members.entries, 1), _ALL_UP_TO), _LEAST_REACH)
        (places, lists), chooser = members.snapshot(), whole or feed
        starts = np.zeros(len(chooser.starts), np.int64)
        targets: Array = np.empty((len(starts) - 1) * _KEPT, np.int32)
        values: Array = np.empty(len(targets), np.float32)
        index: tuple[Any, ...] = codes, centres, places, lists.starts, lists.targets, items, packed, reach
        given: tuple[Any, ...] = *chooser, *index, starts, targets, values
        _nearest(*given)
        if whole is not None:
            targets = targets[: starts[1]]
            amounts = feed.amounts * (feed.sources < len(codes)) / _BYTE**2
            values = (codes.take(feed.sources, 0, mode="clip") * amounts[:, None]) @ codes[targets].T
            starts, targets = np.arange(rows + 1) * len(targets), np.tile(targets, rows)
            values = values.astype(np.float32).ravel()
        return Links(starts, targets, values, len(codes)), _ONE_ROW if rows == 1 else _each_row(rows)

    def place(self, codes: Array, items: Indices) -> None:
        """These items' codes have changed. All are clustered anew each time that their number has doubled."""
        self._codes, self._slot_of = codes, with_room(self._slot_of, len(codes), -1)
        items = items[codes[items].any(axis=1) | (self._slot_of[items] >= 0)]
        added, used = items[self._slot_of[items] < 0], self._slots_used
        if used + len(added) > 2 * self._clustered:
            self._cluster(np.append(self._clusters.items[:used], added))
            return
        size = self._slots_used = used + len(added)
        self._slot_of[added], self._cluster_of = np.arange(used, size), with_room(self._cluster_of, size, -1)
        centres, members, named, packed = self._clusters
        named, packed, slots = with_room(named, size, 0), with_room(packed, size, 0, 0), self._slot_of[items]
        named[slots], packed[slots] = items, codes[items]
        self._clusters, before = _Clusters(centres, members, named, packed), self._cluster_of[slots]
        after = self._cluster_of[slots] = _closest(packed[slots], centres)
        moved = before != after
        for cluster in np.union1d(before[moved], after[moved]).tolist():
            if cluster >= 0:
                old = members.row(cluster)[0]
                now = np.append(old[self._cluster_of[old] == cluster], slots[moved & (after == cluster)])
                members.set_row(cluster, now, np.ones(len(now)))

    def _cluster(self, items: Indices) -> None:
        """Two rounds of spherical k-means on a sample."""
        codes, count, rng = self._codes, math.isqrt(len(items)), np.random.default_rng(0)
        sample = codes[rng.choice(items, 32 * count, replace=False)]
        centres = sample[:count]
        for _ in range(2):
            sums = centres.astype(np.float32)
            np.add.at(sums, _closest(sample, centres), sample.astype(np.float32))
            centres = np.rint(unit(sums) * _BYTE).astype(np.int8)
        clusters = _closest(codes[items], centres)
        order = np.argsort(clusters, kind="stable")
        items, self._cluster_of, slots = items[order], clusters[order], np.arange(len(items), dtype=np.int32)
        self._slot_of[items] = slots
        starts = self._cluster_of.searchsorted(np.arange(count + 1))
        first = starts[0]
        links = Links(starts - first, slots[first:], np.ones(len(slots) - first, np.float32), len(slots))
        self._clusters = _Clusters(centres, EditableLinks(links), items, codes[items])
        self._clustered = self._slots_used = len(items)


def _each_row(rows: int) -> Feed:
    return Feed(np.arange(rows + 1), np.arange(rows), np.ones(rows))


_ONE_ROW = _each_row(1)


def _closest(codes: Array, centres: Array) -> Indices:
    """Each code's cluster, or -1 for a code of zeros. With no centres there is one cluster."""
    found, turned = np.zeros(len(codes), np.int64), centres.T.astype(np.float32)
    for at in pieces(len(codes) if len(centres) else 0, _ITEMS_AT_ONCE):
        found[at] = (codes[at].astype(np.float32) @ turned).argmax(axis=1)
    return np.where(codes.any(axis=1), found, -1)


@simd_subkernel
def _dot(codes: Array, row: int, query: Floats32) -> float:
    total = np.float32(0)
    for d in range(len(query)):
        total += np.float32(codes[np.uint64(row), np.uint64(d)]) * query[np.uint64(d)]
    return total  # type: ignore[return-value]


@simd_kernel
def _nearest(
    rows: Indices,
    sources: Indices,
    amounts: Floats,
    codes: Array,
    centres: Array,
    places: Indices,
    starts: Indices,
    members: Array,
    items: Indices,
    packed: Array,
    reach: int,
    ends: Indices,
    targets: Array,
    values: Floats32,
) -> None:
    """For each row, the items with the largest positive sums of cosines, in the clusters nearest to it."""
    query, closeness = np.empty(codes.shape[1], np.float32), np.zeros(max(len(centres), 1), np.float32)
    room = 2 * max(reach, _ALL_UP_TO)
    slots, sums = np.empty(room, np.int32), np.empty(room, np.float32)
    for row in range(len(rows) - 1):
        query[:] = 0
        for at in range(rows[row], rows[row + 1]):
            if sources[at] < len(codes):
                amount, code = np.float32(amounts[at] / _BYTE**2), codes[sources[at]]
                for d in range(len(query)):
                    query[d] += amount * np.float32(code[d])
        closeness[0] = count = 0
        for cluster in range(len(centres)):
            closeness[cluster] = _dot(centres, cluster, query)
        for _ in range(len(closeness)):
            best = 0
            for cluster in range(len(closeness)):
                best = cluster if closeness[cluster] > closeness[best] else best
            closeness[best], place = -np.inf, places[best]
            for at in range(starts[place], min(starts[place + 1], starts[place] + room - count)):
                # Another thread may have added an item since these arrays were taken.
                slots[count] = members[at]
                count += members[at] < len(packed) and items[members[at]] < len(codes)
            if count >= reach:
                break
        for at in range(count):
            sums[at] = _dot(packed, slots[at], query)
        # Positive floats are in the order of their bits. Those above the cut go first, and then the ties.
        keys, kept = sums[:count].view(np.int32), ends[row]
        cut = strength_cut(keys, _KEPT)
        for tied in range(2):
            for at in range(count):
                if (keys[at] == cut if tied else keys[at] > cut) and kept < ends[row] + _KEPT:
                    targets[kept], values[kept] = items[slots[at]], sums[at]
                    kept += 1
        ends[row + 1] = kept
