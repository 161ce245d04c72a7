"""The network's inputs for some rows' candidates. Training and serving both get them here."""

from typing import Any

import numpy as np
from scipy import sparse

from lensq.linalg.arrays import Array, Floats, Floats32, Indices, Mask, read_only
from lensq.linalg.jit import simd_kernel, subkernel
from lensq.ranking.profile import PER_RATING, Profile
from lensq.ranking.reranker.traits import DAY, POPULARITIES, TRAITS, Traits
from lensq.ranking.rows import Rows
from lensq.ranking.score import Score

_FACTORED, _LINKED = ("taste", "recency"), ("neighbours", "next", "last", "two_steps", "trend")
_LIKES, _RECENT, _NEWEST, _LASTING = map(PER_RATING.index, ("likes", "recent", "newest", "lasting"))
_TERMS = len(_FACTORED) + len(_LINKED)
# Where each group of inputs starts.
SUM = _TERMS + 2
USER = SUM + 3
ITEM = USER + 8
OWN = ITEM + TRAITS
INPUTS = OWN + 7
RANK = SUM + 1
# An input is log(1 + x). A term's x is this many times its share of a typical strongest link.
_GAIN = 50.0
# Of the hash table that finds an item among the candidates.
_SLOTS = 2048


class Inputs:
    """For one task's score. Threads may share one."""

    def __init__(self, score: Score, traits: Traits) -> None:
        ranking, weights = score.ranking, {each.term.name: each.weight for each in score.summands}
        terms = {term.name: term for term in ranking.terms if term.links is not None}
        links, reads = [], []
        for term in map(terms.get, _LINKED):
            arrays: Any = term.links[:3] if term and term.links else ([0], [], [])
            links.append(tuple(map(read_only, arrays, (np.int64, np.int32, np.float32))))
            reads.append(PER_RATING.index(term.reads) if term and term.personal else -1)
        mix = np.array([weights.get(name, 0.0) for name in (*_FACTORED, *_LINKED)], np.float64)
        per_item = (
            read_only(each, np.float32) for each in (ranking.factors, ranking.input_weights, traits.table)
        )
        self._fixed: tuple[Any, ...] = (
            *per_item,
            traits.clock,
            ranking.unit,
            tuple(links),
            np.array(reads),
            mix,
        )
        # Compile now, and not in a request. A shop with no network never pays for that.
        none = np.zeros((0, 1), np.int64)
        self.of(score.profile(Rows.of(sparse.csr_array((0, 1)))), none.ravel(), none, np.zeros((0, 1)))

    def of(self, profile: Profile, times: Indices, candidates: Indices, scores: Floats) -> Floats32:
        """As rows × candidates × INPUTS. Each row's candidates come best first, and any -1 comes last."""
        inputs = np.ones((*candidates.shape, INPUTS), np.float32)
        given: tuple[Any, ...] = *profile, times.copy(), candidates, scores, *self._fixed, inputs
        _fill(*given)
        return np.log(inputs, out=inputs)


