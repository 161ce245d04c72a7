"""Kaczmarz against NumPy. A warning that a test does not expect fails it."""

import numpy as np
import pytest
from scipy import sparse

from benchmarks.papers.walsh import WalshProblem
from lensq.algorithms import AccuracyWarning, CountedMatrix, kaczmarz
from lensq.algorithms.inputs import as_matrix
from lensq.algorithms.residuals import RightSide
from lensq.algorithms.row_action import _Walk
from tests.support.matrices import FORMS, follows, gaussian, relative_error, with_spectrum

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def problem(rng, spectrum, shape=(300, 100), dtype=float):
    """A, and an x with an equal part along each singular vector."""
    a = with_spectrum(rng, shape, spectrum, dtype)
    return a, np.linalg.svd(a)[2][: len(spectrum)].conj().sum(axis=0)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("form", FORMS)
def test_it_finds_the_shortest_solution_on_every_kind_of_access(form, dtype, rng):
    a, truth = problem(rng, [4, 3, 2], (24, 18), dtype)
    x = kaczmarz(FORMS[form](a), a @ truth, rng=rng)
    assert relative_error(x.to_array(), truth) < 1e-4
    assert follows(x.sample(1000, rng), np.abs(truth) ** 2)


@pytest.mark.parametrize("spectrum", [[100, 10, 1], [100, 99, 1], np.linspace(3, 1, 100)])
def test_the_defaults_are_within_1_percent_at_a_condition_number_of_100(spectrum, rng):
    a, truth = problem(rng, spectrum)
    x = kaczmarz(a, a @ truth, rng=rng)
    assert relative_error(x.to_array(), truth) < 0.01
    assert x.residual == pytest.approx(relative_error(a @ x.to_array(), a @ truth), rel=0.3)


@pytest.mark.parametrize("ridge", [0, 5.0])
def test_a_block_of_steps_is_the_same_as_one_step_at_a_time(ridge, rng):
    a, b = gaussian(rng, (2, 30, 20), complex)
    b, matrix = b[:, 0], as_matrix(a)
    walk = _Walk(matrix, RightSide(b, 30), ridge, None, np.random.default_rng(1))
    x, again = np.zeros(20), np.random.default_rng(1)
    for count in (70, 150):
        iterates = []
        for i in matrix.sample_rows(count, again):
            x = x + (b[i] - a[i] @ x) / np.vdot(a[i], a[i]) * a[i].conj()
            x = x / (1 + ridge / np.vdot(a, a).real)
            iterates.append(x)
        weights, mean = walk.advance(count)
        assert mean == pytest.approx(np.mean(iterates, axis=0))
        assert weights @ a[walk._rows].conj() == pytest.approx(mean)
        assert walk.weights @ a[walk._rows].conj() == pytest.approx(x)


@pytest.mark.parametrize(("ridge", "columns"), [(0, None), (4.0, None), (4.0, 1000)])
def test_a_right_side_outside_the_range_gives_least_squares(ridge, columns, rng):
    a, inside = problem(rng, [3, 2.5, 2], dtype=complex)
    b = a @ inside + np.linalg.svd(a)[0][:, 3] * np.linalg.norm(a @ inside)
    truth = np.linalg.lstsq(np.vstack([a, ridge**0.5 * np.eye(100)]), np.pad(b, (0, 100)), rcond=1e-9)[0]
    x = kaczmarz(a, b, ridge=ridge, columns=columns, tolerance=0.1 if columns else 0.03, rng=rng)
    assert relative_error(x.to_array(), truth) < (0.1 if columns else 0.03)
    assert x.residual == pytest.approx(relative_error(a @ x.to_array(), b), rel=0.15)


def test_rare_rows_of_a_sparse_matrix_are_waited_for(rng):
    b = np.zeros(2000)
    b[[5, 1500]] = 1, 2
    assert kaczmarz(2 * sparse.eye_array(2000), b, rng=rng).to_array() == pytest.approx(b / 2)


def test_drawn_columns_reach_dimension_2_to_the_50(rng):
    walsh = WalshProblem(50, [3, 2, 1], [1, 2, 3], rng)
    counted, anywhere = CountedMatrix(walsh.matrix), rng.integers(walsh.size, size=200)
    x = kaczmarz(counted, walsh.b, rng=rng)
    assert counted.queries < 10**8
    assert relative_error(x.entries(anywhere), walsh.solution(anywhere)) < 0.05
    assert x.residual < 0.1


@pytest.mark.parametrize(("columns", "steps"), [(None, 2**14), (500, 2**10)])
def test_a_direction_too_slow_to_reach_is_not_taken_for_convergence(columns, steps, rng):
    a, truth = problem(rng, [3000, 2000, 1])
    with pytest.warns(AccuracyWarning, match=f"not converged in {steps:,} steps.*raise max_steps"):
        x = kaczmarz(a, a @ truth, columns=columns, max_steps=steps, rng=rng)
    assert relative_error(x.to_array(), truth) > 0.5
