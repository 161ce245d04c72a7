from functools import partial

import msgspec
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lensq import limits
from lensq.engine import Sampler
from lensq.store import Store
from tests.support.answering import TAGS, fit, manual_examples, numbers, open_shop, plain_scores

HIDDEN = {3, 11, 40, 81}
ITEMS = 83


@pytest.fixture(
    scope="module", params=[{"likes": "auto"}, {"neighbour_weight": 1.0, "neighbours": 5}, {"likes": "raw"}]
)
def grown_shop(request, tmp_path_factory):
    """The shop after a refit, with three newer items and four hidden ones."""
    with Store(tmp_path_factory.mktemp("shop") / "lensq.db") as store:
        matrix = np.pad(open_shop(store), ((0, 0), (0, 3)))
        description = fit(store, **request.param)
        store.record({"op": "item", "item": f"i{j}", "tags": [TAGS[j % 3]]} for j in (80, 81, 82))
        store.record({"op": "item", "item": f"i{j}", "hidden": True} for j in HIDDEN)
        store.record([{"user": "u0", "item": "i82", "value": 4, "timestamp": 1_600_000_000}])
        matrix[0, 82] = 4
        times = 1 * (np.arange(ITEMS) == 82)
        yield (
            Sampler(store),
            description,
            matrix,
            partial(plain_scores, description, store=store, times=times),
        )


item_lists = st.lists(st.integers(0, ITEMS + 5).map("i{}".format), max_size=60)
tag_lists = st.lists(st.sampled_from([*TAGS, "rare", "unheard of"]), max_size=2)
filters = st.fixed_dictionaries(
    {},
    optional={
        "exclude": item_lists,
        "allow": item_lists,
        "tags": tag_lists,
        "all_tags": tag_lists,
        "exclude_tags": tag_lists,
    },
)


def passing(filters, seen=()):
    def passes(item):
        tags = {TAGS[item % 3], *["rare"] * (item == 7)}
        return (
            f"i{item}" not in filters.get("exclude", ())
            and f"i{item}" in filters.get("allow", [f"i{item}"])
            and tags & set(filters.get("tags") or tags)
            and tags >= set(filters.get("all_tags", ()))
            and not tags & set(filters.get("exclude_tags", ()))
        )

    return [item for item in range(ITEMS) if passes(item) and item not in HIDDEN and item not in seen]


def assert_is_the_top(answer, scores, eligible, count, tolerance=1e-9):
    found = numbers(answer)
    assert len(set(found)) == len(found) and set(found) <= set(eligible)
    np.testing.assert_allclose(scores[found], np.sort(scores[eligible])[::-1][:count], atol=tolerance)
    np.testing.assert_allclose([item.score for item in answer.items], scores[found], atol=tolerance)


@given(st.integers(0, 59), st.integers(1, 90), filters, st.booleans(), st.sampled_from(["next", "taste"]))
@settings(max_examples=150)
def test_top_equals_a_brute_force_scan(grown_shop, user, count, filters, include_seen, goal):
    sampler, description, matrix, scores_of = grown_shop
    answer = sampler.recommend(f"u{user}", count, include_seen=include_seen, goal=goal, **filters)
    eligible = passing(filters, () if include_seen else np.flatnonzero(matrix[user]))
    assert (answer.user, answer.strategy, answer.description) == (f"u{user}", "top", description.version)
    assert_is_the_top(answer, scores_of(matrix[user], goal=goal), eligible, count)


