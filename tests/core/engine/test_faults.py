"""Inputs that other recommenders have got wrong."""

import numpy as np
import pytest

from lensq.engine import Sampler
from lensq.errors import NotReadyError
from lensq.fitting import FitSettings, refit
from tests.support.answering import fit, numbers, open_shop, record_matrix

MODES = [{}, {"mode": "draw", "probabilities": True}, {"draws": 2, "explain": 2}]


def ids(answer):
    return [item.item for item in answer.items]


@pytest.mark.parametrize("options", MODES)
@pytest.mark.parametrize("unseen", [0, 1, 4])
def test_a_user_who_has_seen_nearly_everything_gets_no_padding(
    sqlite_store, matrix, sampler, options, unseen
):
    sampler.record({"user": "fan", "item": f"i{item}"} for item in range(unseen, 80))
    assert sorted(numbers(sampler.recommend("fan", **options))) == list(range(unseen))
    fit(sqlite_store)
    assert sorted(numbers(sampler.recommend("fan", **options))) == list(range(unseen))


@pytest.mark.parametrize("method", ["refined", "modfkv"])
@pytest.mark.parametrize(
    "ratings",
    [np.eye(10), np.ones((10, 10)), np.ones((1, 1)), -np.eye(3), 1e9 * np.eye(3), 1e-100 * np.eye(3)],
    ids=["identity", "rank one", "one rating", "only dislikes", "huge", "tiny"],
)
def test_a_degenerate_matrix_gives_whole_and_finite_answers(sqlite_store, sampler, ratings, method):
    record_matrix(sqlite_store, ratings)
    refit(sqlite_store, FitSettings(method=method), np.random.default_rng(0))
    size = len(ratings)
    for options in MODES:
        items = sampler.recommend("u0", 20, include_seen=True, **options).items
        assert len({item.item for item in items}) == size
        assert np.isfinite([[item.score, item.probability or 0] for item in items]).all()
    assert len(sampler.similar("i0").items) == size - 1
    solution = sampler.solve({"u0": 1.0}, rank=50)
    assert solution.rank <= np.linalg.matrix_rank(ratings)
    assert np.isfinite(list(solution.weights.values())).all()


def test_a_failed_fit_leaves_the_last_description_serving(sqlite_store, matrix, sampler):
    version = fit(sqlite_store).version
    sampler.record({"op": "delete_user", "user": f"u{user}"} for user in range(60))
    sampler.record([{"user": "u0", "item": "i0", "value": 0}])
    with pytest.raises(NotReadyError):
        fit(sqlite_store)
    answer = sampler.recommend(history={"i1": 1})
    assert (answer.strategy, answer.description, len(answer.items)) == ("top", version, 10)
    assert sampler.recommend("u0").strategy == "popular"


@pytest.mark.parametrize("growth", [0, 1, 500])
def test_ids_that_the_description_has_not_met(sqlite_store, matrix, sampler, growth):
    fit(sqlite_store, neighbour_weight=1.0)
    before = sampler.recommend("u1", goal="taste").items
    new = [f"i{80 + number}" for number in range(growth)]
    sampler.record({"user": user, "item": item} for item in new for user in ("u1", "newcomer"))
    assert ids(sampler.recommend("u1", goal="taste")) == [item.item for item in before]
    for options in MODES:
        assert sampler.recommend("newcomer", **options).strategy == "popular"
        everything = sampler.recommend("u2", 1000, include_seen=True, **options)
        assert sorted(numbers(everything)) == list(range(80 + growth))
    assert ids(sampler.recommend("u2", 1000, allow=new)) == new
    assert sampler.similar("i80").strategy == "popular" and "i80" not in ids(sampler.similar("i80", 1000))
    assert sampler.solve({"u1": 1, "newcomer": 1}, items=["i80"], predict=["newcomer"]).entries == {"i80": 0}
    assert sampler.approximate("newcomer", ["i0", "i80"]).entries == {"i0": 0, "i80": 0}


@pytest.mark.parametrize("background", [False, True])
def test_a_hidden_item_is_gone_from_every_path_on_the_next_request(store, background):
    open_shop(store)
    refit(store, FitSettings(method="modfkv", linear_rank=3), np.random.default_rng(0))
    history = {"i1": 5, "i2": 4}

    with Sampler(store, background=background) as sampler:

        def paths():
            explained = sampler.recommend(history={"i6": 5, "i1": 1}, count=80, explain=5).items
            return [
                *(ids(sampler.recommend(history=history, count=80, **options)) for options in MODES),
                ids(sampler.recommend(history=history, count=80, mode="algorithm3")),
                ids(sampler.recommend(history=history, allow=["i6"])),
                ids(sampler.recommend(history=history, count=80, tags=["red"])),
                ids(sampler.recommend_many(["u6"], 80, include_seen=True)[0]),
                ids(sampler.recommend("stranger", 80)),
                ids(sampler.similar("i1", 80)),
                ids(sampler.component(0, 80)),
                list(sampler.solve({"u1": 1}).weights),
                [reason.item for item in explained for reason in item.reasons],
            ]

        assert all("i6" in path for path in paths())
        store.record([{"op": "item", "item": "i6", "hidden": True}])
        assert not any("i6" in path for path in paths())
        store.record([{"op": "item", "item": "i6", "hidden": False}])
        assert "i6" in ids(sampler.recommend("stranger", 80))


def test_a_hidden_item_is_gone_before_any_refit(matrix, sampler):
    best = sampler.recommend("stranger").items[0].item
    sampler.record([{"op": "item", "item": best, "hidden": True}])
    assert best not in ids(sampler.recommend("stranger", 80))


@pytest.mark.parametrize("user", ["u3", "stranger"])
def test_pages_through_an_exclude_list_never_repeat(sqlite_store, matrix, sampler, user):
    fit(sqlite_store)
    shown = []
    while page := ids(sampler.recommend(user, 7, exclude=shown)):
        shown += page
    assert shown == ids(sampler.recommend(user, 80))


def test_a_read_sees_the_write_just_before_it(store):
    open_shop(store)
    fit(store)
    with Sampler(store, background=True) as sampler:
        answer = sampler.recommend("newcomer")
        assert answer.strategy == "popular"
        for _ in range(20):
            best = answer.items[0].item
            sampler.record([{"user": "newcomer", "item": best}])
            answer = sampler.recommend("newcomer")
            assert answer.strategy == "top" and best not in ids(answer)
        sampler.record([{"op": "delete_user", "user": "newcomer"}])
        assert sampler.recommend("newcomer").strategy == "popular"
