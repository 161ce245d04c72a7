import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from scipy import sparse

from lensq.ranking import RankingFactors, RankingSettings, fit_ranking
from lensq.ranking.links import keep_strongest
from lensq.ranking.terms.neighbours import strongest_neighbours


def fit(ratings, seed=0, **settings):
    settings = {"likes": "positive", "neighbour_weight": 0.0} | settings
    return fit_ranking(sparse.csr_array(ratings), RankingSettings(**settings), np.random.default_rng(seed))


def formula(ratings, settings):
    """The scores of docs/background/score.md, by a dense SVD."""
    likes = settings.like(ratings.toarray())
    scales = np.maximum((likes != 0).sum(axis=0), 1) ** settings.beta
    weighted = likes / np.maximum((likes**2).sum(axis=1, keepdims=True), 1e-9) ** settings.alpha / scales
    _, values, vectors = np.linalg.svd(weighted, full_matrices=False)
    kept, cut, vectors = values[: settings.rank], values[settings.rank], vectors[: settings.rank]
    gains = (kept / kept[0]) ** settings.gamma * (1 - settings.taper * (cut / kept) ** 2)
    tail = settings.neighbour_weight * (kept[-1] / kept[0]) ** settings.gamma / kept[-1] ** 2
    gram = np.maximum(weighted.T @ weighted, 0)
    np.fill_diagonal(gram, 0)
    return likes / scales @ (vectors.T * gains @ vectors + tail * gram) * scales


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"alpha": 0.5, "beta": 0.4, "gamma": 0, "taper": 0},
        {"likes": "threshold", "threshold": 4, "taper": 1},
        {"likes": "raw", "neighbour_weight": 0.3},
        {"likes": "log", "neighbour_weight": 2, "gamma": -0.5},
    ],
)
def test_scores_follow_the_formula(ratings, settings):
    # With so few items the iteration spans them all, and is exact.
    few = ratings[:, :36]
    few.data[::11] *= -1
    factors = fit(few, rank=6, **settings)
    np.testing.assert_allclose(factors.scores(few), formula(few, factors.settings), atol=2e-3)


def test_iteration_finds_the_genres(ratings):
    factors = fit(ratings, rank=8)
    exact = formula(ratings, factors.settings)
    assert np.linalg.norm(factors.scores(ratings) - exact) < 0.02 * np.linalg.norm(exact)


def test_a_rating_under_the_threshold_attracts_nothing(ratings):
    factors = fit(ratings, rank=8, likes="threshold", threshold=4, neighbour_weight=0.2)
    rows = np.zeros((3, 300))
    rows[0, 5], rows[1, 9], rows[2, [5, 9]] = 1, 5, (1, 5)
    one_star, five_stars, both = factors.scores(sparse.csr_array(rows))
    assert five_stars.any() and not one_star.any()
    np.testing.assert_array_equal(both, five_stars)
    np.testing.assert_array_equal(factors.popularity, (ratings >= 4).sum(axis=0))


def test_the_seed_decides_the_fit_and_the_ratings_are_left_alone(ratings):
    before = ratings.copy()
    first, again, other = (fit(ratings, seed, rank=20, likes="raw").factors for seed in (1, 1, 2))
    assert np.array_equal(first, again) and not np.array_equal(first, other)
    assert np.array_equal(ratings.data, before.data) and np.array_equal(ratings.indices, before.indices)


@pytest.mark.parametrize(
    ("matrix", "rank"),
    [
        (np.eye(10), 10),
        (np.ones((30, 20)), 1),
        (np.ones((1, 1)), 1),
        (np.ones((1, 500)), 1),
        (np.ones((500, 1)), 1),
        (np.zeros((5, 4)), 0),
        (np.zeros((0, 4)), 0),
        (np.zeros((0, 0)), 0),
        (-np.ones((3, 3)), 0),
        (sparse.csr_array(([0.0, 0.0], [0, 1], [0, 1, 2])), 0),
        (np.eye(300), 128),
    ],
)
@pytest.mark.parametrize("neighbour_weight", [0, 1, None])
def test_degenerate_matrices_cap_the_rank_and_stay_finite(matrix, rank, neighbour_weight):
    factors = fit(matrix, neighbour_weight=neighbour_weight)
    assert factors.factors.shape == (matrix.shape[1], rank)
    assert np.isfinite(factors.scores(sparse.csr_array(matrix))).all()


