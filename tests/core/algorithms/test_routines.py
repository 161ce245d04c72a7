"""Each routine against NumPy, on every kind of access, with real and complex values."""

import numpy as np
import pytest
from scipy import sparse

from lensq.algorithms import (
    FactoredMatrix,
    LinearCombination,
    MatrixRow,
    MonteCarlo,
    TreeVector,
    as_matrix,
    centroid_distance,
    fkv,
    inner_product,
    low_rank_row,
    modfkv,
    pca,
    refine,
    solve,
    trace_inner_product,
)
from tests.support.matrices import FORMS, follows, gaussian, relative_error, with_spectrum

SPECTRUM = [4.0, 3.0, 2.0]
# Large samples are cheap on a small matrix, and leave errors of about 1%.
SIZES = {"rows": 40_000, "columns": 40_000}
ACCURACY = {"epsilon": 0.1, "delta": 0.1}


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(params=[float, complex])
def dtype(request):
    return request.param


@pytest.fixture
def a(rng, dtype):
    return with_spectrum(rng, (24, 18), SPECTRUM, dtype)


@pytest.fixture(params=FORMS)
def matrix(request, a):
    return FORMS[request.param](a)


def test_inner_products_conjugate_their_first_argument(matrix, a, dtype, rng):
    phase = 1j if dtype is complex else -1
    row = inner_product(MatrixRow(matrix, 2), phase * a[2], rng=rng, **ACCURACY)
    trace = trace_inner_product(matrix, phase * a, rng=rng, **ACCURACY)
    assert type(row) is type(trace) is dtype
    assert row == pytest.approx(phase * np.linalg.norm(a[2]) ** 2, rel=0.02)
    assert trace == pytest.approx(phase * np.linalg.norm(a) ** 2, rel=0.02)


def test_inner_products_read_formulas_and_trees(rng):
    x = TreeVector(2**50)
    x[3], x[2**49] = 2j, 1
    assert inner_product(x, lambda i: 1.0, rng=rng, **ACCURACY) == pytest.approx(1 - 2j, abs=0.1)
    assert trace_inner_product(np.eye(3), lambda i, j: i + j, rng=rng, **ACCURACY) == pytest.approx(
        6, abs=0.2
    )


@pytest.mark.parametrize("conjugate", [False, True])
def test_a_combination_is_read_drawn_and_measured(matrix, a, dtype, rng, conjugate):
    rows, weights = [4, 9, 4, 20], gaussian(rng, 4, dtype)
    truth = weights @ (a[rows].conj() if conjugate else a[rows])
    y = LinearCombination(matrix, weights, rows=rows, conjugate=conjugate)
    draws = y.sample(3000, rng)
    assert y.to_array() == pytest.approx(truth)
    assert follows(draws, np.abs(truth) ** 2)
    assert not follows(draws, np.abs(weights) ** 2 @ np.abs(a[rows]) ** 2), "the proposal must be corrected"
    assert y.estimate_norm(rng=rng, **ACCURACY) == pytest.approx(np.linalg.norm(truth), rel=0.1)


def test_pca_finds_the_singular_values_and_vectors(matrix, a, rng):
    values, vectors = pca(matrix, rank=3, rng=rng, **SIZES)
    assert values == pytest.approx(SPECTRUM, rel=0.02)
    for vector, conjugated_truth in zip(vectors, np.linalg.svd(a)[2], strict=False):
        assert abs(conjugated_truth @ vector.to_array()) == pytest.approx(1, abs=0.03)
    assert follows(vectors[0].sample(1000, rng), np.abs(vectors[0].to_array()) ** 2)


def test_a_low_rank_row_is_the_projection_above_sigma(matrix, a, rng):
    top = np.linalg.svd(a)[2][:2]
    row = low_rank_row(matrix, 5, sigma=2.5, rng=rng, **SIZES)
    assert np.linalg.norm(row.to_array() - a[5] @ top.conj().T @ top) < 0.06 * np.linalg.norm(a[5])


