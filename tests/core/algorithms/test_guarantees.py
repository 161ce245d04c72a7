"""The papers' guarantees themselves. Each check is also shown to fail when the sample is too small."""

import math

import numpy as np
import pytest
from scipy import stats

from benchmarks.papers.walsh import WalshProblem
from lensq.algorithms import (
    CountedMatrix,
    LinearCombination,
    MatrixRow,
    MonteCarlo,
    as_matrix,
    centroid_distance,
    fkv,
    fkv_sizes,
    inner_product,
    low_rank_row,
    modfkv,
    modfkv_sizes,
    recommendation_threshold,
    regression_sizes,
    solve,
    trace_inner_product,
)
from tests.support.matrices import SIGNIFICANCE, as_approximate, gaussian, relative_error, with_spectrum

RUNS = 100
EPSILON, DELTA = 0.2, 0.05


def inner_product_error(rng, dtype, form=as_matrix):
    # y is large where x is small, so a draw has a heavy tail and nearly the largest variance allowed.
    x = gaussian(rng, 200, dtype) * np.geomspace(1, 0.02, 200)
    y = gaussian(rng, 200, dtype) * np.geomspace(0.02, 1, 200)
    vector, scale = MatrixRow(form(x[None]), 0), np.linalg.norm(x) * np.linalg.norm(y)
    return lambda **options: abs(inner_product(vector, y, **options) - np.vdot(x, y)) / scale


def approximate_inner_product_error(rng, dtype):
    return inner_product_error(rng, dtype, as_approximate)


def trace_error(rng, dtype):
    a, b = gaussian(rng, (2, 12, 9), dtype)
    scale = np.linalg.norm(a) * np.linalg.norm(b)
    return lambda **options: abs(trace_inner_product(a, b, **options) - np.vdot(a, b)) / scale


def centroid_error(rng, dtype):
    point, cluster = gaussian(rng, 10, dtype), gaussian(rng, (3, 10), dtype) + 1
    truth = np.linalg.norm(point - cluster.mean(axis=0)) ** 2
    z = np.linalg.norm(point) ** 2 + np.linalg.norm(cluster) ** 2 / 3
    return lambda **options: abs(centroid_distance(point, cluster, **options) ** 2 - truth) / z


def norm_error(rng, dtype):
    vectors, weights = gaussian(rng, (5, 40), dtype), gaussian(rng, 5, dtype)
    y, truth = LinearCombination(vectors, weights), np.linalg.norm(weights @ vectors)
    return lambda **options: abs(y.estimate_norm(**options) / truth - 1)


def within_failure_rate(failures):
    return stats.binomtest(int(failures), RUNS, DELTA, alternative="greater").pvalue > SIGNIFICANCE


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize(
    "problem", [inner_product_error, approximate_inner_product_error, trace_error, centroid_error, norm_error]
)
def test_estimates_miss_by_epsilon_no_more_often_than_delta(problem, dtype):
    rng = np.random.default_rng(0)
    error = problem(rng, dtype)
    errors = np.array([error(epsilon=EPSILON, delta=DELTA, rng=rng) for _ in range(RUNS)])
    assert (errors > EPSILON).mean() <= DELTA
    assert not within_failure_rate((errors > EPSILON / 50).sum()), "a claim of ε/50 must be caught"


def test_the_plan_has_lemma_11s_constants():
    assert MonteCarlo.for_error(0.5, 0.01) == MonteCarlo(36, math.ceil(6 * math.log(200)))


def test_a_draw_takes_k_times_the_cancellation_in_trials():
    rng = np.random.default_rng(1)
    vectors, weights = rng.normal(size=(6, 50)) + 2, np.array([1, -1, 2, -2, 1, -1.0])
    cancellation = (weights**2 @ vectors**2).sum() / np.linalg.norm(weights @ vectors) ** 2
    counted = CountedMatrix(vectors)
    LinearCombination(counted, weights).sample(5000, rng)
    assert counted.samples / 5000 == pytest.approx(6 * cancellation, rel=0.05)


def total_variation(draws, vector):
    exact = np.abs(vector) ** 2 / np.linalg.norm(vector) ** 2
    return np.abs(np.bincount(draws, minlength=len(vector)) / len(draws) - exact).sum() / 2


@pytest.mark.parametrize("dtype", [float, complex])
def test_algorithm_3_is_epsilon_close_in_total_variation(dtype):
    rng = np.random.default_rng(2)
    a = with_spectrum(rng, (40, 20), [5, 4, 1, 1, 1], dtype)
    top = np.linalg.svd(a)[2][:2]
    target, epsilon, q = a[3] @ top.conj().T @ top, 0.05, 50_000
    plan = MonteCarlo.for_error(epsilon / (np.linalg.norm(a) / 3), 0.1 / q)

    def distance(**options):
        return total_variation(low_rank_row(a, 3, sigma=3, rng=rng, **options).sample(20_000, rng), target)

    # 20,000 draws over 20 cells add about 0.012 of their own.
    assert distance(rows=q, columns=q, coefficients=plan) < epsilon
    assert distance(rows=8, columns=8, coefficients=plan) > epsilon


