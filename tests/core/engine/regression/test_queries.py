import csv

import numpy as np
import pytest

from lensq.engine import Sampler
from lensq.engine.regression import predictor
from lensq.errors import InvalidInputError, NotReadyError
from lensq.fitting import refit
from tests.support.answering import fit, numbers, record_matrix
from tests.support.statistics import chi_square_p

TARGETS = np.random.default_rng(1).standard_normal(60)


def labels(users):
    return {f"u{user}": TARGETS[user] for user in users}


def weights(solution):
    return np.array([solution.weights[f"i{item}"] for item in range(len(solution.weights))])


@pytest.fixture
def exact(sqlite_store):
    """A matrix of rank 5, which a fit recovers to rounding, and its SVD."""
    rng = np.random.default_rng(0)
    matrix = rng.standard_normal((60, 5)) * [9, 7, 5, 3, 1] @ rng.standard_normal((5, 20))
    record_matrix(sqlite_store, matrix)
    fit(sqlite_store)
    left, values, right = np.linalg.svd(matrix)
    return matrix, left[:, :5], values[:5], right[:5].T


@pytest.mark.parametrize("ridge", [0, 500.0])
@pytest.mark.parametrize("labelled", [2, 25, 60])
def test_ignore_is_least_squares_on_the_labelled_rows(sampler, exact, labelled, ridge, monkeypatch):
    monkeypatch.setattr(predictor, "_USERS_AT_ONCE", 7)
    matrix, _, _, right = exact
    design = np.vstack((matrix[:labelled] @ right[:, :3], np.sqrt(ridge) * np.eye(3)))
    expected = right[:, :3] @ np.linalg.lstsq(design, np.pad(TARGETS[:labelled], (0, 3)))[0]
    solution = sampler.solve(labels(range(labelled)), rank=3, ridge=ridge)
    np.testing.assert_allclose(weights(solution), expected, atol=1e-8)
    assert (solution.rank, solution.labelled, solution.unknown) == (3, labelled, 0)
    assert solution.norm == pytest.approx(np.linalg.norm(expected))


@pytest.mark.parametrize("ridge", [0, 500.0])
def test_zero_is_the_truncated_pseudoinverse(sampler, exact, ridge):
    _, left, values, right = exact
    expected = right[:, :4] @ (values / (values**2 + ridge) * (TARGETS[:25] @ left[:25]))[:4]
    solution = sampler.solve(labels(range(25)), rank=4, missing="zero", ridge=ridge)
    np.testing.assert_allclose(weights(solution), expected, atol=1e-8)


def test_the_parts_of_a_solution_agree(store):
    matrix = np.random.default_rng(0).integers(1, 6, (60, 20)).astype(float)
    record_matrix(store, matrix)
    fit(store)
    sampler = Sampler(store)
    sampler.record([{"op": "delete_user", "user": "u0"}])
    given = labels(range(30)) | {"stranger": 1}
    whole = weights(sampler.solve(given))
    solution = sampler.solve(
        given, rank=99, top=3, items=["i4", "unheard of"], predict=["u50", "stranger", "u9"]
    )
    assert (solution.rank, solution.labelled, solution.unknown) == (8, 29, 2)
    assert list(solution.weights) == [f"i{item}" for item in np.argsort(-np.abs(whole))[:3]]
    assert solution.entries == {"i4": whole[4], "unheard of": 0}
    assert solution.predictions == pytest.approx(
        {"u50": matrix[50] @ whole, "stranger": 0, "u9": matrix[9] @ whole}
    )
    assert sampler.solve(given, top=0).weights == {}


def test_draws_follow_the_squared_weights(sampler, exact):
    solution = sampler.solve(labels(range(60)), draws=10_000, seed=0)
    counts = np.bincount([int(item[1:]) for item in solution.draws], minlength=20)
    assert chi_square_p(counts, weights(solution) ** 2) > 1e-3
    assert chi_square_p(counts, np.abs(weights(solution)) ** 1.7) < 1e-6
    assert sampler.solve(labels(range(60)), draws=10_000, seed=0) == solution


def test_spectrum_components_and_low_rank_entries_match_the_svd(sampler, exact):
    matrix, _, values, right = exact
    spectrum = sampler.spectrum()
    np.testing.assert_allclose(spectrum.singular_values, values)
    assert spectrum.frobenius_norm == pytest.approx(np.linalg.norm(matrix))
    component, vector = sampler.component(2, 4), right[:, 2] * np.sign(right[:, 2].sum())
    assert numbers(component) == np.argsort(-np.abs(vector))[:4].tolist()
    np.testing.assert_allclose([item.score for item in component.items], vector[numbers(component)])
    assert component.singular_value == pytest.approx(values[2])
    row = matrix[3] @ right[:, :2] @ right[:, :2].T
    assert sampler.approximate("u3", ["i9", "i0"], rank=2).entries == pytest.approx(
        {"i9": row[9], "i0": row[0]}
    )


def test_questions_with_no_answer_say_why(sampler, exact):
    with pytest.raises(InvalidInputError, match="labels names no user"):
        sampler.solve({"stranger": 1})
    with pytest.raises(InvalidInputError, match="draws cannot be made"):
        sampler.solve({"u0": 0}, draws=1)
    with pytest.raises(InvalidInputError, match="index must be below 5"):
        sampler.component(5)


def test_linear_questions_need_a_description(matrix, sampler):
    calls = {"solve": [{"u0": 1}], "spectrum": [], "component": [0], "approximate": ["u0", ["i0"]]}
    for method, arguments in calls.items():
        with pytest.raises(NotReadyError, match="lensq refit"):
            getattr(sampler, method)(*arguments)


def test_on_movielens_rank_10_is_within_2_percent_of_numpy(data_dir, sqlite_store, sampler):
    with (data_dir / "ml-latest-small" / "ratings.csv").open(newline="") as file:
        rows = np.array(list(csv.reader(file))[1:], float)
    users, items = (np.unique(rows[:, column], return_inverse=True)[1] for column in (0, 1))
    matrix = np.zeros((610, 9724))
    matrix[users, items] = rows[:, 2]
    record_matrix(sqlite_store, matrix)
    refit(sqlite_store, rng=np.random.default_rng(0))
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    for targets in (matrix[:, 0], np.random.default_rng(0).standard_normal(610)):
        expected = right[:10].T @ (targets @ left[:, :10] / values[:10])
        for missing in ("ignore", "zero"):
            solution = sampler.solve(
                {f"u{user}": targets[user] for user in range(610)}, rank=10, missing=missing
            )
            assert np.linalg.norm(weights(solution) - expected) < 0.02 * np.linalg.norm(expected)