def test_any_vector_can_be_projected(a, dtype, rng):
    vector = gaussian(rng, a.shape[1], dtype)
    row = low_rank_row(fkv(a, 3, rng=rng, **SIZES), vector, rng=rng)
    assert np.linalg.norm(row.to_array() - vector @ np.linalg.pinv(a) @ a) < 0.03 * np.linalg.norm(vector)


def test_every_way_to_the_coefficients_gives_the_pseudoinverse(matrix, a, dtype, rng):
    b = a @ gaussian(rng, a.shape[1], dtype)
    sketch = fkv(matrix, 3, rng=rng, **SIZES)
    for coefficients in (MonteCarlo(), "sampled_rows", "exact"):
        x = solve(sketch, b, coefficients=coefficients, rng=rng)
        assert relative_error(x.to_array(), np.linalg.pinv(a) @ b) < 0.08, coefficients


@pytest.mark.parametrize(
    ("options", "f"),
    [
        ({"rank": 3, "ridge": 9.0}, lambda s: s / (s**2 + 9)),
        ({"rank": 2}, lambda s: (s > 2.5) / s),
        ({"sigma": 3.5}, lambda s: (s > 3.5) / s),
        ({"sigma": 3.5, "rank": 10}, lambda s: (s > 3.5) / s),
        ({"rank": 3, "function": lambda s: np.exp(1j * s)}, lambda s: np.exp(1j * s)),
    ],
)
def test_functions_of_the_singular_values(a, rng, options, f):
    u, s, vh = np.linalg.svd(a, full_matrices=False)
    b = u[:, :3].sum(axis=1)
    x = solve(a, b, coefficients="exact", rng=rng, rows=200_000, columns=200_000, **options)
    assert relative_error(x.to_array(), f(s[:3]) @ vh[:3].conj()) < 0.03


@pytest.mark.parametrize("wrap", [np.asarray, list, sparse.coo_array])
def test_a_right_side_on_one_light_row_is_not_missed(rng, wrap):
    a = with_spectrum(rng, (24, 18), SPECTRUM)
    a[7] *= 1e-4
    b = np.eye(24)[7]
    x = solve(a, wrap(b), rank=3, rng=rng, **SIZES)
    assert relative_error(x.to_array(), np.linalg.pinv(a) @ b) < 0.08


def test_refinement_reaches_the_exact_svd(matrix, a, dtype, rng):
    b = gaussian(rng, a.shape[0], dtype)
    svd = refine(matrix, rank=3, rng=rng)
    assert (svd.left * svd.singular_values) @ svd.right.conj().T == pytest.approx(a)
    assert svd.solve(b) == pytest.approx(np.linalg.pinv(a) @ b)


def test_passes_improve_on_the_sketch_when_the_spectrum_falls_slowly(rng):
    spectrum = 1 / np.sqrt(np.arange(1, 201))
    sketch = fkv(with_spectrum(rng, (300, 250), spectrum), 5, rng=rng)
    fits = sketch, refine(sketch, rng=rng, passes=1), refine(sketch, rng=rng)
    rough, one_pass, default = (relative_error(fit.singular_values, spectrum[:5]) for fit in fits)
    assert rough > 1e-2 > one_pass > 1e-6 > default


@pytest.mark.parametrize("members", [None, [1, 2, 2, 17]])
def test_the_distance_to_a_centroid(matrix, a, dtype, rng, members):
    cluster = a if members is None else a[members]
    point = 0.2 * gaussian(rng, a.shape[1], dtype) - cluster.mean(axis=0)
    # The error scales with the reported norms, which are larger for approximate access.
    epsilon = 0.1 * np.linalg.norm(a) / as_matrix(matrix).frobenius_norm()
    distance = centroid_distance(point, matrix, members=members, epsilon=epsilon, delta=0.3, rng=rng)
    assert distance == pytest.approx(np.linalg.norm(point - cluster.mean(axis=0)), rel=0.05)


def test_the_point_or_the_cluster_may_be_the_origin(rng):
    assert centroid_distance([0, 0], [[3, 4]], rng=rng, **ACCURACY) == pytest.approx(5)
    assert centroid_distance([3, 4], [[0, 0]], rng=rng, **ACCURACY) == pytest.approx(5)
    assert centroid_distance([0, 0], [[0, 0]], rng=rng, **ACCURACY) == 0


