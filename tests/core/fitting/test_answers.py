"""What users get from the default settings, through a real store and sampler."""

import numpy as np
import pytest

from lensq import FitSettings, RankingSettings, Sampler, refit


def rng():
    return np.random.default_rng(0)


def tastes(count, users, items, each, name="g", values=(1,)):
    """Each user rates `each` of the items of one taste. Item "g3-7" is the seventh of taste 3."""
    random = rng()
    return [
        {
            "user": f"u{name}{taste}-{user}",
            "item": f"{name}{taste}-{item}",
            "value": float(random.choice(values)),
        }
        for taste in range(count)
        for user in range(users)
        for item in random.permutation(items)[:each]
    ]


def fitted(store, events, **ranking):
    store.record([{"timestamp": 1, **event} for event in events])
    refit(store, FitSettings(linear_rank=2, ranking=RankingSettings(**ranking)), rng())
    return Sampler(store)


def genres(answer):
    return {each.item.partition("-")[0] for each in answer.items}


@pytest.mark.parametrize("timed", [False, True])
def test_a_niche_that_the_factors_miss_gets_its_own_items(sqlite_store, timed):
    events = tastes(150, 30, 20, 10) + tastes(1, 20, 20, 6, "niche")
    times = rng().permutation(len(events)) * timed
    sampler = fitted(
        sqlite_store, [event | {"timestamp": int(at)} for event, at in zip(events, times, strict=True)]
    )
    for user in range(20):
        answer = sampler.recommend(f"uniche0-{user}", 5)
        assert (answer.strategy, genres(answer)) == ("top", {"niche0"})
    assert genres(sampler.similar("niche0-0", 5)) == {"niche0"}


@pytest.mark.parametrize("rank", [2, 128])
@pytest.mark.parametrize("own", [["mine"], ["mine", "also mine"]])
def test_a_user_who_shares_no_item_gets_the_labelled_fallback(sqlite_store, rank, own):
    lone = [{"user": user, "item": item} for item in own for user in ["lone", "twin"][: len(own)]]
    sampler = fitted(sqlite_store, tastes(4, 20, 15, 6) + lone, rank=rank)
    answer = sampler.recommend("lone")
    assert (answer.strategy, answer.items) == ("popular", sampler.recommend("nobody").items)


def test_similar_discounts_items_bought_once(sqlite_store):
    once = [{"user": f"ug{n % 20}-{n // 20 % 40}", "item": f"once-{n}"} for n in range(1500)]
    sampler = fitted(sqlite_store, tastes(20, 40, 30, 8) + once)
    assert [genres(sampler.similar(f"g{taste}-0")) for taste in range(20)] == [{f"g{n}"} for n in range(20)]


def history(taste, count, value):
    return {f"g{taste}-{item}": value for item in range(count)}


def test_six_low_stars_lose_to_three_high_ones(sqlite_store):
    sampler = fitted(sqlite_store, tastes(4, 30, 20, 8, values=(3, 4, 5)))
    assert genres(sampler.recommend(history=history(0, 6, 1) | history(1, 3, 5))) == {"g1"}


def test_negative_values_repel_where_the_fit_saw_none(sqlite_store):
    # The first taste is the most popular.
    sampler = fitted(sqlite_store, tastes(4, 20, 20, 8) + tastes(1, 60, 20, 8))
    assert genres(sampler.recommend("nobody")) == {"g0"}
    answer = sampler.recommend(history=history(0, 3, -1))
    assert "g0" not in genres(answer) and answer.items[-1].score > 1e-3


def test_many_plays_outweigh_one(sqlite_store):
    sampler = fitted(sqlite_store, tastes(4, 30, 20, 8))
    assert genres(sampler.recommend(history=history(0, 2, 1) | history(1, 1, 200), count=5)) == {"g1"}


def test_a_given_transform_keeps_its_meaning(sqlite_store):
    sampler = fitted(sqlite_store, tastes(4, 30, 20, 8, values=(3, 4, 5)), likes="positive", rank=4)
    assert genres(sampler.recommend(history=history(0, 6, 1) | history(1, 3, 5))) == {"g0"}


def test_next_follows_the_newest_ratings_and_taste_follows_them_all(sqlite_store):
    sampler = fitted(sqlite_store, tastes(4, 30, 20, 8), rank=4)
    watched = [*history(0, 5, 1), *history(1, 4, 1)]
    assert genres(sampler.recommend(history=watched, count=3)) == {"g1"}
    assert genres(sampler.recommend(history=watched, count=3, goal="taste")) == {"g0"}


def test_a_new_item_reaches_the_right_users_by_tags_that_come_after_the_refit(sqlite_store):
    sampler = fitted(sqlite_store, tastes(4, 30, 20, 8))
    tagged = [{"op": "item", "item": f"g{n}-{j}", "tags": [f"genre{n}"]} for n in range(4) for j in range(20)]
    sqlite_store.record([*tagged, {"op": "item", "item": "fresh", "tags": ["genre2"]}])
    shown = [[each.item for each in sampler.recommend(f"ug{n}-0", 13).items] for n in range(4)]
    assert ["fresh" in items for items in shown] == [False, False, True, False]
    assert genres(sampler.similar("fresh")) == {"g2"}
