"""The exact top N, from as few scores as the index's bounds allow."""

import numpy as np

from lensq.arrays import Array, Floats, Floats32, Indices, Mask
from lensq.engine.index import ItemIndex, inverse_norm, round_vector, upper_bound
from lensq.engine.itemset import Index, insert, set_of, slot_of
from lensq.engine.scoring import Taste, dot
from lensq.jit import kernel, simd_kernel


def search(
    index: ItemIndex, taste: Taste, blocked: Mask, banned: Indices, count: int
) -> tuple[Indices, Floats]:
    """The best items and their scores, best first. Of two equal scores the lower index wins.

    `blocked` covers the whole catalogue, which may have grown past the index. Newer items score 0.
    """
    items, scores = np.empty(count, np.int64), np.empty(count)
    found = _search(
        index.factors, index.entries, index.codes, index.positions, *taste, blocked, banned, items, scores
    )
    return items[:found], scores[:found]


@simd_kernel
def _search(
    factors: Floats32,
    entries: Array,
    codes: Array,
    positions: Array,
    vector: Floats,
    near: Indices,
    bonus: Floats,
    cosine: bool,
    blocked: Mask,
    banned: Indices,
    items: Indices,
    scores: Floats,
) -> int:
    # A heap with the worst of the best at its root. Any item beats the places that are still free.
    for at in range(len(items)):
        items[at], scores[at] = 0, -np.inf
    rounded, length = round_vector(vector)
    settled = set_of(banned, len(near))

    for at in range(len(near)):
        item = near[at]
        if not insert(settled, item) or blocked[item]:
            continue
        place, needed = np.int64(positions[item]), scores[0] - bonus[at]
        if entries[place].norm * length < needed:
            continue
        if upper_bound(entries, codes, place, rounded) * length >= needed:
            _offer(items, scores, len(items), item, dot(factors, item, vector) + bonus[at])

    for position in range(len(entries)):
        # By Cauchy–Schwarz, neither this item nor any after it can enter.
        if not cosine and entries[position].norm * length < scores[0]:
            break
        item = np.int64(entries[position].item)
        if blocked[item]:
            continue
        scale = inverse_norm(entries, position) if cosine else 1.0
        if upper_bound(entries, codes, position, rounded) * length * scale < scores[0]:
            continue
        if settled[slot_of(settled, item)] != item:
            _offer(items, scores, len(items), item, dot(factors, item, vector) * scale)

    for item in range(len(entries), len(blocked)):
        if scores[0] >= 0:
            break
        if not blocked[item] and settled[slot_of(settled, item)] != item:
            _offer(items, scores, len(items), item, 0.0)

    found = 0
    for last in range(len(items) - 1, -1, -1):
        found += scores[0] > -np.inf
        item, score = items[last], scores[last]
        worst_item, worst_score = items[0], scores[0]
        _offer(items, scores, last, item, score)
        items[last], scores[last] = worst_item, worst_score
    return found


@kernel
def _offer(items: Indices, scores: Floats, size: int, item: Index, score: float) -> None:
    """Put `item` in place of the root of a heap of `size`, unless the root is better."""
    if _beats(items[0], scores[0], item, score):
        return
    at = 0
    while 2 * at + 1 < size:
        child = 2 * at + 1
        if child + 1 < size and _beats(items[child], scores[child], items[child + 1], scores[child + 1]):
            child += 1
        if not _beats(item, score, items[child], scores[child]):
            break
        items[at], scores[at] = items[child], scores[child]
        at = child
    items[at], scores[at] = item, score


@kernel
def _beats(item: Index, score: float, other_item: Index, other_score: float) -> bool:
    return bool(score > other_score or (score == other_score and item < other_item))


def smallest(keys: Floats, count: int) -> Indices:
    """The places of the `count` smallest keys, in order. Of equal keys the earlier comes first."""
    cut = np.partition(keys, count)[count] if count < len(keys) else np.inf
    places = np.flatnonzero(keys <= cut)
    return places[np.argsort(keys[places], kind="stable")[:count]]
