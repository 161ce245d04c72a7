"""Finds the exact top N, or exact draws, while scoring as few items as the index's bounds allow.

Both are a search for the largest keys. For the top N an item's key is its score. For draws it is
score / √E, with E an exponential variable of the item's own: E / score² is then a clock with the rate score²,
and such clocks ring in the order of successive draws without replacement.
"""

import math
from typing import Any

import numpy as np

from lensq.linalg.arrays import Array, Floats, Floats32, Indices, Mask
from lensq.linalg.jit import prefetch_row, simd_kernel, simd_subkernel, subkernel
from lensq.search.eligibility import Eligible
from lensq.search.heap import beats, offer, sort_heap
from lensq.search.index import BLOCK, NORM, SLACK, ItemIndex, bound_block, bound_one, round_vector
from lensq.search.itemset import Index, holds, insert, set_of
from lensq.search.scoring import Query, dot

NO_DRAWS = -1
_MOST_WAITING, _BISECTIONS = 16 * BLOCK, 6
# Items are scored in batches, with rows fetched ahead, so that their cache misses overlap.
_SKIPS_AT_ONCE, _AHEAD = 64, 6


def search(
    index: ItemIndex, taste: Query, eligible: Eligible, count: int, seed: int
) -> tuple[Indices, Floats]:
    """The items with the largest keys, in order, and their scores. Of two equal keys the lower index wins.

    The catalogue may have grown past the index. Newer items score only their bonus.
    """
    items, values = np.empty(count, np.int64), np.empty((2, count))
    arrays = index.factors, index.scales, index.order, index.positions, index.sizes, index.codes
    blocked, banned, _, boost, products, ranges = eligible
    rules: tuple[Any, ...] = blocked, banned, *boost, products, *ranges, seed, items, values
    found = _search(*arrays, index.code_rows, index.longest_code, *taste, *rules)
    return items[:found], values[1, :found]


