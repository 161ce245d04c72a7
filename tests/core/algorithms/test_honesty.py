"""A poor answer comes with a warning, and a good one without. Results go into other routines."""

import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest

from benchmarks.papers.walsh import WalshProblem
from lensq import algorithms as la
from lensq.errors import InvalidInputError
from tests.support.matrices import as_approximate, relative_error, with_spectrum

pytestmark = pytest.mark.filterwarnings("error")
ACCURACY = {"epsilon": 0.2, "delta": 0.2}


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def a(rng):
    return with_spectrum(rng, (60, 40), [4, 3, 2])


@pytest.mark.parametrize("kappa", [50, 100])
def test_solve_warns_where_it_is_wrong_and_its_advice_works(kappa, rng):
    a = with_spectrum(rng, (500, 300), [kappa, kappa**0.5, 1])
    truth = np.linalg.svd(a)[2][:3].sum(axis=0)
    with pytest.warns(la.AccuracyWarning, match="off by.*sampled_rows"):
        x = la.solve(a, a @ truth, rank=3, rng=rng)
    assert relative_error(x.to_array(), truth) > 1
    assert x.residual == pytest.approx(relative_error(a @ x.to_array(), a @ truth), rel=0.2)
    better = la.solve(a, a @ truth, rank=3, coefficients="sampled_rows", rng=rng)
    assert relative_error(better.to_array(), truth) < 0.25


def test_a_residual_that_no_solution_could_avoid_is_reported_without_alarm(a, rng):
    b = np.linalg.svd(a)[0][:, [0, 5]].sum(axis=1)
    x = la.solve(a, b, rank=3, rows=4000, rng=rng)
    assert relative_error(x.to_array(), np.linalg.pinv(a, 1e-9) @ b) < 0.15
    assert x.residual == pytest.approx(0.5**0.5, rel=0.1)
    assert la.solve(a, b, rank=3, check=False, rng=rng).residual is None


def test_a_flat_spectrum_is_noticed_by_solve_and_by_refine(rng):
    a = with_spectrum(rng, (300, 250), np.linspace(1, 0.5, 200))
    u, sigma, vh = np.linalg.svd(a)
    b, truth = u[:, :5].sum(axis=1), 1 / sigma[:5] @ vh[:5]
    with pytest.warns(la.AccuracyWarning, match="falls slowly"):
        assert relative_error(la.solve(a, b, rank=5, rng=rng).to_array(), truth) > 0.25
    with pytest.warns(la.AccuracyWarning, match="not converged in 5 passes.*raise passes"):
        assert relative_error(la.refine(a, rank=5, rng=rng).solve(b), truth) > 0.1
    assert relative_error(la.refine(a, rank=5, passes=40, rng=rng).solve(b), truth) < 0.01
    assert la.refine(np.eye(100), rank=5, rng=rng).singular_values == pytest.approx(np.ones(5))


def test_refine_starts_from_its_sketch(rng):
    # From a random start, no pass at all leaves the top singular value far short.
    a = with_spectrum(rng, (400, 400), [3, *np.ones(399)])
    with warnings.catch_warnings(action="ignore"):
        values = la.refine(a, rank=1, rows=4000, passes=0, rng=rng).singular_values
    assert values == pytest.approx([3], rel=0.02)


def test_approximate_access_draws_more_to_keep_its_promise(a, rng):
    def draws(routine, matrix):
        made = []
        routine(matrix, lambda i, *_: made.append(len(i)) or 1.0, rng=rng, **ACCURACY)
        return sum(made)

    def row(matrix, *rest, **options):
        return la.inner_product(la.MatrixRow(matrix, 0), *rest, **options)

    # c is 1/4. A row's draw is off by c at most, and an entry's by c².
    assert draws(row, as_approximate(a)) == pytest.approx(4 * draws(row, a), rel=0.01)
    trace = la.trace_inner_product
    assert draws(trace, as_approximate(a)) == pytest.approx(16 * draws(trace, a), rel=0.01)


def test_results_go_into_other_routines(a, rng):
    sketch = la.fkv(a, 3, rows=4000, rng=rng)
    x, row = la.solve(sketch, a[:, 0], rng=rng), la.low_rank_row(sketch, 0, rng=rng)
    for result in (x, row, la.kaczmarz(a, a[:, 0], rng=rng)):
        plain = result.to_array()
        assert la.inner_product(result, result, rng=rng, **ACCURACY) == pytest.approx(plain @ plain)
        assert relative_error(la.low_rank_row(sketch, result, rng=rng).to_array(), plain) < 0.1
        distance = la.centroid_distance(result, a, epsilon=0.05, delta=0.2, rng=rng)
        assert distance == pytest.approx(np.linalg.norm(plain - a.mean(axis=0)), rel=0.1)
        assert relative_error(a.T @ la.kaczmarz(a.T, result, rng=rng).to_array(), plain) < 1e-4
    assert la.LinearCombination([x, row], [1, 2]).to_array() == pytest.approx(np.add(x, 2 * np.asarray(row)))


def test_a_solution_too_long_to_write_out_composes_too(rng):
    walsh = WalshProblem(50, [3, 2], [3, 4], rng)
    x = la.solve(walsh.matrix, walsh.b, rank=2, rows=20, coefficients="sampled_rows", rng=rng)
    assert la.inner_product(x, walsh.b, epsilon=0.4, delta=0.5, rng=rng) == pytest.approx(3 + 8, rel=0.2)


def test_nullable_and_mixed_data_frames_are_numbers(rng):
    columns = {"a": [1, 2, 3], "b": [0.5, 0, 2], "c": [True, False, True]}
    plain = np.array(list(columns.values())).T
    nullable = pd.DataFrame(columns).convert_dtypes()
    for frame in (pd.DataFrame(columns), nullable, pl.DataFrame(columns, strict=False)):
        assert la.refine(frame, rank=3, rng=rng).singular_values == pytest.approx(np.linalg.svd(plain)[1])
    x = la.kaczmarz(nullable, nullable["c"], rng=rng)
    assert x.to_array() == pytest.approx([0, 0, 1], abs=1e-3)
    with pytest.raises(InvalidInputError, match="not str: replace or drop"):
        la.as_matrix(nullable.assign(d=["1", "2", "3"]))
    nullable.loc[1, "a"] = pd.NA
    with pytest.raises(InvalidInputError, match="not NAType: replace or drop"):
        la.as_matrix(nullable)


ROUTINES = {
    "solve": lambda a, b, rng: la.solve(a, b, rank=3, rows=4000, rng=rng),
    "kaczmarz": lambda a, b, rng: la.kaczmarz(a, b, rng=rng),
    "refine": lambda a, b, rng: la.refine(a, rank=3, rng=rng).solve(b),
}


@pytest.mark.parametrize("routine", ROUTINES)
def test_any_scale_gives_the_answer_or_our_error(routine, a, rng):
    b = a[:, 0]
    for scale in (1e-140, 1e140):
        x = scale * np.asarray(ROUTINES[routine](scale * a, b, rng))
        assert relative_error(x, np.linalg.pinv(a, 1e-9) @ b) < 0.15
    for scale in (1e-155, 1e-161, 1e-200):
        with pytest.raises(InvalidInputError, match=r"scale the entries up|squares round to zero"):
            ROUTINES[routine](scale * a, b, rng)
