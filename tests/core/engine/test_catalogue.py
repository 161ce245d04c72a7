"""A shop's catalogue: variants, prices, stock, offers that end, and events from several producers."""

import itertools
import re
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from lensq.engine import Sampler
from lensq.errors import InvalidInputError
from tests.support.answering import fit, manual_examples


def ids(answer):
    return [item.item for item in answer.items]


def item(name, **fields):
    return {"op": "item", "item": name, **fields}


def test_the_buyer_of_a_shirt_is_offered_no_other_size(sqlite_store, matrix, sampler):
    sizes = ["shirt-S", "shirt-M", "shirt-L"]
    sampler.record({"user": f"u{user}", "item": size, "value": 5} for user in range(30) for size in sizes)
    fit(sqlite_store)
    sampler.record([{"user": "ada", "item": "shirt-M", "value": 5}])
    assert ids(sampler.recommend("ada", 1))[0] in sizes
    sampler.record(item(size, group="shirt") for size in sizes)
    assert not set(sizes) & set(ids(sampler.recommend("ada", 100)) + ids(sampler.similar("shirt-L", 100)))
    assert len(set(sizes) & set(ids(sampler.recommend("stranger", 100)))) == 1
    sampler.record([item("shirt-S", group="")])
    assert ids(sampler.recommend("ada", 1)) == ["shirt-S"]


def test_each_number_is_set_by_itself_and_counts_on_the_next_request(store):
    sampler, wanted = Sampler(store), {"price": (10, 50), "stock": (1, None)}
    sampler.record([item("a", numbers={"price": 10}), item("b", numbers={"price": 50.5, "stock": 1})])
    assert ids(sampler.recommend("ada", ranges=wanted)) == []
    sampler.record([item("a", numbers={"stock": 3}), item("b", numbers={"price": 50})])
    assert ids(sampler.recommend("ada", ranges=wanted)) == ["a", "b"]
    sampler.record([item("a", numbers={"stock": 0})])
    assert ids(sampler.recommend("ada", ranges=wanted)) == ["b"]


@pytest.mark.parametrize("ends", [(5, 1), 3, "1:2", (1, 2, 3), (float("nan"), 1), ("1", None)])
def test_a_wrong_range_is_refused_by_name(sampler, ends):
    with pytest.raises(InvalidInputError, match="price"):
        sampler.recommend("ada", ranges={"price": ends})


def test_an_offer_ends_with_no_further_event(sampler, monkeypatch):
    now = time.time()
    sampler.record([item("a", tags=["x"], expires=now + 60), item("b", tags=["x"], expires=now + 60)])
    sampler.record([item("b", expires=now + 600)])
    assert ids(sampler.recommend("ada")) == ids(sampler.recommend("ada", tags=["x"])) == ["a", "b"]
    monkeypatch.setattr("lensq.engine.catalogue.now_micros", lambda: int((now + 61) * 1e6))
    assert ids(sampler.recommend("ada")) == ids(sampler.recommend("ada", tags=["x"])) == ["b"]
    sampler.record([item("a", expires=now + 600)])
    assert ids(sampler.recommend("ada")) == ["a", "b"]


def test_an_offer_that_is_extended_outlives_its_first_end(sampler, monkeypatch):
    now = time.time()
    for ends in (60, 600):
        sampler.record([item("a", tags=["x"], expires=now + ends)])
        assert ids(sampler.recommend("ada", tags=["x"])) == ["a"]
    for later, shown in ((61, ["a"]), (601, [])):
        monkeypatch.setattr("lensq.engine.catalogue.now_micros", lambda later=later: int((now + later) * 1e6))
        assert ids(sampler.recommend("ada")) == ids(sampler.recommend("ada", tags=["x"])) == shown


