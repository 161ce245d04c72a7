"""What the ratings since a description's snapshot say of it. It has not seen them, so they test it."""

from typing import NamedTuple

import numpy as np

from lensq.events.times import now_micros
from lensq.fitting.description import Description, Live
from lensq.linalg.arrays import Array
from lensq.ranking import Data, Split
from lensq.ranking.metrics import discounts
from lensq.ranking.score import Weights
from lensq.ranking.shortlist import Shortlists
from lensq.ranking.splits import cases_before
from lensq.ranking.weights import choose

COUNT = 10
_LIST_LENGTH = 64
# Each case costs a scan of the factors. So there are fewer where those are large.
_FEWEST_CASES, _MOST_CASES, _FACTORS_TO_SCAN = 300, 2000, 4 * 10**9
# Long rows cost more, so the cases may hold only this many times the ratings.
_READINGS, _LEAST_ROOM = 6, 300_000
# One refit moves the weights half way to the best only with this many hopeful cases, and never further.
_INERTIA = 200


class Review(NamedTuple):
    """`live` is None if no like is newer than the description."""

    weights: Weights | None
    live: Live | None = None


def review(outgoing: Description, data: Data, rng: np.random.Generator) -> Review:
    """Guess each newer like from the user's ratings before it. Measure that, and improve the weights."""
    ranking, rows = outgoing.ranking, data.sample
    if ranking.weights is None or outgoing.summary.newest is None:
        return Review(None)
    newer = np.flatnonzero(rows.times > outgoing.summary.newest)
    newer = newer[ranking.likes(rows.values[newer]) > 0]
    most = min(max(_FACTORS_TO_SCAN // max(ranking.factors.size, 1), _FEWEST_CASES), _MOST_CASES)
    room = max(_READINGS * len(rows.times), _LEAST_ROOM)
    cases = cases_before(rows, newer, rng.random(len(rows.times)), most, rng, room)
    if cases.test.nnz == 0:
        return Review(ranking.weights)

    score = ranking.score("next", ranking.link_tags(data.tags))
    trending = _ndcg_of_one_list(ranking.trending, cases)
    # A user with no rating that the description knows is served the trending list.
    counted = (cases.rows.items < len(ranking.factors)) & (ranking.likes(cases.rows.values) != 0)
    known = np.flatnonzero(cases.rows.select(counted).lengths)
    served, weights = trending.copy(), ranking.weights
    if len(known):
        lists = Shortlists(score, cases.take(known), _LIST_LENGTH)
        served[known] = lists.ndcg(np.array([each.weight for each in score.summands]), COUNT)
        weights = weights | {"next": choose(score, lists, max(_INERTIA, lists.hopeful))}
    live = Live(float(served.mean()), float(trending.mean()), len(served), outgoing.version, now_micros())
    return Review(weights, live)


def _ndcg_of_one_list(scores: Array, cases: Split) -> Array:
    places = np.full(cases.rows.width, np.inf)
    liked = np.flatnonzero(scores > 0)
    places[liked[np.argsort(-scores[liked], kind="stable")]] = np.arange(len(liked))
    wanted, users = places[cases.test.indices], cases.rows.users
    seen_ahead = np.bincount(users, places[cases.rows.items] < wanted[users], len(wanted))
    return np.asarray(np.append(discounts(COUNT), 0)[np.minimum(wanted - seen_ahead, COUNT).astype(np.int64)])
