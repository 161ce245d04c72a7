"""The network's inputs for some rows' candidates. Training and serving both get them here.

Each input is about log(1 + x), where a negative x counts as zero. docs/background/score.md lists them.
"""

from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from lensq.linalg.arrays import Array, Floats, Floats32, Indices, Mask, read_only
from lensq.linalg.jit import simd_kernel, simd_subkernel, subkernel
from lensq.ranking.profile import PER_RATING, Profile
from lensq.ranking.reranker.traits import ALL_TIME, DAY, REPEATS, TRAITS, Traits
from lensq.ranking.rows import Rows
from lensq.ranking.score import Score

_LIKES, _RECENT, _LATEST, _NEWEST, _LASTING = range(len(PER_RATING))
# The factors are read from all of a row, from its recent ratings and from its newest.
_VIEWS = _LIKES, _RECENT, _NEWEST
# The links of these terms are followed from the latest ratings, and again from the newest. The trend is last.
_LINKED = "neighbours", "next", "last", "two_steps", "together", "trend"
# Where each group of inputs starts.
_COSINES, _LINKS = len(_VIEWS), 2 * len(_VIEWS)
_SUPPORT = _LINKS + 2 * len(_LINKED) - 1
SUM = _SUPPORT + 1
RANK, USER = SUM + 1, SUM + 4
ITEM = USER + 10
OWN = ITEM + TRAITS
INPUTS = OWN + 7
# The input that each term of the score is.
_PLACE_OF = {"taste": 0, "recency": 1} | {
    name: _LINKS + 2 * at + (name == "last") for at, name in enumerate(_LINKED)
}
# A term's x is this many times its share of a typical strongest link.
_GAIN = 50.0
# Of the hash table that finds an item among the candidates.
_SLOTS = 2048

# One row: its items, whether each is seen, their times, and its part of `Profile.weighed`.
_Row: TypeAlias = tuple[Indices, Mask, Indices, Floats]
_Links: TypeAlias = tuple[tuple[Array, Array, Array], ...]


class Inputs:
    """For one task's score. Threads may share one."""

    def __init__(self, score: Score, traits: Traits) -> None:
        ranking, mix = score.ranking, np.zeros(_SUPPORT, np.float32)
        for each in score.summands:
            if each.term.name in _PLACE_OF:
                mix[_PLACE_OF[each.term.name]] = each.weight
        found: list[Any] = [ranking.links(name) or ([0], [], []) for name in _LINKED]
        links = tuple(tuple(map(read_only, each, (np.int64, np.int32, np.float32))) for each in found)
        per_item = (
            read_only(each, np.float32) for each in (ranking.factors, ranking.input_weights, traits.table)
        )
        self._fixed: tuple[Any, ...] = *per_item, traits.clock, ranking.unit, links, mix
        # Compile now, and not in a request. A shop with no network never pays for that.
        none = np.zeros((0, 1), np.int64)
        self.of(score.profile(Rows.of(sparse.csr_array((0, 1)))), none.ravel(), none, np.zeros((0, 1)))

    def of(self, profile: Profile, times: Indices, candidates: Indices, scores: Floats) -> Floats32:
        """As rows × candidates × INPUTS. Each row's candidates come best first, and any -1 comes last."""
        inputs = np.zeros((*candidates.shape, INPUTS), np.float32)
        given: tuple[Any, ...] = *profile, times.copy(), candidates, scores, *self._fixed, inputs
        _fill(*given)
        return inputs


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
    links: _Links,
    mix: Floats32,
    inputs: Floats32,
) -> None:
    slots = np.empty(_SLOTS, np.int16)
    for at in range(len(candidates)):
        first, end, mass, size = starts[at], starts[at + 1], sums[0, at], 0
        slots[:] = -1
        while size < candidates.shape[1] and candidates[at, size] >= 0:
            slots[_slot(slots, candidates[at], candidates[at, size])] = size
            size += 1
        if mass > 0 and size > 0:
            row = items[first:end], seen[first:end], times[first:end], weighed[:, first:end]
            listed, xs = candidates[at, :size], inputs[at]
            _by_factors(row, mass, factors, input_weights, unit, listed, xs)
            _by_links(row, mass, links, slots, listed, xs)
            _of_the_sum(scores[at, :size], _GAIN / (mass * unit), mix, xs)
            _of_user_and_items(row, mass, traits, clock, slots, listed, xs)
    _to_logarithms(inputs.reshape(-1))


@simd_subkernel
def _to_logarithms(xs: Floats32) -> None:
    """A float's exponent and a parabola through its fraction give it within 0.006, and that vectorises."""
    for at in range(len(xs)):
        bits = np.float32(max(xs[at], np.float32(0)) + np.float32(1)).view(np.int32)
        whole, part = (
            np.float32(np.int32((bits >> 23) - 127)),
            np.float32(np.int32(bits & 0x7FFFFF)) * np.float32(2**-23),
        )
        xs[at] = np.float32(0.6931) * (whole + part + np.float32(0.3466) * part * (np.float32(1) - part))