def test_no_feed_brings_back_a_withdrawn_item_and_a_deleted_one_leaves_at_once(sqlite_store, matrix, sampler):
    fit(sqlite_store)
    withdrawn, sold_out, deleted, *rest = ids(sampler.recommend("stranger", 5))
    sampler.record([item(withdrawn, hidden=True), item(sold_out, available=False)])
    sampler.record([{"op": "delete_item", "item": deleted}])
    assert ids(sampler.recommend("stranger", 2)) == rest
    sampler.record([item(withdrawn, available=True), item(sold_out, available=True)])
    assert ids(sampler.recommend("stranger", 3)) == [sold_out, *rest]


@pytest.mark.parametrize("catalogue_first", [True, False])
def test_views_name_the_product_and_purchases_the_size(sqlite_store, sampler, catalogue_first):
    sqlite_store.set_types({"view": 1, "buy": 4}, seen=["buy"])
    sizes = [item(f"p{n}-{size}", group=f"p{n}", tags=["wear"]) for n in range(20) for size in "SM"]
    rng, events, bought = np.random.default_rng(0), [], {}
    for user in range(60):
        viewed = user % 2 * 10 + rng.permutation(10)[:5]
        bought[f"u{user}"] = f"p{viewed[0]}"
        events += [{"user": f"u{user}", "item": f"p{n}", "type": "view"} for n in viewed]
        events.append({"user": f"u{user}", "item": f"p{viewed[0]}-{rng.choice(['S', 'M'])}", "type": "buy"})
    for part in (sizes, events) if catalogue_first else (events, sizes):
        sampler.record(part)
        sampler.recommend("stranger", exclude_tags=["wear"])
    fit(sqlite_store)
    for user, product in bought.items():
        listed = ids(sampler.recommend(user, 40))
        assert set(listed) <= {each["item"] for each in sizes}
        assert sorted(each[:-2] for each in listed) == sorted({f"p{n}" for n in range(20)} - {product})
    assert ids(sampler.recommend("stranger", exclude_tags=["wear"])) == []
    assert not {"p3-S", "p3-M"} & set(ids(sampler.similar("p3", 40)))

    # The name stays out when its sizes are deleted. It is an item once it is described, or names no group.
    sampler.record({"op": "delete_item", "item": f"p1-{size}"} for size in "SM")
    sampler.record([item("p2", title="Shirt"), item("p3-S", group=""), item("p3-M", group="")])
    assert sorted(ids(sampler.recommend("stranger", exclude_tags=["wear"]))) == ["p2", "p3"]
    assert sum(each.startswith("p2") for each in ids(sampler.recommend("stranger", 40))) == 1


def test_what_views_of_a_product_teach_counts_for_its_sizes(sqlite_store, sampler):
    sampler.record(
        item(f"p{n}-{size}", group=f"p{n}", numbers={"size": size}) for n in range(40) for size in (1, 2)
    )
    rng = np.random.default_rng(0)
    sampler.record(
        {"user": u, "item": f"p{u % 4 * 10 + n}"} for u in range(80) for n in rng.permutation(10)[:5]
    )
    sampler.record({"user": u, "item": "p37"} for u in range(80))
    fit(sqlite_store)
    answer = sampler.recommend(3, 4, ranges={"size": (2, 2)})
    assert all(re.fullmatch(r"p3\d-2", each.item) and each.score > 0 for each in answer.items)
    assert ids(sampler.recommend("stranger", 1)) == ["p37-1"]
    assert re.fullmatch(r"p2\d-1", ids(sampler.similar("p20", 1))[0])


def test_the_newest_event_wins_field_by_field_in_any_order(store):
    events = [
        {"timestamp": 1000, "title": "Old", "hidden": False, "numbers": {"price": 5, "stock": 9}},
        {"timestamp": 2000, "title": "New", "tags": ["x"], "numbers": {"stock": 0}},
        {"timestamp": 3000, "hidden": True},
        {"timestamp": 4000, "numbers": {"price": 7}},
    ]
    for number, order in enumerate(itertools.permutations(events)):
        for part in (order[:1], order[1:3], order[3:]):
            store.record(item(f"i{number}", **fields) for fields in part)
    found = {(i.title, i.tags, i.hidden, *sorted(i.numbers.items())) for i in store.catalogue_since(0)}
    assert found == {("New", ("x",), True, ("price", 7), ("stock", 0))}