@pytest.mark.parametrize(("shape", "size"), [((30, 90), 60), ((90, 12), 60), ((4000, 4000), 1400)])
def test_the_sketch_is_algorithm_2_as_printed(rng, dtype, shape, size):
    """W is built here with its repeated rows and columns, from the columns that the sketch drew."""
    left, right = gaussian(rng, (shape[0], 4), dtype), gaussian(rng, (4, shape[1]), dtype)
    drawn = []

    class Watched(FactoredMatrix):
        def sample_columns(self, rows, rng):
            drawn.append(super().sample_columns(rows, rng))
            return drawn[-1]

    matrix = Watched(left, right)
    sketch = fkv(matrix, 3, rows=size, columns=size + 20, rng=rng)
    block, norms = left[sketch.rows] @ right[:, drawn[0]], matrix.row_norms(sketch.rows)[:, None]
    row_probability = norms**2 / matrix.frobenius_norm() ** 2
    column_probability = (np.abs(block) ** 2 / norms**2).mean(axis=0)
    w = block / np.sqrt(size * row_probability * (size + 20) * column_probability)
    u, sigma = sketch.left_vectors, sketch.singular_values
    assert u.conj().T @ u == pytest.approx(np.eye(3))
    assert w @ (w.conj().T @ u) == pytest.approx(u * sigma**2)
    # W has rank 4, so what is left of its norm is one more singular value, which must be the smallest.
    assert np.linalg.norm(w) ** 2 - sigma @ sigma < sigma[-1] ** 2


def test_a_large_block_of_any_scale_shows_its_rank(rng):
    matrix = FactoredMatrix(1e-30 * gaussian(rng, (9000, 2)), gaussian(rng, (2, 9000)))
    sketch = modfkv(matrix, 0.3 * matrix.frobenius_norm(), rows=1200, columns=1200, rng=rng)
    assert sketch.singular_values == pytest.approx(np.linalg.svd(matrix.left, False)[1], rel=0.1, abs=0)


def test_a_seed_fixes_the_result(a):
    first, second, other = (modfkv(a, 1.0, rng=np.random.default_rng(seed)) for seed in (1, 1, 2))
    assert (first.singular_values == second.singular_values).all()
    assert (first.singular_values != other.singular_values).all()


def test_the_routines_run_on_a_snapshot(store, rng):
    values = np.round(with_spectrum(rng, (24, 18), SPECTRUM), 9)
    store.record({"user": f"u{i}", "item": f"i{j}", "value": x} for (i, j), x in np.ndenumerate(values))
    with store.snapshot() as snapshot:
        a = snapshot.sparse_rows().toarray()
        b = a @ rng.normal(size=18)
        sketch = modfkv(snapshot, 1.0, rng=rng, **SIZES)
        row = low_rank_row(sketch, 5, rng=rng)
        assert sketch.singular_values == pytest.approx(SPECTRUM, rel=0.02)
        assert relative_error(row.to_array(), a[5]) < 0.05
        assert follows(row.sample(2000, rng), row.to_array() ** 2)
        for coefficients in (MonteCarlo(), "sampled_rows", "exact"):
            x = solve(sketch, b, coefficients=coefficients, rng=rng)
            assert relative_error(x.to_array(), np.linalg.pinv(a, 1e-6) @ b) < 0.08
        assert refine(snapshot, rank=3, rng=rng).singular_values == pytest.approx(SPECTRUM)
        assert pca(snapshot, rank=1, rng=rng).singular_values == pytest.approx([4], rel=0.1)
        assert trace_inner_product(snapshot, a, rng=rng, **ACCURACY) == pytest.approx(29)
        # At this ε the estimate's standard deviation is 2% of the distance.
        distance = centroid_distance(MatrixRow(snapshot, 0), snapshot, rng=rng, epsilon=0.02, delta=0.1)
        assert distance == pytest.approx(np.linalg.norm(a[0] - a.mean(axis=0)), rel=0.05)
