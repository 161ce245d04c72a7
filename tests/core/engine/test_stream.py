"""What a stream adds to an answer: order, trends, seen marks, new items, and no noise."""

import numpy as np
import pytest

from lensq import Sampler, Store, refit
from lensq.fitting import FitSettings
from lensq.ranking import RankingSettings

START = 1_600_000_000


def ids(answer):
    return [item.item for item in answer.items]


def fitted(store, events, **ranking):
    for start in range(0, len(events), 50_000):
        store.record(events[start : start + 50_000])
    refit(store, FitSettings(linear_rank=2, ranking=RankingSettings(**ranking)), np.random.default_rng(0))
    return Sampler(store)


@pytest.fixture(scope="module")
def serials(tmp_path_factory):
    """Viewers watch episodes of one show in order, and then of another. At the end many watch "hit"."""
    rng, events = np.random.default_rng(0), []
    for user in range(600):
        items = [
            f"{show}{first + n}"
            for show, first in zip(rng.permutation(list("abcd"))[:2], rng.integers(16, size=2), strict=True)
            for n in range(5)
        ]
        items += ["hit"] * (user > 560) + ["classic"] * (user < 300)
        events += [{"user": f"u{user}", "item": item} for item in items]
    with Store(tmp_path_factory.mktemp("serials") / "lensq.db") as store:
        yield fitted(store, [event | {"timestamp": START + at} for at, event in enumerate(events)], rank=8)


def test_the_order_of_a_history_decides_what_comes_next(serials):
    history = ["a5", "a6", "b5", "b6"]
    assert ids(serials.recommend(history=history, count=1)) == ["b7"]
    assert ids(serials.recommend(history=history[2:] + history[:2], count=1)) == ["a7"]
    timed = [{"item": item, "timestamp": START + at} for at, item in enumerate(history)]
    serials.record({"user": "ann"} | entry for entry in timed)
    for answer in (serials.recommend(history=timed[::-1]), serials.recommend("ann")):
        assert ids(answer) == ids(serials.recommend(history=history))


def test_the_overall_taste_knows_no_order(serials):
    forward, backward = (serials.recommend(history=["a6", "b6"][::step], goal="taste") for step in (1, -1))
    assert forward == backward and {"a7", "b7"} <= set(ids(forward))


def test_reasons_name_their_terms_and_add_up(serials):
    items = serials.recommend(history=["a6", "b6"], count=100, explain=10).items
    assert (items[0].item, items[0].reasons[0].item) == ("b7", "b6")
    assert items[0].reasons[0].term in ("next", "last")
    (hit,) = (item for item in items if item.item == "hit")
    assert ("", "trend") in [(reason.item, reason.term) for reason in hit.reasons]
    for item in items:
        assert sum(reason.contribution for reason in item.reasons) == pytest.approx(item.score, abs=1e-9)


def test_a_stranger_gets_what_is_popular_now(serials):
    answer = serials.recommend("stranger", 100)
    assert (answer.strategy, ids(answer)[0]) == ("popular", "hit") and "classic" in ids(answer)[30:]


def test_only_a_seen_type_keeps_an_item_out(sqlite_store):
    sqlite_store.set_types({"view": 1, "buy": 4}, seen=["buy"])
    sampler = fitted(
        sqlite_store,
        [{"user": f"u{n}", "item": f"i{(n + j) % 9}", "type": "buy"} for n in range(9) for j in range(3)],
    )
    sampler.record(
        [{"user": "ann", "item": "i1", "type": "buy"}, {"user": "ann", "item": "i5", "type": "view"}]
    )
    answer = sampler.recommend("ann", explain=1)
    assert ids(answer)[0] == "i5" and "i1" not in ids(answer) and answer.items[0].reasons[0].term == "own"
    assert {rating.item: rating.seen for rating in sampler.ratings("ann")} == {"i1": True, "i5": False}
    sampler.record([{"user": "ann", "item": "i5", "type": "buy"}])
    assert "i5" not in ids(sampler.recommend("ann"))


def tastes(groups, users, items, each):
    rng = np.random.default_rng(0)
    return [
        {"user": f"{group}-u{user}", "item": f"{group}-{item}"}
        for group in groups
        for user in range(users)
        for item in rng.permutation(items)[:each]
    ]


def test_an_item_event_with_tags_counts_on_the_next_request(sqlite_store):
    genres = ["folk", "jazz", "punk"]
    tagged = [{"op": "item", "item": f"{genre}-{j}", "tags": [genre]} for genre in genres for j in range(12)]
    sampler = fitted(sqlite_store, tagged + tastes(genres, 30, 12, 6), rank=3)
    assert sampler.similar("debut").strategy == "popular"
    sampler.record([{"op": "item", "item": "debut", "tags": ["jazz"]}])
    (debut,) = (item for item in sampler.recommend("jazz-u0", 7, explain=1).items if item.item == "debut")
    assert debut.reasons[0].item.startswith("jazz-") and debut.reasons[0].term == "new"
    assert "debut" not in ids(sampler.recommend("folk-u0", 6))
    similar = sampler.similar("debut")
    assert similar.strategy == "similar" and all(item.startswith("jazz-") for item in ids(similar))


@pytest.fixture(scope="module")
def crowd(tmp_path_factory):
    """150 tastes, a niche that the top 128 directions miss, and a user whose one item nobody else has."""
    events = [
        *tastes(range(150), 40, 20, 10),
        *tastes(["niche"], 20, 20, 5),
        {"user": "loner", "item": "own"},
    ]
    with Store(tmp_path_factory.mktemp("crowd") / "lensq.db") as store:
        yield fitted(store, events)


def test_a_niche_gets_its_own_items(crowd):
    for answer in (crowd.recommend("niche-u0"), crowd.similar("niche-0")):
        assert answer.strategy != "popular" and all(item.startswith("niche-") for item in ids(answer))
        assert answer.items[-1].score > 1e-4


def test_a_lone_user_and_a_lone_item_get_the_labelled_fallback(crowd):
    assert [crowd.recommend("loner").strategy, crowd.similar("own").strategy] == ["popular", "popular"]


def test_items_that_were_bought_once_do_not_crowd_out_similar_items(sqlite_store):
    events = tastes(range(30), 30, 20, 8)
    buyers = np.random.default_rng(1).integers(len(events), size=1500)
    events += [{"user": events[at]["user"], "item": f"once-{n}"} for n, at in enumerate(buyers)]
    sampler = fitted(sqlite_store, events)
    found = [(group, item) for group in range(30) for item in ids(sampler.similar(f"{group}-0"))]
    assert np.mean([item.startswith(f"{group}-") for group, item in found]) > 0.95
