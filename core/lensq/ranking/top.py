"""The best few entries of each row, found with a heap."""

import numpy as np

from lensq.linalg.arrays import Array, Indices
from lensq.linalg.jit import kernel, subkernel
from lensq.ranking.rows import Rows

NO_ITEM = -1
_RUN = 64


def top_unseen(scores: Array, rows: Rows, count: int) -> Indices:
    """For each row of `scores`, the best `count` columns that the same one of `rows` has not seen.

    They come best first. A row with too few is filled up with NO_ITEM.
    """
    keys = np.full((len(scores), count), -np.inf, np.float32)
    labels = np.full((len(scores), count), NO_ITEM, np.int64)
    seen = rows.select(rows.seen)
    starts, items = seen.starts.astype(np.int64), seen.items.astype(np.int64)
    _fill_heaps(np.ascontiguousarray(scores, np.float32), starts, items, keys, labels)
    return np.take_along_axis(labels, np.lexsort((labels, -keys)), axis=1)


@kernel
def _fill_heaps(scores: Array, starts: Array, items: Array, keys: Array, labels: Array) -> None:
    seen_by = np.full(scores.shape[1], -1, np.int64)
    for row in range(len(scores)):
        for entry in range(starts[row], starts[row + 1]):
            seen_by[items[entry]] = row
        row_keys, row_labels = keys[row], labels[row]
        for first in range(0, scores.shape[1], _RUN):
            last, least = min(first + _RUN, scores.shape[1]), row_keys[0]
            # This loop vectorises, and most runs hold nothing good enough.
            better = False
            for item in range(np.uint64(first), np.uint64(last)):
                better |= scores[row, item] > least
            for other in range(first, last if better else first):
                if scores[row, other] > row_keys[0] and seen_by[other] != row:
                    replace_least(row_keys, row_labels, scores[row, other], other)


@subkernel
def replace_least(keys: Array, labels: Array, key: float, label: int) -> None:
    """Put a new entry in place of the root of a min-heap."""
    parent, child = 0, 1
    while child < len(keys):
        if child + 1 < len(keys) and keys[child + 1] < keys[child]:
            child += 1
        if keys[child] >= key:
            break
        keys[parent], labels[parent] = keys[child], labels[child]
        parent, child = child, 2 * child + 1
    keys[parent], labels[parent] = key, label