def test_a_boost_lifts_a_new_item_for_a_stranger(sqlite_store, matrix, sampler):
    fit(sqlite_store)
    sampler.record([item("launch", tags=["launch"])])
    assert ids(sampler.recommend("stranger", 100))[-1] == "launch"
    assert ids(sampler.recommend("stranger", 3, boost={"launch": 1000}))[0] == "launch"


def test_the_trending_list_is_the_same_for_everyone_but_for_what_they_have_seen(
    sqlite_store, matrix, sampler
):
    fit(sqlite_store)
    everyone, seen = ids(sampler.recommend("stranger", 80)), {each.item for each in sampler.ratings("u3")}
    assert ids(sampler.recommend("u3", 80, goal="trending")) == [i for i in everyone if i not in seen]
    assert ids(sampler.recommend("u3", 80)) != [i for i in everyone if i not in seen]


def test_fatigue_lowers_what_was_ignored_and_wears_off(store):
    sampler, now, day = Sampler(store), time.time(), 86_400
    sampler.record({"user": "bo", "item": name} for name in "abcde")

    def shown(user, name, days):
        return {"op": "shown", "user": user, "answer": name, "items": [name], "timestamp": now - days * day}

    sampler.record(
        [shown("ada", "a", 0), shown("ada", "b", 7.5), shown("ada", "c", 15), shown("ada", "d", 1)]
    )
    sampler.record([shown("guest", "e", 0), {"op": "merge_user", "user": "guest", "into": "ada"}])
    sampler.record([{"user": "ada", "item": "d", "unseen": True}])
    plain, tired = (
        {each.item: each.score for each in sampler.recommend("ada", fatigue=factor).items}
        for factor in (1, 0.25)
    )
    factors = {name: tired[name] / plain[name] for name in plain}
    assert factors == pytest.approx({"a": 0.25, "b": 0.5, "c": 1, "d": 1, "e": 0.25}, rel=1e-3)


def test_a_new_item_with_a_vector_is_recommended_and_has_similar_items_at_once(store):
    rng, sampler = np.random.default_rng(0), Sampler(store)
    shelves = np.eye(8)
    store.record(item(f"i{j}", vector=shelves[j % 4] + 0.1 * rng.random(8)) for j in range(40))
    store.record(
        {"user": f"u{user}", "item": f"i{4 * j + user % 4}"} for user in range(60) for j in rng.choice(10, 6)
    )
    fit(store)
    sampler.recommend("u1")
    sampler.record([item("other", vector=shelves[2]), item("fresh", vector=shelves[1])])
    fresh, other = sampler.recommend("u1", allow=["other", "fresh"], explain=100).items
    assert (fresh.item, fresh.reasons[0].term) == ("fresh", "new_vector") and fresh.score > 3 * other.score
    assert "fresh" in ids(sampler.recommend("u1", 6))
    assert fresh.remainder == pytest.approx(0, abs=1e-5)
    assert {int(name[1:]) % 4 for name in ids(sampler.similar("fresh", 8))} == {1}
    sampler.record([item("fresh", vector=[])])
    assert sampler.similar("fresh").strategy == "popular"


@pytest.mark.parametrize(("vector", "cause"), [([1, 2], "length 2"), ([1, float("nan"), 2], "NaN")])
def test_a_wrong_vector_is_refused_by_name(sampler, vector, cause):
    sampler.record([item("a", vector=[1, 2, 3])])
    with pytest.raises(InvalidInputError, match=f"vector.*{cause}"):
        sampler.record([item("b", vector=vector)])


def test_vectors_of_another_length_are_taken_once_all_are_removed(sqlite_store, matrix, sampler):
    names = [f"i{j}" for j in range(80)]
    sampler.record(item(name, vector=[1, j, 2]) for j, name in enumerate(names))
    fit(sqlite_store)
    sampler.recommend("u1")
    sampler.record(item(name, vector=[]) for name in names)
    sampler.record([item("a", vector=[1, 0]), item("b", vector=[0, 1]), item("c", vector=[1, 0.1])])
    assert ids(sampler.similar("a", 1)) == ["c"]


