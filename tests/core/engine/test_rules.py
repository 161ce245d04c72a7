"""Filters, groups, boosts, limits, fatigue and new items, beside a plain slot-by-slot reference."""

import time
from collections import Counter

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lensq.engine import Sampler
from lensq.store import Store
from tests.support.answering import TAGS, fit, numbers, open_shop
from tests.support.statistics import chi_square_p

ITEMS, NEW, EXPIRED = 86, range(80, 86), (3, 41, 83)
# How often u7 was shown each item in the last day.
IGNORED = {20: 1, 22: 2, 64: 1, 66: 1, 71: 3, 81: 1}


def tags_of(item):
    return {TAGS[item % 3], f"brand:{item % 7}", *[f"brand:{item % 4}"] * (item % 5 == 0)} - {"brand:6"}


def product_of(item):
    return f"shirt {item % 6}" if item >= 60 and item % 2 == 0 else item


def numbers_of(item):
    return {"price": item * 7 % 50 + 0.5} | ({"stock": item % 4} if item % 9 else {})


def event_of(item):
    event = {"op": "item", "item": f"i{item}", "tags": sorted(tags_of(item)), "numbers": numbers_of(item)}
    return event | {"expires": time.time() + (-1 if item in EXPIRED else 1) * 3600}


@pytest.fixture(scope="module")
def stores(tmp_path_factory):
    """The same shop twice, and only the second has groups."""
    folder = tmp_path_factory.mktemp("rules")
    with Store(folder / "plain.db") as plain, Store(folder / "grouped.db") as grouped:
        for store in (plain, grouped):
            open_shop(store)
            fit(store, neighbour_weight=1.0)
            store.record(map(event_of, range(ITEMS)))
            store.record(
                {"op": "shown", "user": "u7", "answer": f"{j}-{n}", "items": [f"i{j}"], "placement": "home"}
                for j, times in IGNORED.items()
                for n in range(times)
            )
        grouped.record({"op": "item", "item": f"i{j}", "group": product_of(j)} for j in range(60, ITEMS, 2))
        yield Sampler(plain), Sampler(grouped)


@pytest.fixture
def shop(stores):
    return stores[0]


def in_ranges(item, ranges):
    held = numbers_of(item)
    return all(
        name in held and (least is None or held[name] >= least) and (most is None or held[name] <= most)
        for name, (least, most) in ranges.items()
    )


class Reference:
    """Starts from the scores of an answer with no rules. `product` says which items are one group."""

    def __init__(self, plain, product=int, barred=(), new_share=0, fatigue=1, **rules):
        self.limits, self.new_share, self.product = rules.get("max_per_tag", {}), new_share, product
        boost, ignored = rules.get("boost", {}), Counter()
        for item, times in IGNORED.items() if plain.user == "u7" else ():
            ignored[product(item)] += times
        boosts = {j: np.prod([boost.get(tag, 1) for tag in tags_of(j)]) for j in range(ITEMS)}
        self.gains = {j: boosts[j] * fatigue ** ignored[product(j)] for j in range(ITEMS)}
        self.scores = {
            j: item.score * (self.gains[j] if item.score > 0 else 1)
            for j, item in zip(numbers(plain), plain.items, strict=True)
            if tags_of(j) >= set(rules.get("all_tags", ()))
            and in_ranges(j, rules.get("ranges", {}))
            and product(j) not in map(product, barred)
        }
        # A boost has nothing to multiply in a new item that scores 0, so it gets a small score first.
        self.lifted = {j for j in NEW if self.scores.get(j) == 0 and boosts[j] > 1}

    def lift(self, best):
        self.scores |= {j: 0.01 * best * self.gains[j] for j in self.lifted}

    def left(self, taken):
        uses = Counter(tag for item in taken for tag in tags_of(item))
        full = {
            tag
            for tag in uses
            for prefix, n in self.limits.items()
            if tag.startswith(prefix) and uses[tag] >= n
        }
        used = set(map(self.product, taken))
        return [item for item in self.scores if self.product(item) not in used and not tags_of(item) & full]

    def chances(self, taken):
        by_score, new = np.zeros((2, ITEMS))
        for item in self.left(taken):
            by_score[item], new[item] = max(self.scores[item], 0) ** 2, (item in NEW) * self.gains[item] ** 2
        ways = [(1 - self.new_share, by_score), *[(self.new_share, new)] * (self.new_share > 0)]
        ways = [(share, weights / weights.sum()) for share, weights in ways if weights.any()]
        return sum((weights * (share if len(ways) == 2 else 1) for share, weights in ways), np.zeros(ITEMS))


