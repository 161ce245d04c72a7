import itertools

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator
from threadpoolctl import threadpool_info, threadpool_limits

from lensq.errors import InvalidInputError
from lensq.linalg.products import Strips, gram_product, inner, times
from lensq.linalg.svd import truncated_svd
from lensq.linalg.threads import thread_pool

FORMS = [np.asarray, sparse.csr_array, sparse.csc_array, aslinearoperator]


def with_spectrum(values, shape=(90, 70), dtype=np.float64):
    """A matrix with these singular values, and its right vectors."""
    rng = np.random.default_rng(0)
    phase = 1j if np.dtype(dtype).kind == "c" else 0
    left, right = (
        np.linalg.qr(rng.normal(size=(n, len(values))) + phase * rng.normal(size=(n, len(values)))).Q
        for n in shape
    )
    return ((left * values) @ right.conj().T).astype(dtype), right


def start(rows, columns):
    return np.random.default_rng(1).normal(size=(rows, columns))


def iterate(matrix, guess, rank, passes):
    return truncated_svd(
        matrix, rank, np.random.default_rng(2), passes=passes, width=guess.shape[1], guess=guess
    )


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    ("dtype", "tolerance"), [(np.float32, 1e-4), (np.float64, 1e-9), (np.complex128, 1e-9)]
)
def test_finds_a_chosen_spectrum(form, dtype, tolerance):
    spectrum = 0.7 ** np.arange(40)
    matrix, right = with_spectrum(spectrum, dtype=dtype)
    values, vectors = iterate(form(matrix), start(70, 14), 5, 4)
    assert vectors.dtype == dtype
    np.testing.assert_allclose(values, spectrum[:5], rtol=tolerance)
    np.testing.assert_allclose(np.abs(right[:, :5].conj().T @ vectors), np.eye(5), atol=tolerance)


def test_every_pass_helps():
    spectrum = 0.95 ** np.arange(70)
    matrix, _ = with_spectrum(spectrum)
    errors = [spectrum[:5].sum() - iterate(matrix, start(70, 10), 5, n)[0].sum() for n in range(5)]
    assert all(0 < later < 0.7 * earlier for earlier, later in itertools.pairwise(errors))


@pytest.mark.parametrize("passes", [0, 1, 3])
def test_vectors_stay_orthonormal_over_six_orders_of_magnitude(passes):
    spectrum = np.logspace(0, -6, 10)
    values, vectors = iterate(with_spectrum(spectrum)[0], start(70, 16), 10, passes)
    np.testing.assert_allclose(values, spectrum, rtol=1e-3)
    np.testing.assert_allclose(vectors.T @ vectors, np.eye(10), atol=1e-12)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    "matrix", [np.eye(10), np.ones((7, 9)), np.zeros((4, 6)), np.zeros((0, 6)), np.ones((1, 1))]
)
def test_the_rank_is_capped_at_the_matrix_s_own(form, dtype, matrix):
    values, vectors = iterate(form(matrix.astype(dtype)), start(matrix.shape[1], 20), 15, 2)
    assert len(values) == vectors.shape[1] == (np.linalg.matrix_rank(matrix) if matrix.size else 0)
    np.testing.assert_allclose(matrix @ vectors @ vectors.T, matrix, atol=1e-5)


def test_a_start_may_repeat_itself():
    matrix, _ = with_spectrum([3.0, 2.0, 1.0])
    values, _ = iterate(matrix, np.tile(start(70, 3), 2), 3, 1)
    np.testing.assert_allclose(values, [3, 2, 1])


def test_nan_is_named():
    with pytest.raises(InvalidInputError, match="NaN"):
        iterate(np.full((3, 3), np.nan), start(3, 2), 1, 1)


@pytest.mark.parametrize("scale", [1e-140, 1e140])
def test_the_scale_does_not_matter(scale):
    matrix, _ = with_spectrum([3.0, 2.0, 1.0])
    np.testing.assert_allclose(iterate(scale * matrix, start(70, 5), 3, 1)[0] / scale, [3, 2, 1])


def test_products_in_pieces_equal_plain_ones():
    matrix = sparse.random_array((40_000, 9000), density=0.0005, format="csr", rng=0)
    block, small = start(9000, 70), start(70, 5)
    with thread_pool() as pool:
        np.testing.assert_allclose(
            gram_product(Strips(matrix, block.dtype), block), matrix.T @ (matrix @ block), atol=1e-10
        )
        np.testing.assert_allclose(inner(block, block[:, :3], pool), block.T @ block[:, :3], atol=1e-9)
        np.testing.assert_allclose(times(block, small, pool), block @ small, atol=1e-10)


def test_the_number_of_threads_changes_nothing():
    matrix = sparse.random_array((300, 9000), density=0.01, format="csr", rng=0, dtype=np.float32)
    results = []
    for threads in (1, 3):
        with threadpool_limits(threads):
            results.append(iterate(matrix, start(9000, 80), 70, 1)[1])
    np.testing.assert_array_equal(*results)


@pytest.mark.parametrize("width", [1, 17, 97, 333])
def test_a_product_is_the_same_however_its_columns_are_shared_out(width):
    matrix = sparse.random_array((300, 900), density=0.05, format="csr", rng=0, dtype=np.float32)
    block, results = start(900, width).astype(np.float32), []
    for threads in (1, 3):
        with threadpool_limits(threads):
            results.append(gram_product(Strips(matrix, block.dtype), block))
    np.testing.assert_array_equal(*results)
    np.testing.assert_allclose(results[0], matrix.T @ (matrix @ block), atol=1e-3)


def test_blas_has_one_thread_inside_the_pool_and_its_own_number_after():
    def threads():
        return {each["num_threads"] for each in threadpool_info() if "numpy" in each["filepath"]}

    with threadpool_limits(2):
        with thread_pool():
            assert threads() == {1}
        assert threads() == {2}