@simd_subkernel
def _by_factors(
    row: _Row,
    mass: float,
    factors: Floats32,
    input_weights: Floats32,
    unit: float,
    listed: Indices,
    xs: Floats32,
) -> None:
    """For each view of the row, its product with the candidate's factors, and their cosine."""
    items, weighed, rank = row[0], row[3], factors.shape[1]
    vectors, scales = np.zeros((len(_VIEWS), rank), np.float32), np.empty(len(_VIEWS), np.float32)
    for view in range(len(_VIEWS)):
        for at in range(len(items)):
            item, amount = items[at], weighed[_VIEWS[view], at]
            if amount != 0 and item < len(factors):
                share = np.float32(amount / mass * input_weights[item])
                for d in range(rank):
                    vectors[view, d] += share * factors[item, d]
        scales[view] = _inverse_length(vectors[view])
    for place in range(len(listed)):
        if listed[place] < len(factors):
            own = factors[listed[place]]
            scale = 10 * _inverse_length(own)
            for view in range(len(_VIEWS)):
                product = _dot(vectors[view], own)
                xs[place, view] = product * (_GAIN / unit)
                xs[place, _COSINES + view] = product * scale * scales[view]


@simd_subkernel
def _by_links(row: _Row, mass: float, links: _Links, slots: Array, listed: Indices, xs: Floats32) -> None:
    """What each term's links bring, and how many links lead to the candidate at all."""
    items, weighed = row[0], row[3]
    for term in range(len(links) - 1):
        starts, targets, strengths = links[term]
        for at in range(len(items)):
            latest, newest = _GAIN * weighed[_LATEST, at] / mass, _GAIN * weighed[_NEWEST, at] / mass
            if latest != 0 and items[at] < len(starts) - 1:
                for entry in range(np.uint64(starts[items[at]]), np.uint64(starts[items[at] + 1])):
                    place = slots[_slot(slots, listed, targets[entry])]
                    if place >= 0:
                        xs[place, _LINKS + 2 * term] += latest * strengths[entry]
                        xs[place, _LINKS + 2 * term + 1] += newest * strengths[entry]
                        xs[place, _SUPPORT] += 1
    _, targets, strengths = links[-1]
    for entry in range(len(targets)):
        place = slots[_slot(slots, listed, targets[entry])]
        if place >= 0:
            xs[place, _SUPPORT - 1] = _GAIN * strengths[entry]


@simd_subkernel
def _of_the_sum(scores: Floats, gain: float, mix: Floats32, xs: Floats32) -> None:
    """The score, its rank, its ratio to the best ten, and its part from content and the user's own items."""
    best = 0.0
    for place in range(min(len(scores), 10)):
        best += scores[place] / min(len(scores), 10)
    for place in range(len(scores)):
        xs[place, SUM], xs[place, RANK] = gain * scores[place], place
        xs[place, SUM + 2] = 10 * scores[place] / best
        xs[place, SUM + 3] = xs[place, SUM] - _dot(mix, xs[place])


@simd_subkernel
def _of_user_and_items(
    row: _Row, mass: float, traits: Floats32, clock: int, slots: Array, listed: Indices, xs: Floats32
) -> None:
    items, seen, times, weighed = row
    oldest, newest, fullest, faintest = times[0], times[0], 0.0, 1.0
    for at in range(len(items)):
        oldest, newest = min(oldest, times[at]), max(newest, times[at])
        fullest, faintest = max(fullest, weighed[_LASTING, at]), min(faintest, weighed[_LASTING, at])
    # By the time of the request, two pages could disagree. A history with no dates is of this moment.
    now = max(clock, newest) if newest > DAY else newest
    # `lasting` falls with the number of newer moments, so it tells how many there are.
    user = np.zeros(ITEM - USER, np.float32)
    user[0], user[1], user[2] = len(items), 8 * (fullest / faintest - 1), 4 * mass / len(items)
    user[3], user[4] = (now - newest) / DAY, (newest - oldest) / DAY
    for at in range(len(items)):
        item, like, latest = items[at], weighed[_LIKES, at], abs(weighed[_NEWEST, at]) / mass
        user[5] += latest > 0
        if item < len(traits):
            popularity, repeats = np.sqrt(traits[item, ALL_TIME]), traits[item, REPEATS]
            user[6] += abs(like) / mass * popularity
            user[7] += abs(like) / mass * repeats
            user[8] += latest * popularity
            user[9] += latest * repeats
        place = slots[_slot(slots, listed, item)]
        if place >= 0:
            own = xs[place, OWN:]
            own[0], own[1], own[2], own[3] = 1, seen[at], latest > 0, np.exp2(min(like, 20.0)) - 1
            own[4], own[5] = _GAIN * weighed[_RECENT, at] / mass, (now - times[at]) / DAY
            own[6] = 8 * (fullest / weighed[_LASTING, at] - 1)
    for place in range(len(listed)):
        for at in range(len(user)):
            xs[place, USER + at] = user[at]
        for at in range(TRAITS if listed[place] < len(traits) else 0):
            xs[place, ITEM + at] = traits[listed[place], at]


@simd_subkernel
def _dot(left: Floats32, right: Floats32) -> float:
    total: Any = np.float32(0)
    for at in range(len(left)):
        total += left[at] * right[at]
    return total  # type: ignore[no-any-return]


@simd_subkernel
def _inverse_length(vector: Floats32) -> float:
    return float(1 / np.sqrt(_dot(vector, vector) + 1e-30))


@subkernel
def _slot(slots: Array, listed: Indices, item: int) -> np.uint64:
    """The item's slot, or the empty one where it would be."""
    slot = np.uint64(item & (_SLOTS - 1))
    while slots[slot] >= 0 and listed[slots[slot]] != item:
        slot = (slot + np.uint64(1)) & np.uint64(_SLOTS - 1)
    return slot