@simd_kernel
def _fill(
    starts: Indices,
    items: Indices,
    seen: Mask,
    weighed: Floats,
    sums: Floats,
    times: Indices,
    candidates: Indices,
    scores: Floats,
    factors: Floats32,
    input_weights: Floats32,
    traits: Floats32,
    clock: int,
    unit: float,
    links: tuple[tuple[Array, Array, Array], ...],
    reads: Indices,
    mix: Floats,
    inputs: Floats32,
) -> None:
    """Add each x to `inputs`. A value below zero counts as zero."""
    slots, vectors = np.empty(_SLOTS, np.int16), np.empty((2, factors.shape[1]), np.float32)
    values, user = np.empty(inputs.shape[1:], np.float32), np.empty(ITEM - USER, np.float32)
    for row in range(len(candidates)):
        first, end, mass, listed = starts[row], starts[row + 1], sums[0, row], candidates[row]
        if mass == 0:
            continue
        size, best = 0, 0.0
        slots[:], vectors[:], values[:], user[:] = -1, 0, 0, 0
        while size < len(listed) and listed[size] >= 0:
            slots[_slot(slots, listed, listed[size])] = size
            best += scores[row, size] if size < 10 else 0.0
            size += 1

        oldest, newest, fullest, faintest = times[first], times[first], 0.0, 1.0
        for at in range(first, end):
            oldest, newest = min(oldest, times[at]), max(newest, times[at])
            fullest, faintest = max(fullest, weighed[_LASTING, at]), min(faintest, weighed[_LASTING, at])
        # The time of a request would make two pages disagree. A history with no dates is of this moment.
        now = max(clock, newest) if newest > DAY else newest
        user[0], user[1] = end - first, 8 * (fullest / faintest - 1)
        user[2], user[3] = (now - newest) / DAY, (newest - oldest) / DAY
        user[4] = 4 * mass / (end - first)

        for at in range(first, end):
            item, like, recent = items[at], weighed[_LIKES, at], weighed[_RECENT, at] / mass
            user[5] += weighed[_NEWEST, at] != 0
            if item < len(factors):
                lasting, lately = (
                    np.float32(like / mass * input_weights[item]),
                    np.float32(recent * input_weights[item]),
                )
                for d in range(factors.shape[1]):
                    vectors[0, d] += lasting * factors[item, d]
                    vectors[1, d] += lately * factors[item, d]
                user[6] += abs(like) / mass * np.sqrt(traits[item, POPULARITIES - 1])
                user[7] += abs(recent) * np.sqrt(traits[item, 2])
            place = slots[_slot(slots, listed, item)]
            if place >= 0:
                own = values[place, OWN:]
                own[0], own[1], own[2], own[3] = 1, seen[at], np.exp2(min(like, 20.0)) - 1, _GAIN * recent
                own[4], own[5] = (now - times[at]) / DAY, 8 * (fullest / weighed[_LASTING, at] - 1)
                own[6] = weighed[_NEWEST, at] != 0

        for term in range(len(links)):
            (ends, targets, strengths), personal = links[term], reads[term] >= 0
            for at in range(first, end if personal else first + 1):
                source, amount = (items[at], weighed[reads[term], at] / mass) if personal else (0, 1.0)
                if amount != 0 and source < len(ends) - 1:
                    for entry in range(ends[source], ends[source + 1]):
                        place = slots[_slot(slots, listed, targets[entry])]
                        if place >= 0:
                            values[place, len(vectors) + term] += _GAIN * amount * strengths[entry]
                            values[place, _TERMS + 1] += personal

        for place in range(size):
            item, value = listed[place], values[place]
            if item < len(factors):
                lasting = lately = np.float32(0)
                for d in range(factors.shape[1]):
                    lasting += vectors[0, d] * factors[item, d]
                    lately += vectors[1, d] * factors[item, d]
                value[0], value[1] = _GAIN * lasting / unit, _GAIN * lately / unit
                for trait in range(TRAITS):
                    value[ITEM + trait] = traits[item, trait]
            # What the terms above leave of the sum comes from tags, embeddings and the user's own items.
            value[SUM] = value[_TERMS] = _GAIN * scores[row, place] / (mass * unit)
            for term in range(_TERMS):
                value[_TERMS] -= mix[term] * value[term]
            value[RANK], value[SUM + 2] = place, 10 * scores[row, place] * min(size, 10) / best
            for at in range(len(user)):
                value[USER + at] = user[at]
            for at in range(INPUTS):
                inputs[row, place, at] += max(value[at], np.float32(0))


@subkernel
def _slot(slots: Array, listed: Indices, item: int) -> np.uint64:
    """The item's slot, or the empty one where it would be."""
    slot = np.uint64(item & (_SLOTS - 1))
    while slots[slot] >= 0 and listed[slots[slot]] != item:
        slot = (slot + np.uint64(1)) & np.uint64(_SLOTS - 1)
    return slot