tag = st.sampled_from([*TAGS, "brand:0", "brand:1", "unheard of"])
rules = st.fixed_dictionaries(
    {},
    optional={
        "boost": st.dictionaries(tag, st.sampled_from([0, 0.1, 3, 1000]), max_size=3),
        "max_per_tag": st.dictionaries(
            st.sampled_from(["brand:", "b", "red", "x"]), st.integers(1, 4), max_size=2
        ),
        "all_tags": st.lists(tag, max_size=2),
        "ranges": st.dictionaries(
            st.sampled_from(["price", "price", "stock", "unheard of"]),
            st.sampled_from([(1, None), (None, 20.5), (0, 3), (7.5, 7.5), (10.5, 45), (None, None)]),
            max_size=2,
        ),
    },
)
filters = st.sampled_from([{}, {"allow": [f"i{j}" for j in range(30, 85)]}, {"exclude_tags": ["brand:2"]}])
users = st.sampled_from(["u0", "u7", "u31", "stranger"])


@given(
    users,
    st.integers(1, 60),
    st.integers(0, 60),
    rules,
    filters,
    st.sampled_from([0, 0.3, 1]),
    st.sampled_from([1, 0.7, 0]),
    st.booleans(),
)
@settings(max_examples=400)
def test_each_slot_is_the_best_or_a_draw_among_what_the_rules_leave(
    stores, user, count, draws, rules, filters, share, fatigue, grouped
):
    draws, plain = min(draws, count), stores[0]
    rules = rules | {"new_share": share if draws else 0, "fatigue": fatigue}
    seen = [int(rating.item[1:]) for rating in plain.ratings(user)]
    reference = Reference(
        plain.recommend(user, ITEMS, **filters), product_of if grouped else int, seen, **rules
    )
    reference.lift(plain.recommend(user, 1).items[0].score)
    answer = stores[grouped].recommend(
        user, count, draws=draws, seed=count, probabilities=True, **rules, **filters
    )
    found = numbers(answer)
    assert len(found) == count or not reference.left(found)
    assert not set(found) & set(EXPIRED)
    for slot, (number, item) in enumerate(zip(found, answer.items, strict=True)):
        left, chances = reference.left(found[:slot]), reference.chances(found[:slot])
        assert number in left and item.score == pytest.approx(reference.scores[number])
        assert item.drawn == (slot >= count - draws and chances.any())
        if item.drawn:
            assert item.probability == pytest.approx(chances[number]) and item.probability > 0
        else:
            assert item.score == pytest.approx(max(reference.scores[other] for other in left))


@given(st.integers(0, 79), st.integers(1, 30), rules, st.booleans())
@settings(max_examples=80)
def test_similar_items_keep_the_rules(stores, item, count, rules, grouped):
    plain, found = stores[0].similar(f"i{item}", ITEMS), []
    reference = Reference(plain, product_of if grouped else int, [item], **rules)
    for scored in stores[grouped].similar(f"i{item}", count, **rules).items:
        assert scored.score == pytest.approx(max(reference.scores[other] for other in reference.left(found)))
        found.append(int(scored.item[1:]))
    assert len(found) == count or not reference.left(found)


def test_draws_under_rules_happen_as_often_as_their_probabilities_say(shop):
    rules = {"boost": {"red": 2, "brand:1": 0.5}, "new_share": 0.25}
    rules["max_per_tag"] = dict.fromkeys(["brand:", *TAGS], 1)
    plain, counts = shop.recommend("u2", ITEMS), np.zeros((2, ITEMS))
    for seed in range(3000):
        counts[[0, 1], numbers(shop.recommend("u2", 2, mode="draw", seed=seed, **rules))] += 1

    def p_values(**changes):
        reference = Reference(plain, **rules | changes)
        first = reference.chances([])
        second = sum(chance * reference.chances([item]) for item, chance in enumerate(first))
        return chi_square_p(counts[0], first), chi_square_p(counts[1], second)

    assert min(p_values()) > 1e-3
    for wrong in ({"new_share": 0.15}, {"boost": {"red": 1.5, "brand:1": 0.5}}, {"max_per_tag": {}}):
        assert min(p_values(**wrong)) < 1e-6


def test_a_boost_is_a_reason_of_its_own(shop):
    # An expired item is never named, so its share would stay in the remainder.
    user = next(u for u in shop.users() if not {r.item for r in shop.ratings(u)} & {f"i{j}" for j in EXPIRED})
    plain = {item.item: item.score for item in shop.recommend(user, ITEMS).items}
    for item in shop.recommend(user, 5, boost={"red": 3}, tags=["red"], explain=100).items:
        (boost,) = (reason for reason in item.reasons if reason.term == "boost")
        assert (boost.item, boost.contribution) == ("", pytest.approx(2 * plain[item.item]))
        assert item.remainder == pytest.approx(0, abs=1e-6)


def test_before_any_refit_the_items_that_nobody_likes_are_the_new_ones(sqlite_store, matrix, sampler):
    sampler.record([{"op": "item", "item": "fresh"}])
    (item,) = sampler.recommend("u0", 1, mode="draw", new_share=1, probabilities=True).items
    assert (item.item, item.drawn, item.probability) == ("fresh", True, 1)
