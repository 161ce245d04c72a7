"""Judges a description on the events since its snapshot, which it has not seen."""

from typing import NamedTuple

import numpy as np

from lensq.events.times import now_micros
from lensq.fitting.description import Description, Live
from lensq.linalg.arrays import Mask
from lensq.ranking import Data
from lensq.ranking.cases import basket_cases, cases_before
from lensq.ranking.judge import FEWEST_CASES, Judge, reweighed
from lensq.ranking.tasks import Weights
from lensq.ranking.terms.together import Together
from lensq.ranking.timeline import NOT_LOGGED, Timeline

# Each case costs a scan of the factors. So there are fewer where those are large.
_FEWEST_TO_TRY, _MOST_CASES, _FACTORS_TO_SCAN = 300, 2000, 4 * 10**9
# Long rows cost more, so the cases may hold only this many times the ratings.
_READINGS, _LEAST_ROOM = 6, 300_000


class LiveReview(NamedTuple):
    """Better weights, and the live quality. Cases too few for a figure are `pending` until more come."""

    weights: Weights | None = None
    live: Live | None = None
    pending: Live | None = None

    @classmethod
    def unchanged(cls, outgoing: Description) -> "LiveReview":
        return cls(outgoing.ranking.weights, None, outgoing.summary.pending)


def unseen_by(description: Description, timeline: Timeline) -> Mask:
    """The entries that arrived after the description's snapshot. Outside the log, only times can tell."""
    summary = description.summary
    later = timeline.states.times > (np.iinfo(np.int64).max if summary.newest is None else summary.newest)
    return np.where(timeline.sequence == NOT_LOGGED, later, timeline.sequence >= summary.logged)


def review(outgoing: Description, data: Data, rng: np.random.Generator) -> LiveReview:
    """Guess each newer like from the user's row before it. Measure that, and improve the weights."""
    ranking, timeline, pending = outgoing.ranking, data.timeline, outgoing.summary.pending
    newer = np.flatnonzero(unseen_by(outgoing, timeline))
    if ranking.weights is None or not len(newer):
        return LiveReview.unchanged(outgoing)
    most = min(max(_FACTORS_TO_SCAN // max(ranking.factors.size, 1), _FEWEST_TO_TRY), _MOST_CASES)
    room = max(_READINGS * len(timeline.sequence), _LEAST_ROOM)
    cases, content = (
        cases_before(timeline, newer, ranking.likes, most, rng, room),
        ranking.link_content(data.content),
    )
    judge = Judge(ranking, "next", cases["next"], content)
    served, trending = judge.ndcg(), judge.trending_ndcg()
    if ranking.links(Together.name) is not None:
        cases["together"] = basket_cases(timeline, newer, ranking.likes, most // 4, rng)
    ranking = reweighed(ranking, cases, content, first=False)
    if pending is not None:
        served = np.append(served, [pending.ndcg] * pending.ratings)
        trending = np.append(trending, [pending.trending_ndcg] * pending.ratings)
    if not len(served):
        return LiveReview(ranking.weights)
    live = Live(float(served.mean()), float(trending.mean()), len(served), outgoing.version, now_micros())
    return LiveReview(ranking.weights, *((live, None) if live.ratings >= FEWEST_CASES else (None, live)))
