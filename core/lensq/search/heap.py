"""A heap for kernels, with the worst item at its root. `values` has a row of keys and a row of scores."""

from lensq.linalg.arrays import Floats, Indices
from lensq.linalg.jit import subkernel
from lensq.search.itemset import Index


@subkernel
def beats(item: Index, key: float, other_item: Index, other_key: float) -> bool:
    return bool(key > other_key or (key == other_key and item < other_item))


@subkernel
def offer(items: Indices, values: Floats, size: int, item: Index, key: float, score: float) -> None:
    """Put `item` in place of the root of a heap of `size`, unless the root is better."""
    if beats(items[0], values[0, 0], item, key):
        return
    at = 0
    while 2 * at + 1 < size:
        child = 2 * at + 1
        if child + 1 < size and beats(items[child], values[0, child], items[child + 1], values[0, child + 1]):
            child += 1
        if not beats(item, key, items[child], values[0, child]):
            break
        items[at], values[0, at], values[1, at] = items[child], values[0, child], values[1, child]
        at = child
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
