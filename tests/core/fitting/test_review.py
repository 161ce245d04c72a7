"""What a refit takes from the outgoing description: live quality, weights, a start, and a bar to clear."""

import numpy as np
import pytest
from msgspec.structs import replace

from lensq import FitSettings, RankingSettings, Sampler, evaluate, refit
from lensq.fitting.description import HeldBackError, publish
from lensq.fitting.refitting import fit_draft

SMALL = FitSettings(linear_rank=4, ranking=RankingSettings(rank=6))


def rng():
    return np.random.default_rng(0)


def log(users=400, steps=10, follow=True):
    """In order of time. Each user keeps to one of 6 genres of 30 items, and may step through it in order."""
    random = rng()
    paths = [
        (random.integers(30) + np.arange(steps)) % 30 if follow else random.permutation(30)
        for _ in range(users)
    ]
    return [
        {"user": user, "item": int(user % 6 * 30 + paths[user][step]), "timestamp": 1 + step * users + user}
        for step in range(steps)
        for user in range(users)
    ]


def test_live_quality_is_what_the_sampler_earned(sqlite_store):
    events = log(users=200, follow=False)
    sqlite_store.record(events[:1700])
    assert refit(sqlite_store, SMALL, rng()).summary.live is None
    sampler, earned = Sampler(sqlite_store), []
    strangers = [{"user": "new", "item": 3, "timestamp": 5000}, {"user": 1, "item": "new", "timestamp": 5001}]
    for event in [*events[1700:], *strangers]:
        user, item = str(event["user"]), str(event["item"])
        seen = [rating.item for rating in sampler.ratings(user)]
        answers = sampler.recommend(user), sampler.recommend("nobody", exclude=seen)
        lists = [[each.item for each in answer.items] for answer in answers]
        earned.append([1 / np.log2(items.index(item) + 2) if item in items else 0 for items in lists])
        sqlite_store.record([event])
    live = refit(sqlite_store, SMALL, rng()).summary.live
    assert (live.ratings, live.description) == (302, 1)
    assert [live.ndcg, live.trending_ndcg] == pytest.approx(np.mean(earned, axis=0), abs=2e-3)
    assert live.ndcg > 3 * live.trending_ndcg > 0
    # With nothing new, the last figure stands.
    assert refit(sqlite_store, SMALL, rng()).summary.live_history == [live]
    assert sqlite_store.status().live_ndcg == live.ndcg


def test_weights_follow_new_evidence_without_a_jump(sqlite_store):
    """An import with no times, and then events whose order tells all."""
    events = log(steps=14)
    sqlite_store.record([event | {"timestamp": 1} for event in events[:4000]])
    seen = [refit(sqlite_store, SMALL, rng()).summary.weights["next"]]
    for first in range(4000, 5600, 400):
        sqlite_store.record(events[first : first + 400])
        seen.append(refit(sqlite_store, SMALL, rng(), warm=True).summary.weights["next"])
    assert seen[0]["next"] == 0 < seen[-1]["next"]
    steps = np.abs(np.diff([list(weights.values()) for weights in seen], axis=0))
    assert 0 < steps.max() <= 0.5 * (seen[0]["taste"] + seen[0]["recency"] + seen[0]["neighbours"])


def test_a_warm_start_fits_as_well_but_never_outlives_an_erasure(sqlite_store):
    events = log(follow=False)
    sqlite_store.record(events[:3800])
    refit(sqlite_store, SMALL, rng())
    sqlite_store.record([*events[3800:], {"user": 1, "item": "new"}])

    def drafts():
        return [fit_draft(sqlite_store, SMALL, rng(), warm=warm) for warm in (True, False)]

    warm, cold = drafts()
    assert not np.array_equal(warm.ranking.factors, cold.ranking.factors)
    products = [each.ranking.factors @ each.ranking.factors.T for each in (warm, cold)]
    assert np.linalg.norm(products[0] - products[1]) < 0.03 * np.linalg.norm(products[1])
    assert np.array_equal(warm.linear.vectors, cold.linear.vectors)

    sqlite_store.record([{"op": "delete_user", "user": 7}])
    warm, cold = drafts()
    assert np.array_equal(warm.ranking.factors, cold.ranking.factors)


@pytest.mark.parametrize(
    ("ranking", "refused"),
    [
        (RankingSettings(rank=1, neighbour_weight=0.0), True),
        (RankingSettings(likes="threshold", threshold=9), True),
        # It remembers far less of the ratings than the active one, and is no worse for that.
        (RankingSettings(rank=6, neighbour_weight=0.0), False),
    ],
)
def test_the_refitter_refuses_settings_that_are_far_worse(sqlite_store, ranking, refused):
    sqlite_store.record(log(follow=False))
    refit(sqlite_store, FitSettings(linear_rank=4), rng())
    sqlite_store.record([{"user": 0, "item": 1}])
    settings = replace(SMALL, ranking=ranking)
    draft = fit_draft(sqlite_store, settings, rng(), warm=True)
    if refused:
        with pytest.raises(
            HeldBackError, match=r"NDCG@10 0\.\d+ against 0\.\d+ for description 1.*settings have changed"
        ):
            publish(sqlite_store, draft, yielding=True)
        assert refit(sqlite_store, settings, rng()).version == 2
    else:
        assert publish(sqlite_store, draft, yielding=True).version == 2


def test_the_refitter_refuses_a_fit_that_a_flood_has_spoiled(sqlite_store):
    settings = replace(SMALL, ranking=RankingSettings(rank=6, neighbour_weight=0.0))
    sqlite_store.record(log(follow=False))
    refit(sqlite_store, settings, rng())
    assert fit_draft(sqlite_store, settings, rng()).objection is None
    # Each bot rates a few items of every genre.
    bots = [(bot, item) for bot in range(1500) for item in range(bot % 6, 180, 6)]
    sqlite_store.record([{"user": f"bot{bot}", "item": item} for bot, item in bots])
    assert "check the latest 45,000 events" in fit_draft(sqlite_store, settings, rng()).objection


def test_each_split_asks_for_its_own_goal(sqlite_store):
    sqlite_store.record(log())

    def ndcg(**options):
        return evaluate(sqlite_store, SMALL, rng(), count=1, **options).ranking.ndcg

    assert ndcg(split="last") > 1.5 * ndcg(split="last", goal="taste")
    assert ndcg() == ndcg(goal="taste") != ndcg(goal="next")


def test_too_few_new_likes_give_no_figure_until_more_have_come(sqlite_store):
    events = log(users=100)
    sqlite_store.record(events[:960])
    refit(sqlite_store, SMALL, rng())
    # They are a backlog, and older than all that the description has seen, but it has not seen them.
    late = [event | {"user": f"late{at}", "timestamp": 1} for at, event in enumerate(events[960:])]
    sqlite_store.record(late[:20])
    refit(sqlite_store, SMALL, rng())
    assert sqlite_store.status().live_ndcg is None
    sqlite_store.record(late[20:])
    assert refit(sqlite_store, SMALL, rng()).summary.live.ratings == 40
