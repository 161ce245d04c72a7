import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from lensq.algorithms import (
    CountedMatrix,
    FactoredMatrix,
    MatrixAccess,
    MatrixRow,
    TreeMatrix,
    TreeVector,
    as_matrix,
    as_vector,
    fkv,
    low_rank_row,
)
from tests.support.matrices import EXACT_FORMS, as_approximate, follows, gaussian, with_spectrum


@pytest.fixture(params=[float, complex])
def a(request):
    rng = np.random.default_rng(0)
    values = gaussian(rng, (7, 11), request.param) * (rng.random((7, 11)) < 0.6)
    values[[0, 3, 6]] = 0
    return values


@pytest.mark.parametrize("form", EXACT_FORMS)
def test_queries_match_the_array(a, form):
    matrix = as_matrix(EXACT_FORMS[form](a))
    rows, columns = np.array([5, 1, 1, 6, 0]), np.array([10, 0, 4, 4, 7])
    assert isinstance(matrix, MatrixAccess)
    assert matrix.shape == a.shape
    assert matrix.frobenius_norm() == pytest.approx(np.linalg.norm(a))
    assert matrix.row_norms(rows) == pytest.approx(np.linalg.norm(a, axis=1)[rows])
    assert matrix.entries(rows, columns) == pytest.approx(a[rows, columns])
    assert matrix.submatrix(rows, columns) == pytest.approx(a[np.ix_(rows, columns)])
    assert matrix.submatrix(rows, columns[:0]).shape == (5, 0)


@pytest.mark.parametrize("form", EXACT_FORMS)
def test_draws_are_length_squared_and_not_by_magnitude(a, form):
    rng = np.random.default_rng(1)
    matrix = as_matrix(EXACT_FORMS[form](a))
    rows = matrix.sample_rows(40_000, rng)
    cells = rows * a.shape[1] + matrix.sample_columns(rows, rng)
    assert follows(cells, np.abs(a.ravel()) ** 2)
    assert follows(cells[:4000], np.abs(a.ravel()) ** 2), "the draws must not come in sorted order"
    assert not follows(cells, np.abs(a.ravel()))


def test_a_factored_matrix_with_skew_complex_factors_draws_exactly():
    rng = np.random.default_rng(2)
    left, right = gaussian(rng, (4, 3), complex), gaussian(rng, (3, 30), complex) * [[1], [5], [0.2]]
    draws = MatrixRow(FactoredMatrix(left, right), 2).sample(30_000, rng)
    assert follows(draws, np.abs(left @ right)[2] ** 2)
    assert not follows(draws, np.abs(left @ right)[1] ** 2)


@pytest.mark.parametrize("form", ["array", "sparse", "tree"])
def test_a_tiny_row_after_a_huge_one_keeps_its_distribution(form):
    a = np.array([[1e12, 3e12, 0], [1e-9, 0, 2e-9]])
    assert follows(MatrixRow(EXACT_FORMS[form](a), 1).sample(5000, np.random.default_rng(3)), [1, 0, 4])


def test_sparse_input_with_duplicates_is_summed_and_left_unchanged():
    given_ = sparse.csr_array(([1, 2, 4], [2, 0, 2], [0, 3]), shape=(1, 3))
    assert MatrixRow(given_, 0).entries([0, 1, 2]).tolist() == [2, 0, 5]
    assert given_.indices.tolist() == [2, 0, 2]


def test_long_sparse_rows_are_searched():
    a = np.random.default_rng(4).integers(0, 3, (3, 500)).astype(float)
    rows, columns = np.array([2, 0]), np.array([499, 0, 17])
    assert (as_matrix(sparse.csc_matrix(a)).submatrix(rows, columns) == a[np.ix_(rows, columns)]).all()


def test_a_sparse_matrix_may_have_2_to_the_50_columns():
    rng = np.random.default_rng(5)
    far = 2**50 - 1
    wide = sparse.csr_array(([3.0, 4.0, 6.0, 8.0], [7, far, 7, far], [0, 2, 4]), shape=(2, 2**50))
    assert set(low_rank_row(wide, 0, rank=1, rng=rng).sample(100, rng)) == {7, far}


@pytest.mark.parametrize("shape", [(4,), (1, 4), (4, 1)])
def test_a_sparse_vector_may_have_any_orientation(shape):
    vector = as_vector(sparse.coo_array(np.array([0, 3.0, 0, -4]).reshape(shape)))
    assert (vector.size, vector.norm(), vector.entries([3, 0]).tolist()) == (4, 5, [-4, 0])


@given(
    st.lists(
        st.tuples(
            st.sampled_from([0, 1, 2**49]),
            st.sampled_from([0, 5, 2**50 - 1]),
            st.sampled_from([0, 1e-8, -2.5, 1e15, 3j]),
        )
    )
)
def test_the_tree_matches_a_dict_after_any_updates(updates):
    tree, model = TreeMatrix((2**50, 2**50)), {}
    for i, j, value in updates:
        tree[i, j] = model[i, j] = value
    assert all(tree[position] == value for position, value in model.items())
    assert tree.frobenius_norm() == pytest.approx(np.linalg.norm([0, *model.values()]), rel=1e-12, abs=0)
    if any(model.values()):
        rng = np.random.default_rng(0)
        rows = tree.sample_rows(20, rng)
        assert all(model[position] for position in zip(rows, tree.sample_columns(rows, rng), strict=True))


def test_tree_draws_follow_each_update():
    rng = np.random.default_rng(6)
    vector = TreeVector(5)
    vector[0], vector[2], vector[4] = 1, 100, -2
    vector[2] = 0
    vector[4] += 5
    draws = vector.sample(10_000, rng)
    assert follows(draws, [1, 0, 0, 0, 9])
    assert not follows(draws, [1, 0, 0, 0, 4])


def test_counts_are_of_entries_norms_and_draws():
    rng = np.random.default_rng(7)
    matrix = CountedMatrix(np.ones((4, 6)))
    rows = matrix.sample_rows(3, rng)
    columns = matrix.sample_columns(rows, rng)
    matrix.entries(rows, columns)
    matrix.submatrix(rows, columns)
    matrix.row_norms(rows)
    matrix.frobenius_norm()
    assert (matrix.samples, matrix.queries) == (6, 3 + 9 + 3 + 1)


def test_approximate_access_requests_only_the_sampled_block():
    rng = np.random.default_rng(8)
    matrix = as_approximate(with_spectrum(rng, (900, 800), [3, 2]))
    fkv(matrix, 2, rows=30, columns=40, rng=rng)
    assert 20 * 30 < matrix.requests <= 30 * 40
