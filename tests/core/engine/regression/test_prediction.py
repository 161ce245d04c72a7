"""What a regression says of itself, `auto`, and audiences."""

import csv
import datetime
import re
from pathlib import Path

import numpy as np
import pytest

from lensq.engine.regression import audiences, predictor
from lensq.engine.regression.ridge import Design, area_under_curve
from lensq.errors import InvalidInputError, NotFoundError, NotReadyError
from lensq.fitting import refit
from tests.support.answering import fit, record_matrix


@pytest.fixture
def tribes(sqlite_store):
    """User u belongs to tribe u % 3, and mostly rates the items of the same remainder."""
    rng = np.random.default_rng(0)
    own = np.arange(150)[:, None] % 3 == np.arange(45) % 3
    matrix = (rng.random(own.shape) < np.where(own, 0.6, 0.05)) * rng.integers(1, 6, own.shape)
    record_matrix(sqlite_store, matrix.astype(float))
    fit(sqlite_store)
    return matrix


def named(values):
    return {f"u{user}": float(value) for user, value in enumerate(values)}


def r2(truth, predictions):
    truth = np.asarray(truth)
    return 1 - np.mean((truth - list(predictions)) ** 2) / truth.var()


@pytest.mark.parametrize("labelled", [5, 20])
@pytest.mark.parametrize("options", [{}, {"ridge": 30.0}, {"missing": "zero"}])
def test_r2_is_that_of_really_leaving_each_label_out(sampler, tribes, labelled, options):
    labels = named(np.random.default_rng(1).normal(3, 1, labelled))
    left_out = [
        sampler.solve({u: b for u, b in labels.items() if u != user}, predict=[user], **options).predictions[
            user
        ]
        for user in labels
    ]
    solution = sampler.solve(labels, **options)
    assert solution.r2 == pytest.approx(r2(list(labels.values()), left_out), rel=1e-6)
    assert (solution.auc, solution.intercept, solution.scaling) == (None, 0, "none")


@pytest.mark.parametrize("count", [4, 30])
def test_leaving_out_refits_the_intercept_and_does_not_shrink_it(count):
    rng = np.random.default_rng(0)
    x, b = rng.normal(2, 1, (count, 6)), rng.normal(2000, 1, count)

    def plain(rows):
        centred = x[rows, :5] - x[rows, :5].mean(axis=0)
        z = np.linalg.solve(centred.T @ centred + 3 * np.eye(5), centred.T @ b[rows])
        return (x[:, :5] - x[rows, :5].mean(axis=0)) @ z + b[rows].mean()

    design = Design(6, intercept=True)
    for rows in np.array_split(np.arange(count), 3):
        design.add(x[rows], b[rows], (x[rows] ** 2).sum(), np.ones(len(rows), bool))
    (found,) = design.fit(5, np.array([3.0]))
    np.testing.assert_allclose(x[:, :5] @ found.coefficients + found.intercept, plain(slice(None)), atol=1e-8)
    left_out = [plain(np.arange(count) != i)[i] for i in range(count)]
    np.testing.assert_allclose(found.held_out, left_out, atol=1e-8, rtol=0)


def test_auto_predicts_the_year_of_a_first_rating(data_dir, sqlite_store, sampler):
    with (data_dir / "ml-latest-small" / "ratings.csv").open(newline="") as file:
        rows = np.array(list(csv.reader(file))[1:], float)
    users, items = (np.unique(rows[:, column], return_inverse=True)[1] for column in (0, 1))
    matrix = np.zeros((610, 9724))
    matrix[users, items] = rows[:, 2]
    record_matrix(sqlite_store, matrix)
    refit(sqlite_store, rng=np.random.default_rng(0))
    firsts = (rows[users == user, 3].min() for user in range(610))
    labels = named(datetime.datetime.fromtimestamp(first, datetime.UTC).year for first in firsts)
    held = {user: labels.pop(user) for user in list(labels)[4::5]}
    solution = sampler.solve(labels, auto=True, predict=list(held))
    truth = r2(list(held.values()), solution.predictions.values())
    assert truth >= 0.75
    assert solution.r2 == pytest.approx(truth, abs=0.1)
    assert sampler.solve(labels).r2 < 0


def test_what_auto_says_that_it_chose_gives_its_predictions(sampler, tribes):
    labels = named(40 + 10 * (np.arange(100) % 3))
    solution = sampler.solve(labels, auto=True, rank=4, predict=["u140", "stranger"])
    assert (solution.scaling, solution.auc) == ("unit", None)
    assert solution.rank <= 4
    assert solution.r2 > 0.8
    row = tribes[140] / np.linalg.norm(tribes[140])
    expected = solution.intercept + row @ [solution.weights[f"i{item}"] for item in range(45)]
    assert solution.predictions == pytest.approx({"u140": expected, "stranger": solution.intercept})


def test_auto_finds_nothing_in_noise_and_says_so(sampler, tribes):
    coins = np.random.default_rng(2).integers(2, size=(30, 60))
    solutions = [sampler.solve(named(labels), auto=True) for labels in coins]
    assert np.mean([solution.r2 for solution in solutions]) < -0.03
    assert np.mean([solution.auc for solution in solutions]) == pytest.approx(0.5, abs=0.08)
    assert sampler.solve(named(np.arange(150) % 3 == 0), auto=True).auc > 0.99


def test_auc_counts_a_tie_as_a_half():
    assert area_under_curve(np.array([0, 0, 1, 1]), np.array([1.0, 2, 2, 3])) == 3.5 / 4