@given(st.integers(0, 59), st.integers(1, 90), st.integers(1, 90), filters)
@settings(max_examples=100)
def test_a_slate_is_top_items_then_draws_then_the_best_of_the_rest(grown_shop, user, count, draws, filters):
    sampler, _, matrix, scores_of = grown_shop
    draws = min(draws, count)
    answer = sampler.recommend(f"u{user}", count, draws=draws, seed=0, probabilities=True, **filters)
    scores, left = scores_of(matrix[user]), passing(filters, np.flatnonzero(matrix[user]))
    assert answer.strategy == ("draw" if draws == count else "mixed")
    assert len(answer.items) == min(count, len(left))
    for slot, (number, item) in enumerate(zip(numbers(answer), answer.items, strict=True)):
        mass = (scores[left].clip(0) ** 2).sum()
        assert item.drawn == (slot >= count - draws and mass > 0)
        assert item.score == pytest.approx(scores[number] if item.drawn else scores[left].max())
        assert item.probability == (pytest.approx(scores[number] ** 2 / mass) if item.drawn else None)
        left.remove(number)


@given(st.integers(1, 90), filters)
@settings(max_examples=30)
def test_a_new_user_gets_the_most_popular_eligible_items(grown_shop, count, filters):
    sampler, description, matrix, _ = grown_shop
    answer = sampler.recommend("stranger", count, **filters)
    likes = (description.ranking.likes(matrix[:, :80]).reshape(-1, 80) > 0).sum(axis=0)
    assert answer.strategy == "popular"
    assert_is_the_top(answer, np.pad(likes, (0, 3)), passing(filters), count, 1e-4)


@given(st.integers(0, 59), st.integers(1, 90), filters)
@settings(max_examples=30)
def test_similar_items_are_the_nearest_by_cosine_as_far_as_the_evidence_goes(
    grown_shop, item, count, filters
):
    sampler, description, *_ = grown_shop
    factors, likes = description.ranking.factors.astype(float), description.ranking.popularity
    # An item that only one user likes has no factors to trust.
    trust = likes / (likes + 4) * (likes > 1)
    unit = trust[:, None] * factors / np.linalg.norm(factors, axis=1, keepdims=True).clip(1e-6)
    catalogue, model, _ = sampler._reloader.current()
    scores, related = np.pad(unit @ unit[item], (0, 3)), model.related(item, catalogue.content)
    scores[related.near] += (1 - trust[item]) * related.bonus
    answer = sampler.similar(f"i{item}", count, **filters)
    assert answer.strategy == "similar"
    assert_is_the_top(answer, scores, passing(filters, [item]), count, 1e-6)


@pytest.mark.parametrize("options", [{}, {"mode": "draw", "seed": 1}])
def test_reasons_are_the_largest_contributions_and_sum_to_the_score(grown_shop, options):
    # For the overall taste a rating's share does not depend on the others, and so is its score alone.
    sampler, _, matrix, scores_of = grown_shop
    row = matrix[0] * (matrix[0] > 2)
    alone = {f"i{j}": scores_of(row * (np.arange(ITEMS) == j), goal="taste") for j in np.flatnonzero(row)}
    history = {item: row[int(item[1:])] for item in alone}
    shares = {item: scores for item, scores in alone.items() if int(item[1:]) not in HIDDEN}
    answer = sampler.recommend(history=history, count=90, explain=2, goal="taste", **options)
    for number, item in zip(numbers(answer), answer.items, strict=True):
        expected = sorted((each[number] for each in shares.values() if each[number]), reverse=True)
        assert [reason.contribution for reason in item.reasons] == pytest.approx(expected[:2])
        for reason in item.reasons:
            assert reason.contribution == pytest.approx(shares[reason.item][number])
            assert reason.title == f"Item {reason.item[1:]}" * (reason.item != "i82")
        assert sum(reason.contribution for reason in item.reasons) + item.remainder == pytest.approx(
            item.score
        )


def test_enough_reasons_leave_no_remainder(sqlite_store, matrix, sampler):
    fit(sqlite_store, neighbour_weight=1.0)
    assert all(abs(item.remainder) < 1e-9 for item in sampler.recommend("u4", explain=100).items)


