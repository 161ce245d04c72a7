"""Every chi-square test here is seeded, must give p > 0.001, and must reject a nearby wrong distribution."""

import numpy as np
import pytest

from lensq.errors import NotReadyError
from lensq.fitting import FitSettings, refit
from tests.support.answering import TAGS, fit, manual_examples, numbers, plain_scores, record_matrix
from tests.support.statistics import chi_square_p


def assert_pairs_follow(sampler, user, weights, **options):
    """The first two draws, against two steps of drawing by `weights` without replacement."""
    counts = np.zeros((len(weights),) * 2)
    for seed in range(5000, 10_000):
        counts[tuple(numbers(sampler.recommend(user, 2, mode="draw", seed=seed, **options)))] += 1

    def p_values(weights):
        pairs = np.outer(weights / (weights.sum() - weights), weights) * (1 - np.eye(len(weights)))
        return [chi_square_p(counts.ravel(), pairs.ravel())] + [
            chi_square_p(counts.sum(axis), pairs.sum(axis)) for axis in (0, 1)
        ]

    assert min(p_values(weights)) > 1e-3
    assert min(p_values(weights**0.75)) < 1e-6


@pytest.mark.parametrize(
    ("ranking", "options"),
    [
        ({}, {}),
        ({"neighbour_weight": 0.5, "neighbours": 3}, {}),
        ({}, {"tags": ["red"]}),
        ({}, {"allow": [f"i{item}" for item in range(0, 80, 3)]}),
    ],
    ids=["plain", "neighbours", "tags", "allow"],
)
def test_draws_follow_the_squares_of_eligible_positive_scores(
    sqlite_store, matrix, sampler, ranking, options
):
    scores = plain_scores(fit(sqlite_store, **ranking), matrix[2], sqlite_store)
    eligible = (matrix[2] == 0) & (np.arange(80) % 3 == 0 if options else True)
    assert_pairs_follow(sampler, "u2", eligible * scores.clip(0) ** 2, **options)


def test_a_new_user_draws_by_popularity(matrix, sampler):
    assert_pairs_follow(sampler, "stranger", (matrix > 0).sum(axis=0) ** 2.0)


def test_a_seed_fixes_the_draws(sqlite_store, matrix, sampler):
    fit(sqlite_store)

    def draw(user="u2", **options):
        return tuple(numbers(sampler.recommend(user, mode="draw", **options)))

    assert draw(seed=2**64 - 1) == draw(seed=2**64 - 1) == draw(seed=2**64 - 1, probabilities=True, explain=1)
    assert len({draw(seed=1), draw(seed=2), draw(), draw()}) == 4
    assert draw("one stranger", seed=1) != draw("another", seed=1)


@pytest.mark.parametrize("rule", ["none", "max_per_tag", "groups"])
def test_the_manuals_inverse_propensity_estimate_is_unbiased(sqlite_store, matrix, sampler, rule):
    scores = plain_scores(fit(sqlite_store), matrix[2], sqlite_store)
    manual = {}
    exec(next(example for example in manual_examples() if example.startswith("def estimate")), manual)
    ranked = [item.item for item in sampler.recommend("u2", 80).items]
    # The policy to judge shows one top item, and some that the logging policy shows only now and then.
    target = {ranked[place] for place in (0, 3, 6, 10, 15)}
    assert all(scores[int(item[1:])] > 0 for item in target)
    rng = np.random.default_rng(0)
    appeal = dict(zip(ranked, rng.uniform(0.3, 0.9, len(ranked)), strict=True))
    options = {"draws": 4, "probabilities": True}
    if rule == "max_per_tag":
        options |= {"draws": 6, "max_per_tag": dict.fromkeys(TAGS, 1)}
    if rule == "groups":
        sampler.record(
            {"op": "item", "item": item, "group": f"g{at % 4}"} for at, item in enumerate(ranked[2:])
        )

    estimates = []
    for seed in range(2500):
        slate = sampler.recommend("u2", 6, seed=seed, **options).items
        # The expected reward, so that only the draws add noise.
        estimates.append([manual["estimate"](slate, appeal, target, every) for every in (False, True)])
    truth, errors = sum(appeal[item] for item in target), np.std(estimates, axis=0) / np.sqrt(len(estimates))
    first_draw, every_draw = abs(np.mean(estimates, axis=0) - truth) / errors
    assert max(errors) < 0.05 * truth and first_draw < 3
    # Averaging every draw is right only where a draw rules out no other item.
    assert every_draw < 3 if rule == "none" else every_draw > 6


def test_algorithm3_draws_from_the_papers_low_rank_row(sqlite_store, sampler):
    matrix = np.outer(1 + np.arange(12) % 3, [4.0, 3, 2, 1, 1, 3])
    matrix[0, 1:] = 0
    record_matrix(sqlite_store, matrix)
    description = refit(sqlite_store, FitSettings(method="modfkv", linear_rank=1), np.random.default_rng(0))
    answers = [
        sampler.recommend("u0", 1, mode="algorithm3", seed=seed, exclude=["i5"]) for seed in range(300)
    ]
    assert {(answer.strategy, answer.items[0].drawn) for answer in answers} == {("algorithm3", True)}
    scores = plain_scores(description, matrix[0]) * [0, 1, 1, 1, 1, 0]
    counts = np.bincount([numbers(answer)[0] for answer in answers], minlength=6)
    assert chi_square_p(counts, scores**2) > 1e-3
    assert chi_square_p(counts, scores) < 1e-4
    assert answers[0].items[0].score == pytest.approx(scores[numbers(answers[0])[0]], rel=0.05)


def test_algorithm3_fills_the_slots_that_it_cannot_draw(sqlite_store, sampler):
    record_matrix(sqlite_store, np.diag([100.0, 1, 1, 1]))
    refit(sqlite_store, FitSettings(method="modfkv", linear_rank=1), np.random.default_rng(0))
    for user in range(4):
        answer = sampler.recommend(f"u{user}", mode="algorithm3", seed=0)
        assert sorted(numbers(answer)) == [item for item in range(4) if item != user]


def test_algorithm3_needs_a_modfkv_description(sqlite_store, matrix, sampler):
    assert sampler.recommend("u0", mode="algorithm3").strategy == "popular"
    fit(sqlite_store)
    with pytest.raises(NotReadyError, match="--method modfkv"):
        sampler.recommend("u0", mode="algorithm3")