def test_many_labels_are_all_fitted_and_some_validated(sampler, tribes, monkeypatch):
    labels = named(np.arange(150) % 3 == 0)
    whole = sampler.solve(labels)
    monkeypatch.setattr(predictor, "_MOST_TO_VALIDATE", 60)
    monkeypatch.setattr(predictor, "_USERS_AT_ONCE", 7)
    sampled = sampler.solve(labels)
    assert sampled.weights == pytest.approx(whole.weights)
    assert 0 < abs(sampled.r2 - whole.r2) < 0.1


@pytest.mark.parametrize("labels", [{"u1": 7}, {"u1": 7, "u2": 7, "u3": 7, "stranger": 1}])
def test_labels_that_are_all_the_same_have_no_r2_and_nothing_to_choose(sampler, tribes, labels):
    assert sampler.solve(labels).r2 is None
    with pytest.raises(InvalidInputError, match="gives 7 to every user who has a rating"):
        sampler.solve(labels, auto=True)


def test_two_labels_are_enough_for_auto(sampler, tribes):
    solution = sampler.solve({"u0": 1, "u1": 0}, auto=True, predict=["u3", "u4"])
    assert solution.predictions["u3"] > 0.5 > solution.predictions["u4"]
    assert solution.r2 is solution.auc is None


def test_an_audience_is_the_best_unlabelled_predictions(sampler, sqlite_store, tribes, monkeypatch):
    monkeypatch.setattr(audiences, "_USERS_AT_ONCE", 16)
    sqlite_store.record([{"op": "delete_user", "user": "u99"}])
    labels = named(np.arange(60) % 3 == 0)
    pages = list(sampler.regressions.predictions(labels, auto=True))
    everyone = {user: value for page in pages for user, value in page.items()}
    assert (len(everyone), max(map(len, pages))) == (149, 16)
    assert everyone == sampler.solve(labels, auto=True, predict=list(everyone)).predictions
    audience = sampler.audience(labels, 20)
    best = sorted(everyone.keys() - labels.keys(), key=everyone.get, reverse=True)[:20]
    assert list(audience.users.items()) == [(user, everyone[user]) for user in best]
    assert audience.auc > 0.95
    assert len(list(sampler.regressions.audience(labels, 20))) >= len(pages), "a step for each page"
    assert len(sampler.audience(labels, 1000).users) == 89


@pytest.mark.parametrize("members", [1, 12])
def test_a_list_of_customers_finds_more_of_their_kind(sampler, tribes, members):
    labels = {f"u{3 * user + 1}": 1 for user in range(members)}
    users = sampler.audience(labels, 10).users
    assert [int(user[1:]) % 3 for user in users] == [1] * 10
    assert not users.keys() & labels.keys()


def test_an_items_audience_is_those_who_are_recommended_it_most_strongly(sampler, tribes):
    answers = sampler.recommend_many([f"u{user}" for user in range(150)], allow=["i4"])
    scores = {answer.user: answer.items[0].score for answer in answers if answer.items}
    users = sampler.audience(item="i4", count=8).users
    assert list(users) == sorted(scores, key=scores.get, reverse=True)[:8]
    assert users == pytest.approx({user: scores[user] for user in users}, rel=1e-4)


@pytest.mark.parametrize(
    ("arguments", "kind", "message"),
    [
        ({}, InvalidInputError, "labels or item"),
        ({"labels": {"u1": 1}, "item": "i1"}, InvalidInputError, "labels or item"),
        ({"labels": {}}, InvalidInputError, "names no user"),
        ({"labels": {"stranger": 1}}, InvalidInputError, "names no user"),
        ({"labels": {"u1": 0}}, InvalidInputError, "marks nobody"),
        ({"labels": named([1] * 150)}, InvalidInputError, "names every user"),
        ({"item": "unheard of"}, NotFoundError, "not in the store"),
        ({"item": "new"}, NotReadyError, "newer than the description"),
    ],
)
def test_an_audience_that_cannot_be_found_says_why(sampler, tribes, arguments, kind, message):
    sampler.record([{"user": "u1", "item": "new"}])
    with pytest.raises(kind, match=message):
        sampler.audience(**arguments)


@pytest.mark.parametrize("options", [{"ridge": 1}, {"missing": "zero"}])
def test_auto_refuses_what_it_would_ignore(sampler, tribes, options):
    with pytest.raises(InvalidInputError, match="drop ridge and missing"):
        sampler.solve({"u1": 1}, auto=True, **options)


def test_a_new_item_finds_an_audience_by_its_tags(sampler, sqlite_store, tribes):
    sampler.record({"op": "item", "item": f"i{j}", "tags": [f"kind {j % 3}"]} for j in range(45))
    fit(sqlite_store)
    sampler.record([{"op": "item", "item": "new", "tags": ["kind 2"]}, {"user": "u2", "item": "new"}])
    users = sampler.audience(item="new").users
    assert [int(user[1:]) % 3 for user in users] == [2] * 10
    assert "u2" not in users


def test_an_items_audience_does_not_link_the_catalogue_again(sampler, tribes, monkeypatch):
    sampler.record({"op": "item", "item": f"i{j}", "tags": [f"kind {j % 3}"]} for j in range(45))
    sampler.recommend("u1")
    monkeypatch.setattr("lensq.ranking.content.TagLinks", lambda *_: pytest.fail("linked anew"))
    assert len(sampler.audience(item="i4").users) == 10


def test_the_pages_examples_run(sampler, tribes, capsys):
    page = Path(__file__).parents[4] / "docs/tasks/regression.md"
    names = {"sampler": sampler}
    for example in re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL):
        exec(example, names)
    assert len(names["solution"].weights) == 5
    assert [line.count("'u") for line in capsys.readouterr().out.splitlines()] == [1, 3, 3, 3]
