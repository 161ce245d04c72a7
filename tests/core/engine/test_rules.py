"""Boosts, limits for each tag and the share of new items, beside a plain slot-by-slot reference."""

from collections import Counter

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lensq.engine import Sampler
from lensq.store import Store
from tests.support.answering import TAGS, fit, numbers, open_shop
from tests.support.statistics import chi_square_p

ITEMS, NEW = 86, range(80, 86)


def tags_of(item):
    return {TAGS[item % 3], f"brand:{item % 7}", *[f"brand:{item % 4}"] * (item % 5 == 0)} - {"brand:6"}


@pytest.fixture(scope="module")
def shop(tmp_path_factory):
    with Store(tmp_path_factory.mktemp("rules") / "lensq.db") as store:
        open_shop(store)
        fit(store, neighbour_weight=1.0)
        store.record({"op": "item", "item": f"i{j}", "tags": sorted(tags_of(j))} for j in range(ITEMS))
        yield Sampler(store)


class Reference:
    """Starts from the scores of an answer with no rules."""

    def __init__(self, plain, boost=None, max_per_tag=None, all_tags=(), new_share=0):
        self.limits, self.new_share = max_per_tag or {}, new_share
        self.gains = {j: np.prod([(boost or {}).get(tag, 1) for tag in tags_of(j)]) for j in range(ITEMS)}
        self.scores = {
            j: item.score * (self.gains[j] if item.score > 0 else 1)
            for j, item in zip(numbers(plain), plain.items, strict=True)
            if tags_of(j) >= set(all_tags)
        }

    def left(self, taken):
        uses = Counter(tag for item in taken for tag in tags_of(item))
        full = {
            tag
            for tag in uses
            for prefix, n in self.limits.items()
            if tag.startswith(prefix) and uses[tag] >= n
        }
        return [item for item in self.scores if item not in taken and not tags_of(item) & full]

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
    },
)
filters = st.sampled_from([{}, {"allow": [f"i{j}" for j in range(30, 85)]}, {"exclude_tags": ["brand:2"]}])
users = st.sampled_from(["u0", "u7", "u31", "stranger"])


@given(users, st.integers(1, 60), st.integers(0, 60), rules, filters, st.sampled_from([0, 0.3, 1]))
@settings(max_examples=300)
def test_each_slot_is_the_best_or_a_draw_among_what_the_rules_leave(
    shop, user, count, draws, rules, filters, share
):
    draws = min(draws, count)
    rules = rules | {"new_share": share if draws else 0}
    reference = Reference(shop.recommend(user, ITEMS, **filters), **rules)
    answer = shop.recommend(user, count, draws=draws, seed=count, probabilities=True, **rules, **filters)
    found = numbers(answer)
    assert len(found) == count or not reference.left(found)
    for slot, (number, item) in enumerate(zip(found, answer.items, strict=True)):
        left, chances = reference.left(found[:slot]), reference.chances(found[:slot])
        assert number in left and item.score == pytest.approx(reference.scores[number])
        assert item.drawn == (slot >= count - draws and chances.any())
        if item.drawn:
            assert item.probability == pytest.approx(chances[number]) and item.probability > 0
        else:
            assert item.score == pytest.approx(max(reference.scores[other] for other in left))


@given(st.integers(0, 79), st.integers(1, 30), rules)
@settings(max_examples=50)
def test_similar_items_keep_the_rules(shop, item, count, rules):
    reference, found = Reference(shop.similar(f"i{item}", ITEMS), **rules), []
    for scored in shop.similar(f"i{item}", count, **rules).items:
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
    plain = {item.item: item.score for item in shop.recommend("u4", ITEMS).items}
    for item in shop.recommend("u4", 5, boost={"red": 3}, tags=["red"], explain=100).items:
        (boost,) = (reason for reason in item.reasons if reason.term == "boost")
        assert (boost.item, boost.contribution) == ("", pytest.approx(2 * plain[item.item]))
        assert item.remainder == pytest.approx(0, abs=1e-6)


def test_before_any_refit_the_items_that_nobody_likes_are_the_new_ones(sqlite_store, matrix, sampler):
    sampler.record([{"op": "item", "item": "fresh"}])
    (item,) = sampler.recommend("u0", 1, mode="draw", new_share=1, probabilities=True).items
    assert (item.item, item.drawn, item.probability) == ("fresh", True, 1)