@given(
    matrix=arrays(
        np.float64,
        array_shapes(min_dims=2, max_dims=2, max_side=8),
        elements=st.sampled_from([0, 1, -1, 4.5, 1e9, -1e9, 1e-300, 5e-324]),
    ),
    settings=st.fixed_dictionaries(
        {
            "rank": st.integers(1, 9),
            "likes": st.sampled_from(["auto", "positive", "threshold", "raw", "log"]),
            "gamma": st.sampled_from([-2, 0, 4]),
            "neighbour_weight": st.sampled_from([0, 1000, None]),
            **{name: st.sampled_from([0, 0.5, 1]) for name in ("alpha", "beta", "taper")},
        }
    ),
)
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_extreme_values_and_settings_give_finite_scores(matrix, settings):
    assert np.isfinite(fit(matrix, **settings).scores(sparse.csr_array(matrix))).all()


def test_an_item_that_nobody_likes_has_no_factors(ratings):
    factors = fit(sparse.hstack([sparse.csr_array((600, 2)), ratings]), rank=8)
    assert not factors.factors[:2].any() and factors.factors[2:].any(axis=1).all()


@pytest.mark.parametrize("neighbour_weight", [0, 0.5, None])
def test_factors_survive_as_plain_arrays(ratings, neighbour_weight):
    factors = fit(ratings, rank=8, neighbour_weight=neighbour_weight)
    copy = RankingFactors.from_arrays(factors.to_arrays(), factors.settings, factors.weights)
    assert (copy.links("neighbours") is None) == (neighbour_weight == 0)
    np.testing.assert_array_equal(copy.scores(ratings), factors.scores(ratings))


def test_linear_factors_project_the_raw_row(ratings):
    vectors = np.linalg.svd(ratings.toarray(), full_matrices=False).Vh[:4].T
    scores = RankingFactors.from_linear(vectors, np.ones(300)).scores(ratings)
    np.testing.assert_allclose(scores, ratings @ vectors @ vectors.T, atol=1e-4)


@pytest.mark.parametrize("count", [1, 7, 3000])
def test_neighbours_are_the_strongest_of_the_dense_product(count):
    rng = np.random.default_rng(0)
    matrix = sparse.random_array((400, 2100), density=0.01, format="csr", rng=rng, dtype=np.float32)
    matrix.data -= 0.2
    weights = rng.uniform(1, 2, 2100).astype(np.float32)
    dense = np.maximum((matrix.T @ matrix).toarray() * weights, 0)
    np.fill_diagonal(dense, 0)
    np.put_along_axis(dense, np.argsort(-dense, axis=1)[:, count:], 0, axis=1)
    found = strongest_neighbours(matrix, weights, count).matrix
    assert np.abs(found - dense).max() < 1e-5


@pytest.mark.parametrize("count", [1, 2, 5, 20, 64])
def test_the_first_of_equally_strong_links_is_kept(count):
    rng = np.random.default_rng(0)
    for size in range(60):
        sums = rng.choice(np.float32([-2, -0.0, 0, 1e-30, 1, 1 + 1e-7, 3, 1e30]), size)
        touched, met = rng.permutation(size).astype(np.uint32), np.ones(size, np.bool_)
        best = sorted((item for item in touched if sums[item] > 0), key=lambda item: -sums[item])[:count]
        expected = {item: sums[item] for item in best}
        targets, values = np.zeros(count, np.int32), np.zeros(count, np.float32)
        keep_strongest(sums, met, touched, np.ones(size, np.float32), targets, values)
        assert dict(zip(targets[values != 0], values[values != 0], strict=True)) == expected
        assert not sums.any()
        assert not met.any()


def test_a_user_who_likes_everything_makes_no_neighbours():
    rows = np.zeros((2, 600))
    rows[0], rows[1, :2] = 1, 1
    assert fit(rows, neighbour_weight=1).links("neighbours").matrix.nnz == 2
