"""Each kernel beside its plain NumPy twin, on factors that no fit would be kind enough to give."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from lensq.engine.eligibility import Eligible
from lensq.engine.index import ItemIndex, round_vector, upper_bound
from lensq.engine.itemset import insert, set_of
from lensq.engine.model import Personaliser
from lensq.engine.proposal import Proposal
from lensq.engine.ranker import Ranker
from lensq.engine.rejection import draw_by_rejection
from lensq.engine.scoring import NO_ITEMS, Taste, score
from lensq.engine.search import smallest
from lensq.ranking import RankingFactors, RankingSettings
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
    index = ItemIndex(awkward_factors(rng, 40, rank))
    factors = index.factors[index.entries["item"]].astype(float)
    # The second points along the rounding error, and the third makes the integer sum as large as it gets.
    error = factors[0] - index.codes[0] * float(index.entries["step"][0])
    for vector in (rng.standard_normal(rank), error, np.sign(factors[0])):
        rounded, length = round_vector(vector)
        bounds = length * np.array([upper_bound(index.entries, index.codes, at, rounded) for at in range(40)])
        assert (bounds >= factors @ vector).all()
        assert (bounds <= factors @ vector + 0.05 * np.linalg.norm(factors, axis=1) * length).all()


@given(seeds, st.integers(1, 300), st.integers(1, 70), st.integers(1, 40), st.booleans())
@settings(max_examples=200)
def test_search_equals_a_scan(seed, size, rank, count, whole):
    rng = np.random.default_rng(seed)
    factors, vector = awkward_factors(rng, size, rank), rng.standard_normal(rank)
    near = rng.permutation(size)[: rng.integers(size + 1) * rng.integers(2)]
    bonus = rng.standard_normal(len(near))
    if whole:
        # Small whole numbers multiply exactly, and so give true ties.
        factors, vector, bonus = np.sign(factors), np.rint(vector), np.rint(bonus)
    total = size + rng.integers(5)
    blocked, banned = rng.random(total) < rng.random(), rng.integers(total, size=rng.integers(20))
    scores = np.pad(factors.astype(float) @ vector, (0, total - size))
    scores[near] += bonus
    eligible = np.setdiff1d(np.flatnonzero(~blocked), banned)
    best = eligible[np.argsort(-scores[eligible], kind="stable")[:count]]

    ranker, taste = Ranker(factors), Taste(vector, near, bonus)
    for candidates in (None, np.flatnonzero(~blocked)):
        found = ranker.top(taste, Eligible(blocked, banned, candidates), count)
        np.testing.assert_allclose(found.scores, scores[best], rtol=1e-9)
        np.testing.assert_allclose(found.scores, scores[found.items], rtol=1e-9)
        assert not whole or found.items.tolist() == best.tolist()


@given(seeds)
@settings(max_examples=30)
def test_cosines_equal_a_scan(seed):
    rng = np.random.default_rng(seed)
    factors = rng.standard_normal((200, 16)) * 10 ** rng.uniform(-2, 1, (200, 1))
    ranker = Ranker(factors)
    unit = factors / np.linalg.norm(factors, axis=1, keepdims=True)
    taste = Taste(ranker.index.direction(5), cosine=True)
    found = ranker.top(taste, Eligible(np.zeros(200, bool)), 10)
    assert found.items.tolist() == np.argsort(-unit @ unit[5])[:10].tolist()
    np.testing.assert_allclose(score(ranker.index, taste, np.arange(200)), unit @ unit[5], atol=1e-6)


def test_a_taste_gives_the_scores_of_the_ranking_formula():
    rng = np.random.default_rng(0)
    neighbours = sparse.random_array((50, 50), density=0.3, format="csr", dtype=np.float32, rng=rng)
    factors, weights = rng.standard_normal((50, 5), np.float32), rng.standard_normal(50, np.float32)
    ranking = RankingFactors(RankingSettings(likes="log"), factors, weights, np.ones(50, int), neighbours)
    row = rng.integers(-2, 3, 50).astype(float)
    personal = Personaliser(ranking)
    taste = personal.taste(np.append(np.arange(50), 77), np.append(row, 5))
    expected = ranking.scores(sparse.csr_array(row[None]))[0]
    np.testing.assert_allclose(score(personal.ranker.index, taste, np.arange(50)), expected, atol=1e-4)


@given(seeds, st.integers(2, 300), st.integers(1, 20))
@settings(max_examples=50)
def test_proposals_follow_leverage_and_leverage_bounds_every_score(seed, size, rank):
    rng = np.random.default_rng(seed)
    index = ItemIndex(awkward_factors(rng, size, rank))
    proposal = Proposal(index)
    leverage, keep = proposal.slots["leverage"].astype(float), proposal.slots["keep"].clip(0, 1)
    chances = (keep + np.bincount(proposal.slots["alias"], 1 - keep, size)) / size
    np.testing.assert_allclose(chances * proposal.total, leverage, atol=1e-10)
    assert proposal.total <= rank + 1e-3
    vector = rng.standard_normal(rank)
    assert ((index.factors @ vector) ** 2 <= leverage[index.positions] * proposal.energy(vector)).all()


@pytest.mark.parametrize("size", [1_000, 100_000])
def test_the_trials_that_a_draw_needs_do_not_grow_with_the_catalogue(size):
    rng = np.random.default_rng(0)
    index = ItemIndex(rng.standard_normal((size, 16)))
    taste, blocked = Taste(rng.standard_normal(16)), np.zeros(size, bool)
    proposal = Proposal(index)
    found = [
        len(draw_by_rejection(index, proposal, taste, blocked, NO_ITEMS, 100, 320, rng)[0])
        for _ in range(200)
    ]
    # Half the mass is positive, so one trial in 2 × 16 succeeds. The standard error of this mean is 0.2.
    assert np.mean(found) == pytest.approx(10, abs=1.5)


def test_draws_stay_exact_when_the_trials_run_out_part_way():
    rng = np.random.default_rng(0)
    scores = np.array([30.0, 1.0, 0.5, 0.8, 0.0, -1.0])
    ranker, taste = Ranker(scores[:, None]), Taste(np.ones(1))
    eligible = Eligible(np.zeros(6, bool), np.array([0]))
    # Item 0 takes all but 1 proposal in 480, so 1,024 trials are sometimes enough, and often not.
    by_rejection = {
        len(draw_by_rejection(ranker.index, ranker.proposal, taste, *eligible[:2], 2, 1024, rng)[0])
        for _ in range(100)
    }
    assert by_rejection == {0, 1, 2}
    counts = np.zeros((6, 6))
    for _ in range(4000):
        counts[tuple(ranker.draw(taste, eligible, 2, rng).items)] += 1
    weights = np.array([0, 1, 0.25, 0.64, 0, 0])
    pairs = np.outer(weights / (weights.sum() - weights), weights) * (1 - np.eye(6))
    assert chi_square_p(counts.ravel(), pairs.ravel()) > 1e-3
    assert chi_square_p(counts.ravel(), pairs.T.ravel()) < 1e-6


@given(st.lists(st.integers(0, 5)), st.integers(0, 12))
def test_smallest_is_the_start_of_a_stable_sort(keys, count):
    keys = np.array(keys, float)
    assert smallest(keys, count).tolist() == np.argsort(keys, kind="stable")[:count].tolist()
