"""Each term beside its definition in plain NumPy, and the ways to sum them beside each other."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse

from lensq.engine.personalisation import Personaliser
from lensq.ranking import Data, RankingFactors, RankingSettings, Rows, fit_ranking
from lensq.ranking.content import NO_CONTENT
from lensq.ranking.likes import Likes
from lensq.ranking.profile import profile_of
from lensq.ranking.tasks import TASKS
from lensq.ranking.weights import starting_weights
from lensq.store import Row

SETTINGS = RankingSettings(rank=6)
ITEMS = 40
# The last four are newer than the fit.
TAGS = {j: ([f"colour{j % 3}", f"size{j % 7}"][: 1 + j % 2], "") for j in range(ITEMS + 4)}


def rng():
    return np.random.default_rng(0)


def only(ranking, name):
    weights = {"next": dict.fromkeys(ranking.weights["next"], 0.0) | {name: 1.0}}
    return replace(ranking, weights=weights)


def row_of(items, times, values=None, seen=None, width=ITEMS):
    values = np.ones(len(items)) if values is None else np.array(values, float)
    seen = np.ones(len(items), bool) if seen is None else np.array(seen)
    return Rows(np.array([0, len(items)]), np.array(items), values, np.array(times), seen, width)


@pytest.fixture(scope="module")
def log():
    """Stars, with tied times and ratings that are not seen."""
    random = rng()
    users, items = np.nonzero(random.random((80, ITEMS)) < 0.25)
    values, times = random.choice([1.0, 4, 5], len(users)), random.integers(0, 30, len(users))
    return Rows.gather(users, items, values, times, random.random(len(users)) < 0.7, (80, ITEMS))


@pytest.fixture(scope="module")
def ranking(log):
    return fit_ranking(log, SETTINGS, rng(), weights=starting_weights(SETTINGS, timed=True))


def test_newer_ratings_weigh_more_and_ties_share_their_places():
    row = row_of([0, 1, 2, 3, 4], [5, 9, 5, 1, 99], [1, 1, 1, -1, 0])
    profile = profile_of(*row[:5], Likes("raw"), "next")
    places = np.arange(1, 5) ** -1.15
    tied = places[1:3].mean()
    np.testing.assert_allclose(
        profile.recent, np.array([tied, places[0], tied, -places[3], 0]) * 4 / places.sum()
    )
    assert profile_of(*row[:5], Likes("raw"), "taste").recent.tolist() == [1, 1, 1, -1, 0]


def test_next_counts_what_came_within_five_likes(log, ranking):
    liked = log.select(log.values > 3)
    # Distinct times, or the order within a tie would decide what is within five.
    liked = liked._replace(times=rng().permutation(len(liked.times)))
    ranking = fit_ranking(liked, SETTINGS, rng(), weights=ranking.weights)
    pairs = np.zeros((ITEMS, ITEMS))
    for user in range(80):
        row = liked.take(np.array([user]))
        items = row.items[np.argsort(row.times)]
        for gap in range(1, 6):
            pairs[items[:-gap], items[gap:]] += 0.7 ** (gap - 1)
    counts, recent = ranking.popularity, ranking.recent
    rising = np.sqrt((recent + 3) / (counts * recent.sum() / counts.sum() + 3))
    expected = (pairs + 0.3 * pairs.T) / counts[:, None] ** 0.5 / counts**0.2 * rising
    found = ranking.links("next").matrix.toarray()
    np.testing.assert_allclose(found / found.max(), expected / expected.max(), atol=1e-5)


def test_likes_of_one_moment_make_no_pair(log):
    assert fit_ranking(log._replace(times=log.users), SETTINGS, rng()).links("next") is None


def test_the_trend_forgets_and_without_times_is_popularity():
    # 3,000 users like item 0, and then 300 like item 1.
    users = np.arange(3300)
    rows = Rows.gather(users, users // 3000, np.ones(3300), users, users >= 0, (3300, 2))
    old, new = fit_ranking(rows, SETTINGS, rng()).trending
    assert new > 2 * old
    assert fit_ranking(rows.matrix, SETTINGS, rng()).trending == pytest.approx([3000, 300])


def test_tags_add_the_cosine_of_tf_idf(ranking):
    names = sorted({tag for tags, _ in TAGS.values() for tag in tags})
    has = np.array([[name in tags for name in names] for tags, _ in TAGS.values()])
    vectors = has * np.log((len(has) + 1) / has.sum(axis=0))
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    row, table = row_of([1, 42], [0, 0], [5, 5], width=len(has)), NO_CONTENT.updated(TAGS)
    old, new = (only(ranking, name).scores(row, "next", table)[0] for name in ("tags", "new"))
    assert not old[ITEMS:].any() and not new[:ITEMS].any()
    np.testing.assert_allclose((old + new) / ranking.unit, vectors @ vectors[[1, 42]].sum(axis=0), atol=1e-5)


def test_own_raises_what_is_not_seen_by_how_often_it_ends_as_seen():
    users, items = np.divmod(np.arange(200), 2)
    rows = Rows.gather(users, items, np.ones(200), 0 * users, (items == 0) & (users < 50), (100, 3))
    row = row_of([0, 1, 2, 3], [0] * 4, seen=[False, False, True, False], width=4)
    often, never, seen, new = only(fit_ranking(rows, SETTINGS, rng()), "own").scores(row)[0]
    assert often > new > never > seen == 0


@pytest.mark.parametrize("goal", TASKS)
def test_measuring_answering_and_explaining_give_one_score(log, ranking, goal):
    weights = {
        task: {name: weight or 0.3 for name, weight in each.items()} for task, each in ranking.weights.items()
    }
    ranking = RankingFactors.from_arrays(ranking.to_arrays(), SETTINGS, weights)
    personal, items = Personaliser(ranking), np.arange(len(TAGS))
    table = NO_CONTENT.updated(TAGS, [(items, rng().standard_normal((len(items), 5), np.float32))])
    rows = [log.take(np.array([user])) for user in range(10)]
    rows += [row_of([2, 5], [1, 2], [1, 1]), row_of([3, 41], [2, 1], [5, 4], [True, False])]
    used = set()
    for rows_of_one in rows:
        wide, row = (
            rows_of_one._replace(width=len(items)),
            Row(rows_of_one.items.astype(np.int64), *rows_of_one[2:5]),
        )
        expected = ranking.scores(wide, goal, table)[0]
        profile = personal.profile(row, goal)
        taste = personal.taste(profile, goal, table)
        served = np.pad(ranking.factors @ taste.vector, (0, 4))
        served[taste.near] += taste.bonus
        shares = personal.contributions(profile, goal, table, items)
        explained = sum(share.reshape(len(items), -1).sum(axis=1) for share in shares.values())
        picked = ranking.score(goal, ranking.link_content(table)).at(wide, items)[0]
        np.testing.assert_allclose([served, explained, picked], [expected] * 3, rtol=1e-4, atol=1e-5)
        used |= shares.keys()
    assert used == weights[goal].keys()


def test_without_times_both_goals_agree(ratings):
    ranking = fit_ranking(Data(Rows.of(ratings)), SETTINGS, rng())
    np.testing.assert_allclose(ranking.scores(ratings, "next"), ranking.scores(ratings, "taste"), atol=1e-4)


def walks(follow):
    """Each user keeps to a genre of 30 items, and steps through it in order or at random."""
    random, users = rng(), np.repeat(np.arange(900), 8)
    steps = [
        (random.integers(30) + np.arange(8)) % 30 if follow else random.permutation(30)[:8]
        for _ in range(900)
    ]
    items, times = users % 6 * 30 + np.concatenate(steps), np.tile(np.arange(8), 900) * 1000 + users
    return Rows.gather(users, items, np.ones(len(users)), times, users >= 0, (900, 180))


def test_a_fit_weighs_order_only_where_it_tells():
    ordered, shuffled = (
        fit_ranking(walks(follow), SETTINGS, rng()).weights["next"] for follow in (True, False)
    )
    assert ordered["next"] / ordered["taste"] > 2 * shuffled["next"] / shuffled["taste"]


def test_a_fit_weighs_tags_only_where_they_tell():
    """Each item has one or two likes, so only tags can say which genre it is of."""
    random, users = rng(), np.repeat(np.arange(600), 5)
    items = users % 60 * 30 + np.concatenate([random.permutation(30)[:5] for _ in range(600)])
    rows = Rows.of(sparse.csr_array((np.ones(len(users)), (users, items))))

    def weight(genres):
        tags = NO_CONTENT.updated({item: ([str(genre)], "") for item, genre in enumerate(genres)})
        weights = fit_ranking(Data(rows, tags), SETTINGS, rng()).weights["taste"]
        return weights["tags"] / (weights["taste"] + weights["neighbours"])

    genres = np.arange(rows.width) // 30
    assert weight(genres) > 2 * weight(random.permutation(genres))
