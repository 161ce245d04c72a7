"""What the events are taken to mean, through a real store and sampler."""

import numpy as np
import pytest
from msgspec.structs import replace

from lensq import FitSettings, RankingSettings, Sampler, refit
from lensq.errors import InvalidInputError
from lensq.files import load
from lensq.linalg.parts import Whole
from lensq.ranking import Rows
from lensq.ranking.likes import Likes
from lensq.ranking.reranker.traits import ALL_TIME, traits_of
from lensq.ranking.terms.trend import recent_likes
from lensq.ranking.timeline import Timeline

SMALL = FitSettings(linear_rank=2, ranking=RankingSettings(rank=6))
START, HOUR = 1_600_000_000, 3600


def rng():
    return np.random.default_rng(0)


def log(values=(1,), chances=None, users=240, each=8, field="value"):
    """An event an hour. Each user keeps to one of 6 genres of 20 items, whose first items are the popular."""
    random, appeal = rng(), 1 / np.arange(2, 22)
    picks = [random.choice(20, each, replace=False, p=appeal / appeal.sum()) for _ in range(users)]
    return [
        {
            "user": f"u{user}",
            "item": f"g{user % 6}-{picks[user][step]}",
            field: random.choice(values, p=chances).item(),
            "timestamp": START + HOUR * (step * users + user),
        }
        for step in range(each)
        for user in range(users)
    ]


def after(events, more, step=1):
    return [event | {"timestamp": events[-1]["timestamp"] + step * at} for at, event in enumerate(more, 1)]


def fitted(store, events, **ranking):
    store.record(events)
    return refit(store, replace(SMALL, ranking=replace(SMALL.ranking, **ranking)), rng())


def top(store, *arguments, **options):
    return [each.item for each in Sampler(store).recommend(*arguments, **options).items]


def genres(items):
    return {item.partition("-")[0] for item in items}


def test_what_values_mean_does_not_flip_as_their_mean_drifts(sqlite_store):
    events = log((1, 3, 5), (0.56, 0.3, 0.14))
    assert fitted(sqlite_store, events).summary.likes == "amounts, typically 1"
    events += after(events, [{"user": f"u{n}", "item": f"g{n % 6}-20", "value": 5} for n in range(200)])
    assert np.mean([event["value"] for event in events]) > 2.3
    # Other settings, so that nothing but the store's record carries the decision.
    summary = fitted(sqlite_store, events[-200:], rank=7).summary
    assert summary.likes == "amounts, typically 1"
    assert genres(top(sqlite_store, count=5, history={"g2-0": 1, "g2-1": 1}, goal="taste")) == {"g2"}


def test_clear_evidence_changes_what_values_mean_and_says_so(sqlite_store):
    events = log((3, 4, 5))
    assert fitted(sqlite_store, events).summary.likes == "stars out of 5"
    summary = fitted(sqlite_store, after(events, log((7, 8, 10))[:1200])).summary
    assert summary.likes == "stars out of 10"
    assert "were read as stars out of 5 until now" in summary.warnings[0]


@pytest.mark.parametrize("marks", [(1, 2), (1, 2, 3, 4, 5, 6)])
def test_the_scale_that_auto_suggests_makes_the_worst_mark_repel(sqlite_store, marks):
    (warning,) = fitted(sqlite_store, log(marks)).summary.warnings
    assert f"--scale 1:{marks[-1]}" in warning
    assert not fitted(sqlite_store, [], scale=(1, marks[-1])).summary.warnings
    worst, best = ({f"g0-{item}": mark for item in range(3)} for mark in (1, marks[-1]))
    assert genres(top(sqlite_store, count=5, history=best)) == {"g0"}
    assert "g0" not in genres(top(sqlite_store, count=5, history=worst))


@pytest.mark.parametrize("wrong", [{"scale": (3, 3)}, {"scale": (1,)}, {"scale": (1, 6), "likes": "raw"}])
def test_a_bad_scale_is_named(wrong):
    with pytest.raises(InvalidInputError, match=r"^scale "):
        RankingSettings(**wrong)


def test_minus_one_among_stars_is_warned_of_and_can_be_called_unrated(sqlite_store):
    first = fitted(sqlite_store, log((-1, 7, 8, 10)))
    watched = {f"g0-{item}": -1 for item in range(3)}
    assert "--unrated=-1" in first.summary.warnings[0] and first.ranking.likes(np.array([-1])) < 0
    assert not fitted(sqlite_store, [], unrated=-1).summary.warnings
    assert genres(top(sqlite_store, count=5, history=watched)) == {"g0"}


