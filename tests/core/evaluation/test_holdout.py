import math

import numpy as np
import pytest
from scipy import sparse

from benchmarks.datasets import movielens
from lensq.errors import InvalidInputError, NotReadyError
from lensq.evaluation.holdout import evaluate
from lensq.ranking import RankingSettings, Rows, Split, random_split
from lensq.ranking.metrics import measurable_users, measure, same_for_all, top_items
from lensq.ranking.top import NO_ITEM, top_unseen


def split_of(train, test):
    return Split(sparse.csr_array(np.array(train, float)), sparse.csr_array(np.array(test, float)))


def metrics_of(scores, split, count):
    cases = split.take(measurable_users(split))
    return measure(
        top_items(same_for_all(np.array(scores), len(scores)), cases.rows, count), cases.test, count
    )


@pytest.mark.parametrize(("items", "count"), [(1, 1), (5, 5), (64, 3), (333, 20), (333, 333)])
def test_top_unseen_equals_a_sort(items, count):
    rng = np.random.default_rng(0)
    scores = rng.permuted(np.tile(np.arange(items) - 100.0, (40, 1)), axis=1)
    seen = rng.random((40, items)) < np.linspace(0, 1, 40)[:, None]
    order = np.argsort(np.where(seen, np.inf, -scores), axis=1)[:, :count]
    expected = np.where(np.take_along_axis(seen, order, axis=1), NO_ITEM, order)
    np.testing.assert_array_equal(top_unseen(scores, Rows.of(sparse.csr_array(seen)), count), expected)


def test_metrics_of_a_worked_example():
    # Item 0 scores best. The first user is shown 1, 2 and the second 0, 2. The last two cannot be measured.
    split = split_of(
        [[1, 0, 0, 0, 0], [0, 1, 0, 0, 0], [0, 0, 0, 0, 0], [1, 0, 0, 0, 0]],
        [[0, 0, 1, 0, 0], [1, 0, 0, 1, 1], [1, 0, 0, 0, 0], [0, 0, 0, 0, 0]],
    )
    metrics = metrics_of([5, 4, 3, 2, 1], split, count=2)
    second = 1 / math.log2(3)
    assert metrics.ndcg == pytest.approx((second + 1 / (1 + second)) / 2)
    assert metrics.recall == pytest.approx((1 + 1 / 3) / 2)
    assert (metrics.precision, metrics.coverage) == (0.5, 0.6)


def test_a_short_list_is_not_padded_with_hits():
    split = split_of([[1, 0, 0], [1, 0, 1]], [[0, 0, 1], [0, 1, 0]])
    metrics = metrics_of([3, 2, 1], split, count=10)
    assert (metrics.recall, metrics.precision) == (1, 0.1)


def test_tastes_beat_popularity(ratings):
    rng, steps = np.random.default_rng(0), []
    split = random_split(ratings, 0.2, rng)
    result = evaluate(
        split, RankingSettings(rank=8), rng, progress=lambda done, total, _: steps.append(done / total)
    )
    assert result.ranking.ndcg > 1.5 * result.popularity.ndcg > 0
    assert result.ranking.coverage > result.popularity.coverage
    assert steps == sorted(steps) and steps[-1] == 1
    assert evaluate(split, RankingSettings(rank=8), rng, max_users=50).users == 50 < result.users


def test_only_unseen_likes_are_relevant():
    split = split_of([[5, 0, 0], [5, 5, 0], [5, 0, 0]], [[5, 4, 1], [5, 0, 0], [0, 0, 2]])
    result = evaluate(
        split, RankingSettings(likes="threshold", threshold=4), np.random.default_rng(0), count=1
    )
    assert (result.users, result.ranking.recall) == (1, 1)


def test_a_user_with_no_likes_gets_popular_items():
    split = split_of([[-1, 0, 0], [0, 1, 1], [0, 0, 1]], [[0, 0, 1], [0, 0, 0], [0, 0, 0]])
    assert (
        evaluate(split, RankingSettings(likes="positive"), np.random.default_rng(0), count=1).ranking.ndcg
        == 1
    )


def test_what_cannot_be_measured_is_named():
    rng, sound = np.random.default_rng(0), split_of([[1, 0]], [[0, 1]])
    with pytest.raises(NotReadyError, match="nothing to measure"):
        evaluate(split_of([[1, 0], [0, 0]], [[0, 0], [0, 1]]), RankingSettings(), rng)
    with pytest.raises(InvalidInputError, match="count"):
        evaluate(sound, RankingSettings(), rng, count=0)
    with pytest.raises(InvalidInputError, match="number of users"):
        evaluate(sound, RankingSettings(), rng, max_users=0)


def test_default_quality_on_movielens(data_dir):
    """Seeds differ by about 0.003."""
    split, settings = movielens(data_dir), RankingSettings(likes="positive")
    results = [evaluate(split, settings, np.random.default_rng(seed)) for seed in range(3)]
    assert np.mean([result.ranking.ndcg for result in results]) >= 0.345
    assert results[0].popularity.ndcg == pytest.approx(0.182, abs=0.001)
