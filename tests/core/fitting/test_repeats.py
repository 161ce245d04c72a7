"""What people come back to, and what they buy together, through a real store and sampler."""

import numpy as np
import pytest

from lensq import FitSettings, RankingSettings, Sampler, refit
from lensq_services.reasons import in_words

SMALL = FitSettings(linear_rank=2, ranking=RankingSettings(rank=8))
START, DAY = 1_600_000_000, 86_400


def rng():
    return np.random.default_rng(0)


def fitted(store, events):
    store.record(events)
    refit(store, SMALL, rng())
    return Sampler(store)


def items_of(answer):
    return [each.item for each in answer.items]


@pytest.mark.parametrize("returning", [False, True])
def test_the_home_page_shows_old_views_only_where_people_return_to_them(sqlite_store, returning):
    sqlite_store.set_types({"view": 1, "buy": 4}, ["buy"])
    random, events = rng(), []
    for user in range(400):
        items, first = random.permutation(30)[:8] + user % 6 * 30, START + int(random.integers(60 * DAY))
        steps = [*((item, "view") for item in items[:7]), (items[3 if returning else 7], "buy")]
        events += [
            {"user": f"u{user}", "item": int(item), "type": kind, "timestamp": first + 7 * DAY * at}
            for at, (item, kind) in enumerate(steps)
        ]
    sampler, viewed = fitted(sqlite_store, events), []
    for user in (f"u{number}" for number in range(50)):
        own = {rating.item for rating in sampler.ratings(user)}
        viewed += [item in own for item in items_of(sampler.recommend(user, 5))]
    # By chance, a quarter of the genre's items that the user has not bought were viewed.
    assert np.mean(viewed) > 0.6 if returning else np.mean(viewed) < 0.1


def test_a_store_with_no_times_learns_from_purchases_to_offer_what_was_viewed(sqlite_store):
    sqlite_store.set_types({"view": 1, "buy": 4}, ["buy"])
    random, events = rng(), []
    for user in range(600):
        items = (random.permutation(30)[:12] + user % 6 * 30).tolist()
        steps = [*((item, "view") for item in items), (items[0], "buy")]
        events += [{"user": user, "item": item, "type": kind, "timestamp": START} for item, kind in steps]
    sampler = fitted(sqlite_store, events)
    for user in map(str, range(20)):
        assert set(items_of(sampler.recommend(user))) < {rating.item for rating in sampler.ratings(user)}


@pytest.mark.parametrize("op", ["add", "set"])
def test_milk_is_offered_again_before_the_kettle_that_came_with_it(sqlite_store, op):
    random, events = rng(), []
    for user in range(300):
        milk, kettles = f"milk{user % 10}", random.permutation(40)
        for week in range(6):
            basket = [milk, f"kettle{kettles[week]}"]
            time = START + 7 * DAY * week + user
            events += [{"op": op, "user": user, "item": item, "timestamp": time} for item in basket]
    sampler = fitted(sqlite_store, events)
    for user in range(20):
        (best,) = sampler.recommend(str(user), 1, include_seen=True, explain=1).items
        assert (best.item, in_words(best.reasons[0])) == (f"milk{user % 10}", "bought before")
    assert "milk3" not in items_of(sampler.recommend("3"))
    sampler.record([{"user": "browser", "item": "milk3", "value": 60, "unseen": True}])
    (best,) = sampler.recommend("browser", 1, include_seen=True, allow=["milk3"], explain=1).items
    assert in_words(best.reasons[0]) == "looked at before"


def test_a_basket_gets_the_case_and_similar_gets_the_rival_phones(sqlite_store):
    sqlite_store.set_types({"view": 1, "buy": 4}, ["buy"])
    random, events = rng(), []
    for user in range(800):
        phones = random.permutation(5)[:4] + user % 8 * 5
        steps = [(f"phone{phone}", "view") for phone in random.permutation(phones)]
        steps += [(f"phone{phones[0]}", "buy"), (f"case{phones[0]}", "buy")]
        events += [
            {"user": f"u{user}", "item": item, "type": kind, "timestamp": START + 3600 * user + 20 * at}
            for at, (item, kind) in enumerate(steps)
        ]
    sampler = fitted(sqlite_store, events)
    for phone in range(40):
        (best,) = sampler.recommend(None, 1, history=[f"phone{phone}"], goal="together", explain=1).items
        assert (best.item, in_words(best.reasons[0])) == (f"case{phone}", f"often bought with phone{phone}")
    assert sum(item.startswith("phone") for item in items_of(sampler.similar("phone0", 4))) >= 3

    # A stored user's older purchases are no part of the basket.
    later = {"user": "u0", "item": "phone39", "type": "buy", "timestamp": START + 90 * DAY}
    sqlite_store.record([later])
    stored, alone = (
        sampler.recommend(count=1, goal="together", **who)
        for who in ({"user": "u0"}, {"history": ["phone39"]})
    )
    assert items_of(stored) == items_of(alone) == ["case39"]
