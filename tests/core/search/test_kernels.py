"""Each kernel beside its plain NumPy twin, on factors that no fit would be kind enough to give."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lensq.search.eligibility import Boost, Eligible
from lensq.search.index import BLOCK, ItemIndex, bound_block, bound_one, round_vector
from lensq.search.itemset import insert, set_of
from lensq.search.kernels import smallest
from lensq.search.ranker import Ranker
from lensq.search.scoring import Query
from tests.support.statistics import chi_square_p

seeds = st.integers(0, 2**32)


def awkward_factors(rng, size, rank):
    """Norms over six orders of magnitude, zero rows, near copies, and a column that repeats another."""
    factors = rng.standard_normal((size, rank)) * 10 ** rng.uniform(-3, 3, (size, 1))
    factors[rng.random(size) < 0.1] = 0
    factors[size // 2 :] = factors[0] * (1 + 1e-3 * rng.standard_normal((size - size // 2, rank)))
    factors[:, -1] = factors[:, 0]
    return factors.astype(np.float32)


@given(st.lists(st.integers(0, 2**31)), st.lists(st.integers(0, 40)))
def test_the_item_set_behaves_like_a_set(first, later):
    table, plain = set_of(np.array(first, np.int64), len(later)), set(first)
    for item in first[:3] + later:
        assert insert(table, item) == (item not in plain)
        plain.add(item)


@given(seeds, st.sampled_from([1, 3, 64, 130, 2048]))
@settings(max_examples=30)
def test_the_rounded_bound_is_above_every_score_and_close_to_it(seed, rank):
    rng = np.random.default_rng(seed)
    index = ItemIndex(awkward_factors(rng, 40, rank), rng.uniform(0.5, 2, 40))
    factors = (index.factors * index.scales[:, None].astype(float))[index.order]
    # An item's own direction makes the integer sum as large as it gets.
    for vector in (rng.standard_normal(rank), factors[0], -factors[1], np.ones(rank), np.zeros(rank)):
        length, bounds = np.linalg.norm(vector), np.empty(BLOCK)
        rounded = round_vector(vector, length, index.longest_code)
        bound_block(index.sizes, index.codes, 0, rounded, length, np.empty(BLOCK, np.int16), bounds)
        singly = [bound_one(index.sizes, index.code_rows, at, rounded, length) for at in range(40)]
        np.testing.assert_allclose(singly, bounds[:40])
        assert (bounds[:40] >= factors @ vector).all()
        assert (bounds[:40] <= factors @ vector + 0.4 * np.linalg.norm(factors, axis=1) * length).all()


@given(seeds, st.sampled_from([1, 9, 256, 700, 6000]), st.integers(1, 70), st.integers(1, 40), st.booleans())
@settings(max_examples=200)
def test_search_equals_a_scan(seed, size, rank, count, whole):
    rng = np.random.default_rng(seed)
    factors, vector = awkward_factors(rng, size, rank), rng.standard_normal(rank) * (rng.random() < 0.9)
    total = size + rng.integers(5)
    # A bonus may be for an item newer than the factors, or even newer than the filters.
    near = rng.permutation(total + 1)[: rng.integers(total + 2) * rng.integers(2)]
    bonus = rng.standard_normal(len(near)) * 10 ** rng.uniform(0, 4)
    gains = rng.choice([0, 0.5, 1, 1, 8], total) if rng.integers(2) else np.ones(total)
    if whole:
        # Small whole numbers multiply exactly, and so give true ties.
        factors, vector, bonus = np.sign(factors), np.rint(vector), np.rint(bonus)
    blocked, banned = rng.random(total) < rng.random(), rng.integers(total, size=rng.integers(20))
    scores = np.pad(factors.astype(float) @ vector, (0, total + 1 - size))
    scores[near] += bonus
    scores = np.where(scores[:total] > 0, gains, 1) * scores[:total]
    eligible = np.setdiff1d(np.flatnonzero(~blocked), banned)
    best = eligible[np.argsort(-scores[eligible], kind="stable")[:count]]

    ranker, taste, boost = Ranker(factors), Query(vector, near, bonus), Boost(gains, max(gains.max(), 1.0))
    for candidates in (None, np.arange(total)):
        found = ranker.top(taste, Eligible(blocked, banned, candidates, boost), count)
        np.testing.assert_allclose(found.scores, scores[best], rtol=1e-9)
        np.testing.assert_allclose(found.scores, scores[found.items], rtol=1e-9)
        assert not whole or found.items.tolist() == best.tolist()
        drawn = ranker.draw(taste, Eligible(blocked, banned, candidates, boost), count, rng)
        positive = eligible[scores[eligible] > 0]
        assert len(set(drawn.items) & set(positive)) == len(drawn.items) == min(count, len(positive))
        np.testing.assert_allclose(drawn.scores, scores[drawn.items], rtol=1e-9)


@pytest.mark.parametrize("size", [600, 30_000])
def test_draws_follow_the_squared_scores_in_the_head_in_the_tail_and_with_a_bonus(size):
    """Most of the larger catalogue is never bounded, but reached by skipping."""
    rng = np.random.default_rng(0)
    factors = (rng.standard_normal((size, 3)) * (1 + np.arange(size)[:, None]) ** -0.3).astype(np.float32)
    near, gains = rng.permutation(size)[: size // 20], np.where(np.arange(size) % 2, 1.5, 1.0)
    taste = Query(np.array([1, -0.5, 0.2]), near, rng.normal(0.1, 0.2, len(near)))
    eligible = Eligible(np.arange(size) % 7 == 0, np.array([1, 2]), None, Boost(gains, 1.5))
    scores = factors @ taste.vector
    scores[near] += taste.bonus
    weights = (scores.clip(0) * gains) ** 2 * ~eligible.blocked * ~np.isin(np.arange(size), [1, 2])
    ranker = Ranker(factors)
    drawn = np.array([ranker.draw(taste, eligible, 2, rng).items for _ in range(20_000)])
    # By the scale of the index, and by whether the item is boosted, has a bonus, or scores high for its norm.
    aligned = scores > 0.6 * np.linalg.norm(factors, axis=1)
    groups = np.log2(1 + np.arange(size)).astype(int) * 8 + (gains > 1) * 4 + aligned * 2
    groups[near] += 1

    def p_values(weights):
        first = weights / weights.sum()
        odds = first / (1 - first)
        chances = first, first * (odds.sum() - odds)
        return [
            chi_square_p(np.bincount(groups[slot], minlength=groups.max() + 1), np.bincount(groups, chance))
            for slot, chance in zip(drawn.T, chances, strict=True)
        ]

    assert min(p_values(weights)) > 1e-3
    assert max(p_values(weights**0.9)) < 1e-6


@given(st.lists(st.integers(0, 5)), st.integers(0, 12))
def test_smallest_is_the_start_of_a_stable_sort(keys, count):
    keys = np.array(keys, float)
    assert smallest(keys, count).tolist() == np.argsort(keys, kind="stable")[:count].tolist()
