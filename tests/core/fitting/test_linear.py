import numpy as np
import pytest
from scipy import sparse

from benchmarks.datasets import movielens
from lensq.algorithms import RankError, ZeroNormError, as_matrix
from lensq.errors import NotReadyError
from lensq.fitting.linear import LinearFactors, algorithm3_row, fit_modfkv, fit_refined
from tests.support.matrices import follows, relative_error, with_spectrum

FITS = {"refined": fit_refined, "modfkv": lambda ratings, *rest: fit_modfkv(as_matrix(ratings), *rest)}


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def ratings(rng):
    return sparse.csr_array(with_spectrum(rng, (50, 30), [4, 3, 2]))


def test_refined_factors_match_the_svd_of_movielens(data_dir, rng):
    split = movielens(data_dir)
    a = split.train + split.test
    energies, u = np.linalg.eigh((a @ a.T).toarray())
    sigma, u = np.sqrt(energies[:-11:-1]), u[:, :-11:-1]
    b = rng.normal(size=a.shape[0])
    truth = a.T @ (u @ (u.T @ b / sigma**2))
    for rank in (10, 10, 10, 11, 32, 64):
        factors = fit_refined(a, rank, rng)
        v = factors.vectors[:, :10]
        assert factors.singular_values[:10] == pytest.approx(sigma, rel=1e-4)
        assert relative_error(v @ np.linalg.lstsq(a @ v, b)[0], truth) < 0.01


@pytest.mark.parametrize("fit", FITS)
@pytest.mark.parametrize("a", [np.eye(10), np.ones((5, 7)), np.array([[0, 2.0]]), np.diag([3.0, 0, 1])])
def test_the_rank_is_capped_at_the_matrixs_own(fit, a, rng):
    factors = FITS[fit](sparse.csr_array(a), 32, rng)
    v = factors.vectors
    assert v.shape == (a.shape[1], np.linalg.matrix_rank(a))
    assert relative_error(a @ v @ v.T, a) < (1e-9 if fit == "refined" else 0.2)


@pytest.mark.parametrize("fit", FITS)
@pytest.mark.parametrize(
    "a", [sparse.csr_array((0, 0)), sparse.csr_array((3, 4)), sparse.csr_array(([0.0], ([1], [1])))]
)
def test_a_zero_matrix_cannot_be_fitted(fit, a, rng):
    with pytest.raises(ZeroNormError):
        FITS[fit](a, 4, rng)


def test_empty_columns_get_zero_factors_and_change_nothing(ratings):
    spread = sparse.csr_array((ratings.data, 1000 * ratings.indices, ratings.indptr), shape=(50, 30_000))
    tight, wide = (fit_refined(a, 3, np.random.default_rng(1)).vectors for a in (ratings, spread))
    assert wide[::1000] == pytest.approx(tight)
    assert np.count_nonzero(wide) == tight.size


def test_a_direction_that_the_sample_misses_is_still_found(rng):
    # Nearly every draw lands on the 5,000 unrelated ones, but the small block has the top singular value.
    a = sparse.block_diag([sparse.eye_array(5000), np.array([[3.0]])], format="csr")
    assert fit_refined(a, 1, rng).singular_values == pytest.approx([3])


def test_modfkv_reads_only_the_sampled_rows(ratings, rng, monkeypatch):
    matrix, read = as_matrix(ratings), []
    monkeypatch.setattr(matrix, "sparse_rows", lambda rows: read.extend(rows) or ratings[rows])
    for other in ("entries", "submatrix", "sample_columns"):
        monkeypatch.setattr(matrix, other, None)
    fit_modfkv(matrix, 3, rng, rows=8)
    assert 0 < len(read) <= 8


def test_sigma_and_rank_both_cap_modfkv(ratings, rng):
    matrix = as_matrix(ratings)
    assert len(fit_modfkv(matrix, 3, rng, sigma=2.5).singular_values) == 2
    assert len(fit_modfkv(matrix, 1, rng, sigma=2.5).singular_values) == 1
    with pytest.raises(RankError, match="above every singular value"):
        fit_modfkv(matrix, 3, rng, sigma=5)


def test_algorithm_3_runs_from_saved_arrays_and_ignores_new_items(ratings, rng):
    factors = LinearFactors.from_arrays(fit_modfkv(as_matrix(ratings), 3, rng).to_arrays())
    items, values = np.array([7, 31, 2]), np.array([4.0, 50.0, -3.0])
    row = algorithm3_row(factors, items, values, rng)
    truth = factors.vectors @ (4 * factors.vectors[7] - 3 * factors.vectors[2])
    draws = row.sample(5000, rng)
    assert relative_error(row.to_array(), truth) < 0.03
    assert follows(draws, row.to_array() ** 2)
    assert not follows(draws, np.abs(row.to_array()))
    with pytest.raises(ZeroNormError):
        algorithm3_row(factors, items[1:2], values[1:2], rng)


def test_refined_factors_are_saved_without_a_sketch(ratings, rng):
    fitted = fit_refined(ratings, 2, rng)
    loaded = LinearFactors.from_arrays(fitted.to_arrays())
    assert (loaded.vectors == fitted.vectors).all()
    with pytest.raises(NotReadyError, match="--method modfkv"):
        algorithm3_row(loaded, np.array([0]), np.array([1.0]), rng)