def test_a_history_is_answered_like_a_user_with_those_ratings(grown_shop):
    sampler, _, matrix, _ = grown_shop
    history = {f"i{item}": matrix[5, item] for item in np.flatnonzero(matrix[5])} | {"never met": 5}
    anonymous, stored = sampler.recommend(history=history), sampler.recommend("u5")
    assert (anonymous.user, anonymous.strategy, numbers(anonymous)) == (None, "top", numbers(stored))
    assert sampler.recommend(history={}).strategy == "popular"


def test_many_users_get_what_each_would_get_alone(grown_shop):
    sampler, *_ = grown_shop
    users, options = ["u3", "stranger", "u1", "u3"], {"draws": 2, "seed": 9, "tags": ["red", "blue"]}
    assert sampler.recommend_many(users, 5, **options) == [sampler.recommend(u, 5, **options) for u in users]
    assert sampler.recommend_many([]) == []


def test_before_a_refit_popular_items_come_from_live_counts(store):
    sampler = Sampler(store)
    assert msgspec.structs.astuple(sampler.recommend("ann"))[:4] == ("ann", [], "popular", None)
    sampler.record([{"user": "bob", "item": "tea"}, {"user": "bob", "item": "jam", "value": 0}])
    assert [(item.item, item.score) for item in sampler.recommend("ann").items] == [("tea", 1), ("jam", 0)]
    sampler.record([{"user": user, "item": "jam"} for user in ("cat", "dan")])
    assert [(item.item, item.score) for item in sampler.recommend("ann").items] == [("jam", 2), ("tea", 1)]
    assert [item.item for item in sampler.recommend("cat").items] == ["tea"]


def test_below_the_threshold_a_rating_is_seen_but_attracts_nothing(sqlite_store, matrix, sampler):
    fit(sqlite_store, likes="threshold", threshold=3.0)
    assert sampler.recommend(history={"i1": 1}).strategy == "popular"
    alone = sampler.recommend(history={"i1": 5}, count=11).items
    assert sampler.recommend(history={"i1": 5, alone[0].item: 1}).items == alone[1:]


def test_titles_and_tags_change_on_the_next_request(sqlite_store, matrix, sampler):
    fit(sqlite_store)

    def rare():
        return {item.item: item.title for item in sampler.recommend("stranger", tags=["rare"]).items}

    assert rare() == {"i7": "Item 7"}
    sampler.record([{"op": "item", "item": "i8", "title": "Eight", "tags": ["rare"]}])
    assert rare() == {"i7": "Item 7", "i8": "Eight"}
    sampler.record({"op": "item", "item": item, "tags": []} for item in ("i7", "i8"))
    assert rare() == {}


def test_ratings_come_newest_first(store):
    sampler = Sampler(store)
    sampler.record(
        {"user": "ann", "item": f"i{day}", "value": day, "timestamp": f"2020-01-0{day}"} for day in (2, 3, 1)
    )
    sampler.record([{"op": "item", "item": "i3", "title": "Three"}])
    assert [msgspec.structs.astuple(rating) for rating in sampler.ratings("ann", 2)] == [
        ("i3", 3.0, "2020-01-03T00:00:00Z", "Three", True),
        ("i2", 2.0, "2020-01-02T00:00:00Z", "", True),
    ]
    assert sampler.ratings("bob") == []
    assert sampler.status().ratings == 3


def test_users_are_listed_across_pages_and_gaps(matrix, sampler, monkeypatch):
    monkeypatch.setattr(limits, "USERS_PER_CALL", 7)
    sampler.record({"op": "delete_user", "user": f"u{user}"} for user in range(10, 30))
    assert list(sampler.users()) == [f"u{user}" for user in (*range(10), *range(30, 60))]


def test_the_manuals_examples_run(sqlite_store, matrix, tmp_path, monkeypatch, capsys):
    fit(sqlite_store)
    monkeypatch.chdir(tmp_path)
    names = {}
    for example in manual_examples():
        exec(example, names)
    assert len(names["answer"].items) == 5
    assert "because of ['Item " in capsys.readouterr().out
