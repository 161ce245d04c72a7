"""Replay, on logs so small that each list can be worked out by hand."""

import math

import numpy as np
import pytest

from lensq.engine import Sampler
from lensq.errors import InvalidInputError, NotReadyError
from lensq.evaluation.replaying import Guesses, replay
from lensq.events.builder import batch_of
from lensq.fitting import FitSettings
from lensq.ranking import RankingSettings

SETTINGS = FitSettings(linear_rank=2, ranking=RankingSettings(rank=2, likes="positive"))


def timed(events):
    return [{"timestamp": 1_600_000_000 + 60 * at} | event for at, event in enumerate(events)]


def likes(item, users):
    return [{"user": f"{item}-fan-{user}", "item": item} for user in range(users)]


def two_tastes(events=600):
    rng = np.random.default_rng(0)
    pairs = [(user, user % 2 * 12 + item) for user in range(80) for item in range(12)]
    return timed(
        {"user": f"u{pairs[at][0]}", "item": f"i{pairs[at][1]}"} for at in rng.permutation(960)[:events]
    )


def test_the_plain_lists_count_likes_up_to_the_moment_of_asking():
    log = timed([*likes("old", 60), *likes("new", 38), {"user": "ann", "item": "new"}, *likes("unmet", 1)])
    found = replay([batch_of(log[::-1])], SETTINGS, share=0.02, refits=1)
    assert (found.events, found.refits, found.count) == (2, 1, 10)
    assert found.popularity == Guesses(pytest.approx(1 / math.log2(3) / 2), 0.5)
    assert found.trending == Guesses(0.5, 0.5)
    assert found.hit_rate == 0.5


def test_each_guess_sees_the_users_earlier_events_and_no_later_one(monkeypatch):
    log, rows, recommend = two_tastes(), [], Sampler.recommend

    def watched(sampler, user, *arguments, **options):
        rows.append((user, {rating.item for rating in sampler.ratings(user)}))
        return recommend(sampler, user, *arguments, **options)

    monkeypatch.setattr(Sampler, "recommend", watched)
    found = replay([batch_of(log[300:]), batch_of(log[:300])], SETTINGS, count=4, refits=2)
    assert rows == [
        (event["user"], {earlier["item"] for earlier in log[:at] if earlier["user"] == event["user"]})
        for at, event in enumerate(log[480:], 480)
    ]
    assert found.ndcg > 1.5 * max(found.popularity.ndcg, found.trending.ndcg)


def test_only_likes_are_asked_about_and_a_repeat_is_a_miss_unless_seen_items_are_included():
    last = [
        {"user": "tea-fan-0", "item": "tea"},
        {"user": "tea-fan-1", "item": "jam", "value": 0},
        {"op": "delete", "user": "tea-fan-2", "item": "tea"},
        {"op": "delete_user", "user": "tea-fan-3"},
    ]
    log = [batch_of(timed([*likes("tea", 16), *last]))]
    assert [
        (found.events, found.hit_rate, found.trending.hit_rate)
        for found in (replay(log, SETTINGS, refits=4, include_seen=seen) for seen in (False, True))
    ] == [(1, 0, 0), (1, 1, 1)]


def test_a_basket_is_asked_about_once_and_beside_the_users_own_favourites():
    habits = [{"user": "ann", "item": item} for item in ("jam", "oats", "jam")]
    basket = [{"user": "ann", "item": item, "timestamp": 1_700_000_000} for item in ("jam", "tea", "unmet")]
    log = [batch_of(timed([*likes("tea", 14), *habits, *basket]))]
    found = replay(log, SETTINGS, count=2, share=0.15, include_seen=True)
    assert (found.events, found.baskets, found.refits) == (3, 1, 1)
    # Her favourites are jam and oats, and everyone's are tea and jam.
    assert found.favourites == Guesses(pytest.approx(1 / (1 + 1 / math.log2(3))), 1)
    assert found.popularity == Guesses(1, 1)
    assert replay(log, SETTINGS, share=0.15).favourites is None


def test_a_seed_fixes_the_sample_and_the_order_of_ties(tmp_path):
    path = tmp_path / "no times.csv"
    path.write_text("user,item\n" + "".join(f"{event['user']},{event['item']}\n" for event in two_tastes()))
    found = [
        replay(path, SETTINGS, np.random.default_rng(seed), refits=1, max_events=30) for seed in (1, 1, 2)
    ]
    assert [each.events for each in found] == [30] * 3
    assert found[0].ndcg == found[1].ndcg != found[2].ndcg


@pytest.mark.parametrize("wrong", [{"share": 1}, {"refits": 0}, {"max_events": 0}, {"count": 0}])
def test_a_bad_argument_is_named(wrong):
    with pytest.raises(InvalidInputError, match=f"^{next(iter(wrong))} "):
        replay([], **wrong)


def test_a_log_with_nothing_to_guess_says_so():
    with pytest.raises(NotReadyError, match="too few"):
        replay([])
    with pytest.raises(NotReadyError, match="is a like"):
        replay([batch_of(timed([*likes("tea", 4), {"user": "ann", "item": "tea", "value": 0}]))], SETTINGS)