def test_impressions_change_no_order_and_no_trend(sqlite_store):
    sqlite_store.set_types({"view": 1, "impression": 0}, ["view"])
    events = log(("view",), field="type")
    before = fitted(sqlite_store, events).ranking
    answers = [top(sqlite_store, f"u{user}") for user in range(12)]
    shown = [event | {"type": "impression"} for event in events[:600]]
    sqlite_store.record(after(events, [*shown, {"user": "u0", "item": "g3-19", "type": "impression"}]))
    assert [top(sqlite_store, f"u{user}") for user in range(12)] == answers
    now = fitted(sqlite_store, []).ranking
    np.testing.assert_array_equal(now.trending, before.trending)
    for term in ("next", "last"):
        np.testing.assert_allclose(now.links(term).matrix.toarray(), before.links(term).matrix.toarray())


def test_a_newer_dislike_ends_the_liking(sqlite_store):
    sqlite_store.set_types({"view": 1, "dislike": -4}, ["view", "dislike"])
    events = log(("view",), field="type")
    likers = fitted(sqlite_store, events).ranking.popularity.sum()
    history = [("g1-0", "view"), *[("g0-0", "view")] * 5, ("g0-0", "dislike")]
    history = after(events, [{"user": "ann", "item": item, "type": kind} for item, kind in history])
    sqlite_store.record(history[:-1])
    assert genres(top(sqlite_store, "ann", 5)) == {"g0"}
    sqlite_store.record(history[-1:])
    assert genres(top(sqlite_store, "ann", 5)) == {"g1"}
    assert fitted(sqlite_store, []).ranking.popularity.sum() == likers + 1


def test_one_crawler_makes_no_trend(sqlite_store):
    events = log()
    fitted(sqlite_store, events + after(events, [{"user": "bot", "item": f"tail-{n}"} for n in range(3000)]))
    assert "tail" not in genres(top(sqlite_store, "stranger", 50))


def test_twenty_new_accounts_make_no_trend_on_movietweetings(sqlite_store, data_dir):
    load(sqlite_store, data_dir / "movietweetings" / "ratings.dat")
    with sqlite_store.snapshot() as snapshot:
        film = snapshot.item_ids()[np.flatnonzero(snapshot.popularity() == 3)[0]]
        newest = int(snapshot.ratings().times.max()) // 10**6
    votes = [{"user": f"new{n}", "item": film, "value": 10, "timestamp": newest + n} for n in range(20)]
    sqlite_store.record(votes)
    refit(sqlite_store, rng=rng())
    sampler = Sampler(sqlite_store)
    answers = sampler.recommend_many(["stranger", *list(sampler.users())[::40]])
    shown = [film in [each.item for each in answer.items] for answer in answers]
    assert not shown[0] and np.mean(shown) < 0.05


def test_an_item_that_one_user_has_leads_to_none_of_that_users_history(sqlite_store):
    events = log()
    private = [{"user": "ann", "item": item} for item in ("g0-15", "secret", "g3-17", "g5-19")]
    ranking = fitted(sqlite_store, events + after(events, private)).ranking
    secret = len(ranking.factors) - 1
    assert not ranking.factors[secret].any()
    linked = [term for term in ranking.terms if term.links and term.personal and not term.own]
    assert {term.name for term in linked} >= {"neighbours", "next", "last", "two_steps"}
    for term in linked:
        links = term.links.matrix.toarray()
        assert not links[secret].any() and not links[:, secret].any()
    popular = top(sqlite_store, "stranger")
    assert [each.item for each in Sampler(sqlite_store).similar("secret").items] == popular
    for goal in ("next", "taste", "together"):
        assert top(sqlite_store, history=["secret"], goal=goal) == popular


@pytest.mark.parametrize(("accounts", "each"), [(30, 1), (300, 1), (30, 3)])
def test_new_accounts_do_not_lift_a_film_for_strangers(data_dir, accounts, each):
    """MovieLens has so few ratings a day that thirty at a twentieth of the weight were enough for a trend."""
    users, films, stars, times = np.loadtxt(
        data_dir / "ml-latest-small/ratings.csv", delimiter=",", skiprows=1
    ).T
    bots = users.max() + 1 + np.arange(accounts).repeat(each)
    users, films = np.append(users, bots), np.append(films, np.tile([4518, 1, 2][:each], accounts))
    stars, times = (
        np.append(stars, np.full(len(bots), 5)),
        np.append(times, times.max() + np.arange(len(bots))),
    )
    names, items = np.unique(films, return_inverse=True)
    shape, seen = (int(users.max()) + 1, len(names)), np.ones(len(items), np.bool_)
    rows = Rows.gather(users, items, stars, (times * 10**6).astype(np.int64), seen, shape)
    likes, film = Likes("stars", 5), names.searchsorted(4518)
    recent = recent_likes(likes.of(rows), Whole(likes.of(rows)))
    assert np.count_nonzero(recent > recent[film]) > 200
    # Nor does the reranker see a rise, over any of its half-lives.
    traits = traits_of(Timeline.of(rows), likes).table[:, : ALL_TIME + 1]
    assert (np.count_nonzero(traits > traits[film], axis=0) > 100).all()
