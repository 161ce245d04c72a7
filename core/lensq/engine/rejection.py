"""Draws by rejection, in time independent of the catalogue."""

import numpy as np

from lensq.arrays import Array, Floats, Floats32, Indices, Mask
from lensq.engine.index import ItemIndex, round_vector, upper_bound
from lensq.engine.itemset import insert, set_of, slot_of
from lensq.engine.proposal import Proposal
from lensq.engine.scoring import NO_VALUES, Taste, dot, score
from lensq.jit import kernel, simd_kernel

# Trials are made in batches, a stage at a time, so that their cache misses overlap.
_BATCH = 64


def draw_by_rejection(
    index: ItemIndex,
    proposal: Proposal,
    taste: Taste,
    blocked: Mask,
    banned: Indices,
    count: int,
    trials: int,
    rng: np.random.Generator,
) -> tuple[Indices, Floats]:
    """Up to `count` distinct items with their scores, each drawn by score² from the positive ones left.

    Fewer come back if the trials run out. Those that do still have exactly that distribution.
    """
    near_scores = near_sums = NO_VALUES
    if len(taste.near):
        near_scores = score(index, Taste(taste.vector), taste.near) + taste.bonus
        near_sums = np.cumsum(np.maximum(near_scores, 0) ** 2)
    items, scores = np.empty(count, np.int64), np.empty(count)
    found = _draw(
        (index.factors, index.entries, index.codes),
        (proposal.slots, proposal.total, proposal.energy(taste.vector)),
        (taste.vector, taste.near, near_scores, near_sums),
        blocked,
        banned,
        trials,
        int(rng.bit_generator.random_raw()) >> 2,
        items,
        scores,
    )
    return items[:found], scores[:found]


@simd_kernel
def _draw(
    index: tuple[Floats32, Array, Array],
    proposal: tuple[Array, float, float],
    taste: tuple[Floats, Indices, Floats, Floats],
    blocked: Mask,
    banned: Indices,
    trials: int,
    key: int,
    items: Indices,
    scores: Floats,
) -> int:
    factors, entries, codes = index
    slots, leverage_total, energy = proposal
    vector, near, near_scores, near_sums = taste
    # Leverage does not bound the score of an item with a bonus. Those items are proposed by their own
    # squared scores instead, in the share of trials that their mass has of the whole envelope.
    near_mass = near_sums[-1] if len(near) else 0.0
    envelope = near_mass + leverage_total * energy
    if envelope == 0:
        return 0
    rounded, length = round_vector(vector)
    taken, has_bonus = set_of(banned, len(items)), set_of(near, 0)
    proposed = np.empty(_BATCH, np.int64)
    bars, bounds = np.empty(_BATCH, np.float64), np.empty(_BATCH, np.float64)
    found = 0
    for first in range(0, trials, _BATCH):
        # Each trial has four random numbers of its own.
        base = key + 4 * first
        for at in range(_BATCH):
            proposed[at] = _uniform(base + at) * len(slots)
            bars[at] = _uniform(base + _BATCH + at)
        for at in range(_BATCH):
            slot = slots[proposed[at]]
            proposed[at] += (bars[at] >= slot.keep) * (slot.alias - proposed[at])
        for at in range(_BATCH):
            bars[at] = _uniform(base + 2 * _BATCH + at) * energy * slots[proposed[at]].leverage
        for at in range(_BATCH):
            bounds[at] = upper_bound(entries, codes, proposed[at], rounded) * length
        for at in range(_BATCH):
            point = _uniform(base + 3 * _BATCH + at) * envelope if near_mass else 0.0
            if point < near_mass:
                choice = _first_above(near_sums, point)
                item, value = near[choice], near_scores[choice]
            elif bounds[at] * abs(bounds[at]) > bars[at]:
                item = np.int64(entries[proposed[at]].item)
                value = dot(factors, item, vector)
                if value * abs(value) <= bars[at] or has_bonus[slot_of(has_bonus, item)] == item:
                    continue
            else:
                continue
            if not blocked[item] and insert(taken, item):
                items[found], scores[found] = item, value
                found += 1
                if found == len(items):
                    return found
    return found


@kernel
def _uniform(counter: int) -> float:
    """Output number `counter` of SplitMix64, in [0, 1). Unboxing a Generator would cost more than a draw."""
    bits = np.uint64(counter) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return float(np.int64((bits ^ (bits >> np.uint64(31))) >> np.uint64(11))) * 2.0**-53


@kernel
def _first_above(sums: Floats, point: float) -> int:
    low, high = 0, len(sums) - 1
    while low < high:
        middle = (low + high) // 2
        if sums[middle] > point:
            high = middle
        else:
            low = middle + 1
    return low
