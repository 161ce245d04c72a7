"""Items' embeddings, and the search for those nearest to what a user likes."""

import math
from collections import deque
from collections.abc import Iterable

import numpy as np

from lensq.linalg.arrays import Array, Floats, Floats32, Indices, with_room
from lensq.linalg.jit import prefetch_row, simd_kernel, simd_subkernel
from lensq.linalg.threads import pieces
from lensq.ranking.content.editable import EditableLinks
from lensq.ranking.content.projection import plain_projection, project, unit
from lensq.ranking.links import Feed, Links, strength_cut

# Up to this many items are all compared with a user. More are clustered, and only the nearest clusters are.
_ALL_UP_TO, _REACH, _LEAST_REACH = 4096, 200_000_000, 1024
# A term raises only so many items, so that it stays a short list of bonuses.
_KEPT = 128
_ITEMS_AT_ONCE, _AHEAD, _BYTE = 8192, 8, 127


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


class Nearest:
    """A step from a row's items to the nearest of some others, by cosine. It is an inverted-file index."""

    def __init__(self, codes: Array) -> None:
        self._codes, self._clustered = codes, _ALL_UP_TO // 2
        self._cluster_of: Indices = np.zeros(0, np.int64)
        empty = Links(np.zeros(2, np.int64), np.zeros(0, np.int32), np.zeros(0, np.float32), 0)
        self._clusters = codes[:0], EditableLinks(empty)

    @property
    def entries(self) -> int:
        return self._clusters[1].entries

    def resolve(self, feed: Feed, whole: Feed | None = None) -> tuple[Links, Feed]:
        """Links from each row of the feed. If its rows are the parts of a `whole`, that chooses the items."""
        (centres, members), codes, rows = self._clusters, self._codes, len(feed.starts) - 1
        reach = max(min(_REACH // max(members.entries, 1), _ALL_UP_TO), _LEAST_REACH)
        places, lists = members.snapshot()
        chooser = whole or feed
        starts = np.zeros(len(chooser.starts), np.int64)
        targets: Array = np.empty((len(starts) - 1) * _KEPT, np.int32)
        values: Array = np.empty(len(targets), np.float32)
        _nearest(chooser[:], codes, centres, places, lists[:2], reach, starts, targets, values)
        if whole is not None:
            targets = targets[: starts[1]]
            own = (
                codes.take(feed.sources, 0, mode="clip")
                * (feed.amounts * (feed.sources < len(codes)))[:, None]
            )
            values = (own @ codes[targets].T / _BYTE**2).astype(np.float32).ravel()
            starts, targets = np.arange(rows + 1) * len(targets), np.tile(targets, rows)
        each = np.arange(rows + 1)
        return Links(starts, targets, values, len(codes)), Feed(each, each[:-1], np.ones(rows))

    def place(self, codes: Array, items: Indices) -> None:
        """These items' codes have changed. All are clustered anew each time that their number has doubled."""
        self._codes, (centres, members) = codes, self._clusters
        self._cluster_of = with_room(self._cluster_of, len(codes), -1)
        before, embedded = self._cluster_of[items], codes[items].any(axis=1)
        if members.entries + np.count_nonzero(embedded & (before < 0)) > 2 * self._clustered:
            self._cluster_of[items] = np.where(embedded, 0, -1)
            self._cluster(np.flatnonzero(self._cluster_of >= 0))
            return
        after = self._cluster_of[items] = np.where(embedded, _closest(codes, items, centres), -1)
        moved = before != after
        for cluster in np.union1d(before[moved], after[moved]).tolist():
            if cluster >= 0:
                old = members.row(cluster)[0]
                now = np.append(old[self._cluster_of[old] == cluster], items[moved & (after == cluster)])
                members.set_row(cluster, now, np.ones(len(now)))

    def _cluster(self, items: Indices) -> None:
        """Two rounds of spherical k-means on a sample."""
        codes, count, rng = self._codes, math.isqrt(len(items)), np.random.default_rng(0)
        sample = rng.choice(items, 32 * count, replace=False)
        centres = codes[sample[:count]]
        for _ in range(2):
            sums = centres.astype(np.float32)
            np.add.at(sums, _closest(codes, sample, centres), codes[sample].astype(np.float32))
            centres = np.rint(unit(sums) * _BYTE).astype(np.int8)
        clusters = self._cluster_of[items] = _closest(codes, items, centres)
        starts = np.append(0, np.bincount(clusters, minlength=count).cumsum())
        members = items[np.argsort(clusters, kind="stable")].astype(np.int32)
        links = Links(starts, members, np.ones(len(items), np.float32), len(codes))
        self._clusters, self._clustered = (centres, EditableLinks(links)), len(items)


def _closest(codes: Array, items: Indices, centres: Array) -> Indices:
    found, turned = np.zeros(len(items), np.int64), centres.T.astype(np.float32)
    for at in pieces(len(items) if len(centres) else 0, _ITEMS_AT_ONCE):
        found[at] = (codes[items[at]].astype(np.float32) @ turned).argmax(axis=1)
    return found


@simd_subkernel
def _dot(codes: Array, row: int, query: Floats32) -> float:
    total = np.float32(0)
    for d in range(codes.shape[1]):
        total += np.float32(codes[row, d]) * query[d]
    return total  # type: ignore[return-value]


@simd_kernel
def _nearest(
    feed: tuple[Indices, Indices, Floats],
    codes: Array,
    centres: Array,
    places: Indices,
    lists: tuple[Indices, Array],
    reach: int,
    ends: Indices,
    targets: Array,
    values: Floats32,
) -> None:
    """For each row, the items with the largest positive sums of cosines, in the clusters nearest to it."""
    (rows, sources, amounts), (starts, members) = feed, lists
    query, closeness = np.empty(codes.shape[1], np.float32), np.zeros(max(len(centres), 1), np.float32)
    room = 2 * max(reach, _ALL_UP_TO)
    items, sums = np.empty(room, np.int32), np.empty(room, np.float32)
    for row in range(len(rows) - 1):
        query[:] = 0
        for at in range(rows[row], rows[row + 1]):
            if sources[at] < len(codes):
                amount = np.float32(amounts[at] / _BYTE**2)
                for d in range(len(query)):
                    query[d] += amount * np.float32(codes[sources[at], d])
        closeness[0] = count = 0
        for cluster in range(len(centres)):
            closeness[cluster] = _dot(centres, cluster, query)
        for _ in range(len(closeness)):
            best = 0
            for cluster in range(len(closeness)):
                best = cluster if closeness[cluster] > closeness[best] else best
            closeness[best], place = -np.inf, places[best]
            for at in range(starts[place], min(starts[place + 1], starts[place] + room - count)):
                items[count] = members[at]
                count += members[at] < len(codes)
            if count >= reach:
                break
        for at in range(count):
            prefetch_row(codes, items[min(at + _AHEAD, count - 1)])
            sums[at] = _dot(codes, items[at], query)
        # Positive floats are in the order of their bits. Those above the cut go first, and then the ties.
        keys, kept = sums[:count].view(np.int32), ends[row]
        cut = strength_cut(keys, _KEPT)
        for tied in range(2):
            for at in range(count):
                if (keys[at] == cut if tied else keys[at] > cut) and kept < ends[row] + _KEPT:
                    targets[kept], values[kept] = items[at], sums[at]
                    kept += 1
        ends[row + 1] = kept