def test_a_new_item_stops_being_new_gradually(sqlite_store, matrix, sampler):
    def chance():
        fit(sqlite_store)
        options = {"mode": "draw", "new_share": 1, "probabilities": True, "allow": ["launch", "unliked"]}
        (first,) = sampler.recommend("stranger", 1, **options).items
        return first.probability if first.item == "launch" else 1 - first.probability

    sampler.record([item("launch"), item("unliked")])
    chances = [chance()]
    for user in range(5):
        sampler.record([{"user": f"u{user}", "item": "launch", "value": 5}])
        chances.append(chance())
    assert chances == sorted(chances, reverse=True) and len(set(chances)) == 6
    assert chances[0] == 0.5 and chances[1] > 0.4 and chances[-1] == 0


def test_the_manuals_example_runs(sqlite_store, matrix, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (example,) = manual_examples("catalogue")
    exec(example, {})
    assert capsys.readouterr().out == "['Linen shirt']\n"


def random_change(rng, size):
    fields = {
        "tags": rng.choice(
            ["red", "green", "sale", "rare"], rng.integers(3), p=[0.4, 0.4, 0.18, 0.02]
        ).tolist(),
        "title": f"Model {rng.integers(10, 30)}",
        "hidden": bool(rng.random() < 0.2),
        "numbers": {rng.choice(["price", "stock"]).item(): rng.choice([None, 0, 1, 5, 20])},
        "group": rng.choice(["", "", "a", "b", "c"]).item(),
        "expires": time.time() + rng.choice([-60, 3600, 3600]).item(),
        "vector": rng.standard_normal(4 * (rng.random() < 0.8)),
    }
    return item(f"i{rng.integers(size)}", **{name: fields[name] for name in rng.choice(list(fields), 2)})


ASKS = [
    {},
    {"tags": ["rare"]},
    {"all_tags": ["red", "sale"], "boost": {"green": 3}},
    {"exclude_tags": ["red"], "ranges": {"price": (1, 5)}},
    {
        "ranges": {"stock": (1, None)},
        "max_per_tag": {"r": 2},
        "mode": "draw",
        "seed": 1,
        "probabilities": True,
    },
]


def test_a_sampler_that_followed_every_change_answers_as_a_new_one_does(sqlite_store, matrix, sampler):
    rng = np.random.default_rng(0)
    fit(sqlite_store)
    for step in range(120):
        sampler.record([random_change(rng, 80 + step) for _ in range(rng.integers(1, 6))])
        ours = [sampler.recommend("u5", 30, **ask) for ask in ASKS]
        if step % 4 == 0:
            anew = Sampler(sqlite_store)
            for answer, ask in zip(ours, ASKS, strict=True):
                expected = anew.recommend("u5", 30, **ask)
                assert [each.score for each in answer.items] == pytest.approx(
                    [e.score for e in expected.items]
                )
                assert set(ids(answer)[:3]) <= set(ids(expected))


def test_requests_go_on_while_a_large_catalogue_changes_and_grows(sqlite_store, matrix, sampler):
    rng, done = np.random.default_rng(0), threading.Event()
    sampler.record(item(f"i{j}", tags=[f"t{j % 50}"], vector=rng.standard_normal(4)) for j in range(4000))
    fit(sqlite_store)

    def ask(options):
        answers = 0
        while not done.is_set():
            found = ids(sampler.recommend(f"u{answers % 60}", 20, **options))
            assert len(set(found)) == len(found) and all(found)
            answers += 1
        return answers

    with ThreadPoolExecutor(len(ASKS)) as pool:
        asking = pool.map(ask, ASKS)
        try:
            for step in range(100):
                sampler.record([random_change(rng, 4000 + 100 * step) for _ in range(20)])
        finally:
            done.set()
        assert min(asking) > 0