def test_regression_meets_theorem_1_at_the_proofs_sizes():
    rng = np.random.default_rng(3)
    a = with_spectrum(rng, (30, 20), [1, 1], complex)
    b, epsilon = a @ gaussian(rng, 20, complex), 0.5
    truth = np.linalg.pinv(a) @ b
    sizes = regression_sizes(n=20, rank=2, kappa=1, frobenius_norm=math.sqrt(2), epsilon=epsilon, delta=0.5)
    x = solve(a, b, rank=2, rng=rng, **sizes)
    error = relative_error(x.to_array(), truth)
    assert error < epsilon
    # Lemma 10, with 0.02 for the noise of 20,000 draws.
    assert total_variation(x.sample(20_000, rng), truth) < 2 * error + 0.02
    assert relative_error(solve(a, b, rank=2, rng=rng, rows=3, columns=3).to_array(), truth) > epsilon


def approximation(a, sketch):
    v = sketch.right_vectors(np.arange(a.shape[1]))
    return a @ v @ v.conj().T


@pytest.mark.parametrize("dtype", [float, complex])
def test_modfkv_meets_theorem_4_4_at_the_proofs_size(dtype):
    rng = np.random.default_rng(4)
    a = with_spectrum(rng, (60, 40), [10, 4, 2, 1, 1], dtype)
    norm, sigma, eta, epsilon = np.linalg.norm(a), 7, 0.4, 0.19
    top = np.linalg.svd(a)[2][:1]  # No singular value is within σ(1 ± η), so A_σ,η is A_1.

    def error(**sizes):
        return np.linalg.norm(approximation(a, modfkv(a, sigma, rng=rng, **sizes)) - a @ top.conj().T @ top)

    assert error(**modfkv_sizes(frobenius_norm=norm, sigma=sigma, epsilon=epsilon, eta=eta)) < epsilon * norm
    assert max(error(rows=3, columns=3) for _ in range(10)) > epsilon * norm


@pytest.mark.parametrize(("form", "c"), [(as_matrix, 1), (as_approximate, 0.25)])
def test_fkv_meets_the_frobenius_bound_on_a_full_rank_matrix(form, c):
    rng = np.random.default_rng(5)
    spectrum, rank, epsilon = 1 / np.arange(1, 41), 2, 0.45
    a = with_spectrum(rng, (60, 40), spectrum)
    bound = (spectrum[rank:] ** 2).sum() + epsilon**2 * (spectrum**2).sum()

    def worst(**sizes):
        sketches = (fkv(form(a), rank, rng=rng, **sizes) for _ in range(4))
        return max(np.linalg.norm(a - approximation(a, sketch)) ** 2 for sketch in sketches)

    assert worst(**fkv_sizes(rank=rank, epsilon=epsilon, c=c)) <= bound
    assert worst(rows=4, columns=4) > bound


def test_the_sizes_are_the_papers_formulas():
    assert modfkv_sizes(frobenius_norm=10, sigma=5, epsilon=0.1, eta=0.2)["rows"] == 4**4 * 500**2
    assert fkv_sizes(rank=3, epsilon=0.1, c=0.5)["columns"] == 9 * 10**8 * 8
    assert fkv_sizes(rank=20, epsilon=0.1)["rows"] == 20**4 * 10**6
    sizes = regression_sizes(n=50, rank=3, kappa=2, frobenius_norm=8, spectral_norm=4, epsilon=0.5, delta=0.1)
    assert sizes["rows"] == math.ceil(1024 * math.log(4000) * 16 * 144)
    assert sizes["columns"] == math.ceil(5184 * math.log(80 * sizes["rows"]) * 256 * 144)
    assert recommendation_threshold(frobenius_norm=60, rank=4, epsilon=0.2, p=0.5) == pytest.approx(1.25)


def algorithm_3(matrix, problem, rng):
    low_rank_row(
        matrix, 12345, sigma=0.5, rng=rng, rows=100, columns=100, coefficients=MonteCarlo(200, 5)
    ).sample(400, rng)


def regression(matrix, problem, rng):
    def b(rows):
        matrix.queries += len(rows)
        return problem.b(rows)

    solve(matrix, b, rank=3, rng=rng, rows=100, columns=100, coefficients=MonteCarlo(200, 5)).sample(400, rng)


@pytest.mark.filterwarnings("ignore::lensq.algorithms.AccuracyWarning")
@pytest.mark.parametrize("algorithm", [algorithm_3, regression])
def test_queries_and_samples_do_not_grow_from_dimension_2_20_to_2_50(algorithm):
    def counts(bits, seed):
        rng = np.random.default_rng([bits, seed])
        problem = WalshProblem(bits, [2, 1.7, 1.5], [1, 2, 1.5], rng)
        matrix = CountedMatrix(problem.matrix)
        algorithm(matrix, problem, rng)
        return matrix.queries, matrix.samples

    small, large = (np.array([counts(bits, seed) for seed in range(30)]) for bits in (20, 50))
    noise = np.sqrt((small.var(axis=0, ddof=1) + large.var(axis=0, ddof=1)) / 30)
    assert (np.abs(small.mean(axis=0) - large.mean(axis=0)) < 4 * noise).all()
    assert (4 * noise < 0.15 * small.mean(axis=0)).all(), "a growth of 15% must be caught"
    assert large[:, 0].max() < 2**20, "less than one row of the smaller matrix"
