import numpy as np
import pytest
from scipy import sparse

from lensq.errors import InvalidInputError
from lensq.ranking import Rows, Split, last_split, random_split, time_split
from tests.support.statistics import chi_square_p


def test_a_random_split_parts_each_row_and_keeps_stored_zeros(ratings):
    ratings = ratings.copy()
    ratings.data[::7] = 0
    split = random_split(ratings, 0.2, np.random.default_rng(0))
    lengths, held = np.diff(ratings.indptr), np.diff(split.test.indptr)
    assert (split.train + split.test != ratings).nnz == 0
    np.testing.assert_array_equal(np.diff(split.train.indptr) + held, lengths)
    assert (np.abs(held - 0.2 * lengths) < 1).all()


def test_every_user_keeps_a_rating():
    split = random_split(sparse.csr_array(np.tri(6, k=-1)), 0.99, np.random.default_rng(0))
    assert np.diff(split.train.indptr).tolist() == [0, 1, 1, 1, 1, 1]


def test_the_seed_decides_the_split(ratings):
    first, again, other = (random_split(ratings, 0.2, np.random.default_rng(seed)).test for seed in (1, 1, 2))
    assert (first != again).nnz == 0 < (first != other).nnz


def test_every_rating_is_as_likely_to_be_held_out():
    """Passes at p > 0.001, where odds that are tilted by a fifth fail."""
    held = random_split(sparse.csr_array(np.ones((20_000, 4))), 0.2, np.random.default_rng(0)).test.sum(
        axis=0
    )
    assert held.sum() == pytest.approx(16_000, rel=0.02)
    assert chi_square_p(held, np.full(4, 0.25)) > 0.001 > chi_square_p(held, np.array([0.3, 0.25, 0.25, 0.2]))


def test_a_time_split_holds_out_the_future(ratings):
    times = np.random.default_rng(0).integers(1, 100, ratings.nnz)
    dated = sparse.csr_array((times, ratings.indices, ratings.indptr), ratings.shape)
    split = time_split(Rows.of(dated)._replace(times=times), 0.2)
    assert split.train.data.max() < split.test.data.min()
    assert split.test.nnz == pytest.approx(0.2 * ratings.nnz, rel=0.05)


def test_a_time_split_holds_something_out_when_most_times_are_equal():
    split = time_split(
        Rows.of(sparse.csr_array(np.ones((1, 10))))._replace(times=np.array([1] + [2] * 9)), 0.2
    )
    assert (split.train.nnz, split.test.nnz) == (1, 9)


def test_bad_splits_are_named(ratings):
    for share in (0, 1, float("nan")):
        with pytest.raises(InvalidInputError, match="between 0 and 1"):
            random_split(ratings, share, np.random.default_rng(0))
    with pytest.raises(InvalidInputError, match="different timestamps"):
        time_split(Rows.of(ratings), 0.2)
    with pytest.raises(InvalidInputError, match="different timestamps"):
        last_split(Rows.of(ratings), np.random.default_rng(0))
    with pytest.raises(InvalidInputError, match="but test is"):
        Split(ratings, ratings[:5])


def test_a_last_split_holds_out_the_newest_of_each_user_who_has_two():
    times = sparse.csr_array(np.array([[3, 9, 5], [0, 4, 0], [7, 0, 2]]))
    split = last_split(Rows.of(times)._replace(times=times.data), np.random.default_rng(0))
    assert split.test.toarray().tolist() == [[0, 9, 0], [0, 0, 0], [7, 0, 0]]
    assert (split.train + split.test != times).nnz == 0