@simd_kernel
def _search(
    factors: Floats32,
    scales: Floats32,
    order: Array,
    positions: Array,
    sizes: Floats32,
    codes: Array,
    code_rows: Array,
    longest_code: float,
    vector: Floats,
    near: Indices,
    bonus: Floats,
    blocked: Mask,
    banned: Indices,
    gains: Floats,
    most_gain: float,
    tired: Indices,
    fatigue: Floats,
    products: Indices,
    numbers: Floats,
    ranges: Floats,
    seed: int,
    items: Indices,
    values: Floats,
) -> int:
    size, drawing, keys = len(factors), seed != NO_DRAWS, values[0]
    # A heap with the worst of the best at its root. A free place holds the key that an item must exceed.
    items[:], keys[:] = -1, 0.0 if drawing else -np.inf
    length = math.sqrt(np.sum(vector * vector))
    rounded, settled = round_vector(vector, length, longest_code), set_of(banned, len(near))
    # Items that wait for a higher bar before they are scored, with their bound, bonus and √E.
    waiting, details = np.empty(_MOST_WAITING, np.int64), np.empty((_MOST_WAITING, 3))

    def bar() -> float:
        return float(keys[0] / most_gain if keys[0] > 0 else keys[0])

    def consider(item: Index, bound: float, extra: float, root: float) -> None:
        gain = gains[item] if len(gains) else 1.0
        if blocked[item] or beats(items[0], keys[0], item, _boosted(bound, gain) / root):
            return
        product = products[item] if len(products) else item
        if _within(numbers, ranges, item) and (product == item or not holds(settled, product)):
            gain *= _fatigue(tired, fatigue, product)
            score = _boosted(extra + (dot(factors, item, vector) * scales[item] if item < size else 0), gain)
            offer(items, values, len(items), item, score / root, score)

    def wait(count: int, item: Index, bound: float, extra: float, root: float) -> int:
        waiting[count], details[count, 0], details[count, 1], details[count, 2] = item, bound, extra, root
        return count + 1

    def settle(count: int) -> int:
        kept = 0
        for at in range(count):
            if details[at, 0] >= bar() * details[at, 2] and not holds(settled, waiting[at]):
                kept = wait(kept, waiting[at], details[at, 0], details[at, 1], details[at, 2])
        for at in range(-_AHEAD, kept):
            if at + _AHEAD < kept:
                prefetch_row(factors, waiting[at + _AHEAD])
            if at >= 0:
                consider(waiting[at], details[at, 0], details[at, 1], details[at, 2])
        return 0

    def root_at(position: Index) -> float:
        return math.sqrt(_exponential(seed + position)) if drawing else 1.0

    def consider_near(at: int, first: int) -> None:
        item = near[at]
        position = np.int64(positions[item]) if item < size else item
        if position >= first and item < len(blocked) and insert(settled, item):
            root, reach = root_at(position), sizes[NORM, position] * length if item < size else 0.0
            if reach > 0 and bonus[at] + reach >= bar() * root:
                reach = bound_one(sizes, code_rows, position, rounded, length)
            consider(item, bonus[at] + reach, bonus[at], root)

    # 1. The largest bonuses go first, to set a high bar. Each block gets a linked list of its own bonuses.
    largest, large, chosen = np.empty(2 * len(items), np.int64), _cut(bonus, len(items)), 0
    heads, links = np.full(len(codes) if len(near) else 0, -1, np.int32), np.empty(len(near), np.int32)
    for at in range(len(near)):
        if bonus[at] > large and chosen < len(largest):
            prefetch_row(factors, near[at])
            largest[chosen], chosen = at, chosen + 1
        if near[at] < size:
            block = positions[near[at]] // BLOCK
            links[at], heads[block] = heads[block], at
    for at in range(chosen):
        consider_near(largest[at], 0)

    # 2. Bound whole blocks, while their items have a fair chance. Only likely winners are scored at once.
    sums, bounds, extras, roots = np.empty(BLOCK, np.int16), np.empty(BLOCK), np.empty(BLOCK), np.ones(BLOCK)
    hopeful = np.empty(BLOCK, np.bool_)
    # Jumping to an item costs as much as bounding 12 in a block at rank 64, and 4 at rank 1,024.
    jump = (2 * len(vector) + 2200) / (len(vector) + 128)
    first, count, fair = 0, 0, jump**-0.5 if drawing else 1.0
    while first < size and sizes[NORM, first] * length >= bar() * fair and (length > 0 or not drawing):
        bound_block(sizes, codes, first // BLOCK, rounded, length, sums, bounds)
        extras[:] = 0
        link = heads[first // BLOCK] if len(near) else -1
        while link >= 0:
            extras[positions[near[link]] - first], link = bonus[link], links[link]
        for at in range(BLOCK if drawing else 0):
            # At most √E, with no logarithm.
            roots[at] = math.sqrt(_uniform(seed + first + at))
        least = bar()
        for at in range(BLOCK):
            hopeful[at] = bounds[at] + extras[at] >= least * roots[at]
        for at in range(min(BLOCK, size - first)):
            if hopeful[at]:
                item, bound, root = np.int64(order[first + at]), bounds[at] + extras[at], root_at(first + at)
                if bound - sizes[SLACK, first + at] * length < bar() * root:
                    count = wait(count, item, bound, extras[at], root)
                elif not holds(settled, item):
                    consider(item, bound, extras[at], root)
        first = min(first + BLOCK, size)
        count = settle(count) if count > _MOST_WAITING - BLOCK else count

    # 3. Past those, by Cauchy–Schwarz, only an item with a bonus can reach the top.
    needed = bar() - (sizes[NORM, first] * length if first < size else 0.0) if keys[0] > 0 else -np.inf
    for at in range(len(near)):
        if drawing or bonus[at] >= needed:
            consider_near(at, first)
    settle(count)

    # 4. Or, in a draw, one with a tiny E. One variable says how far off the next such item is, and its E.
    counter = seed + len(blocked)
    while drawing and first < size and sizes[NORM, first] * length > 0:
        count, most = 0, max((sizes[NORM, first] * length / bar()) ** 2, 1e-300)
        while count < _SKIPS_AT_ONCE and first < size:
            gap, counter = _exponential(counter), counter + 1
            skipped = int(min(gap / most, size))
            if first + skipped < size:
                prefetch_row(code_rows, first + skipped)
                count = wait(count, first + skipped, 0.0, 0.0, math.sqrt(max(gap - skipped * most, 1e-300)))
            first += skipped + 1
        for at in range(count):
            # Until here they have waited by position, while their codes were fetched.
            details[at, 0] = bound_one(sizes, code_rows, waiting[at], rounded, length)
            waiting[at] = order[waiting[at]]
        settle(count)

    # 5. The rest of the newer items score 0.
    for newer in range(size, len(blocked)):
        if beats(items[0], keys[0], newer, 0.0):
            break
        if not holds(settled, newer):
            consider(newer, 0.0, 0.0, 1.0)
    return sort_heap(items, values)


@simd_subkernel
def _cut(values: Floats, count: int) -> float:
    """A value from zero up that `count` or a few more exceed. Counting vectorises, which a heap does not."""
    low, high = 0.0, 0.0
    for at in range(len(values)):
        high += max(values[at], 0.0) / count
    for _ in range(_BISECTIONS):
        middle, above = (low + high) / 2, 0
        for at in range(len(values)):
            above += values[at] > middle
        low, high = (middle, high) if above >= count else (low, middle)
    return low


@subkernel
def _boosted(score: float, gain: float) -> float:
    return score * gain if score > 0 else score


@subkernel
def _within(numbers: Floats, ranges: Floats, item: Index) -> bool:
    for at in range(len(ranges)):
        if not ranges[at, 1] <= numbers[int(ranges[at, 0]), item] <= ranges[at, 2]:
            return False
    return True


@subkernel
def _fatigue(tired: Indices, factors: Floats, product: Index) -> float:
    low, high = 0, len(tired)
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if tired[middle] < product else (low, middle)
    return float(factors[low]) if low < len(tired) and tired[low] == product else 1.0


@subkernel
def _uniform(counter: Index) -> float:
    """Output number `counter` of SplitMix64, in (0, 1). Unboxing a Generator would cost more than a draw."""
    bits = np.uint64(counter) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return (float(np.int64((bits ^ (bits >> np.uint64(31))) >> np.uint64(12))) + 0.5) * 2.0**-52


@subkernel
def _exponential(counter: Index) -> float:
    return -math.log1p(-_uniform(counter))


def smallest(keys: Floats, count: int) -> Indices:
    """The places of the `count` smallest keys, in order. Of equal keys the earlier comes first."""
    cut = np.partition(keys, count)[count] if count < len(keys) else np.inf
    places = np.flatnonzero(keys <= cut)
    return places[np.argsort(keys[places], kind="stable")[:count]]
