"""A heap for kernels, with the worst item at its root. `values` has a row of keys and a row of scores."""

import numpy as np

from lensq.linalg.arrays import Floats, Indices
from lensq.linalg.jit import subkernel
from lensq.search.itemset import Index


@subkernel
def beats(item: Index, key: float, other_item: Index, other_key: float) -> bool:
    # With no branch, since one here would be mispredicted half of the time.
    return bool((key > other_key) | ((key == other_key) & (item < other_item)))


@subkernel
def offer(items: Indices, values: Floats, size: int, item: Index, key: float, score: float) -> None:
    """Put `item` in place of the root of a heap of `size`, unless the root is better."""
    if beats(items[0], values[0, 0], item, key):
        return
    at = np.int64(0)
    while 2 * at + 1 < size:
        left, right = np.uint64(2 * at + 1), np.uint64(2 * at + 1 + (2 * at + 2 < size))
        child = left + np.uint64(beats(items[left], values[0, left], items[right], values[0, right]))
        if not beats(item, key, items[child], values[0, child]):
            break
        items[at], values[0, at], values[1, at] = items[child], values[0, child], values[1, child]
        at = np.int64(child)
    items[at], values[0, at], values[1, at] = item, key, score


@subkernel
def sort_heap(items: Indices, values: Floats) -> int:
    """Put the best first, and return how many places hold an item. A free place holds -1."""
    found = 0
    for last in range(len(items) - 1, -1, -1):
        found += items[0] >= 0
        worst = items[0], values[0, 0], values[1, 0]
        offer(items, values, last, items[last], values[0, last], values[1, last])
        items[last], values[0, last], values[1, last] = worst
    return found
