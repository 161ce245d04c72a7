"""Chooses the terms' weights, by coordinate ascent on the NDCG of held-out likes."""

import numpy as np

from lensq.linalg.arrays import Floats
from lensq.options import Goal
from lensq.ranking.score import Score
from lensq.ranking.settings import RankingSettings
from lensq.ranking.shortlist import Shortlists
from lensq.ranking.tasks import Weights
from lensq.ranking.terms import TERMS
from lensq.ranking.terms.neighbours import Neighbours
from lensq.ranking.terms.taste import Recency, Taste
from lensq.ranking.terms.trend import Trend

# Deeper than an answer, since more places make for a smoother measure.
_COUNT = 20
_ROUNDS = 3
_LADDER = 2.0 ** np.arange(-7, 3)
# With fewer hopeful users, the weights stay as they are.
_FEWEST_USERS = 30
# A move must gain this many standard errors.
_CERTAINTY = 0.5
# The share of the taste's weight that goes to new ratings, in a store whose old ones have no order.
_RECENT_SHARE = 0.3


def starting_weights(settings: RankingSettings, timed: bool) -> Weights:
    weights = {
        goal: {term.name: term.start[goal] for term in TERMS if goal in term.start}
        for goal in ("next", "taste")
    }
    if settings.neighbour_weight is not None:
        weights["taste"][Neighbours.name] = weights["taste"][Taste.name]
    return weights if timed else without_time(weights["taste"])


def without_time(taste: dict[str, float]) -> Weights:
    """Weights under which both goals give the same scores to a row whose ratings have no order."""
    recent = _RECENT_SHARE * taste[Taste.name]
    timely = {Taste.name: taste[Taste.name] - recent, Recency.name: recent, Trend.name: 0.0}
    return {"next": {term.name: 0.0 for term in TERMS} | taste | timely, "taste": taste}


def choose(score: Score, lists: Shortlists, inertia: float) -> dict[str, float]:
    """The goal's weights, moved towards the best for these lists: half way with `inertia` hopeful users."""
    assert score.ranking.weights is not None
    weights = score.ranking.weights[score.task]
    if lists.hopeful < _FEWEST_USERS:
        return weights
    names, given = [each.term.name for each in score.summands], _given(score.ranking.settings, score.task)
    floors = {
        at: each.term.least
        for at, each in enumerate(score.summands)
        if each.term.least is not None and each.term.name not in given
    }
    start = np.array([weights[name] for name in names])
    best = _climb(lists, start, floors, rescale=not given)
    step = lists.hopeful / (lists.hopeful + inertia)
    moved = start + step * (best - start)
    # A term that is all but off still costs every answer its time.
    moved[(best == 0) & (moved < _LADDER[2])] = 0
    return weights | dict(zip(names, moved.round(4).tolist(), strict=True))


def _given(settings: RankingSettings, goal: Goal) -> set[str]:
    """A `neighbour_weight` in the settings fixes the ratio of two terms."""
    return (
        {Taste.name, Neighbours.name} if settings.neighbour_weight is not None and goal == "taste" else set()
    )


def _climb(lists: Shortlists, start: Floats, floors: dict[int, float], rescale: bool) -> Floats:
    free = list(floors)

    def with_weight(weights: Floats, at: int, weight: float) -> Floats:
        weights = weights.copy()
        weights[at] = weight
        # Only ratios matter to the order. Their sum is kept, so that the other terms keep their standing.
        if rescale and weights[free].any():
            weights[free] *= start[free].sum() / weights[free].sum()
        weights[free] = np.maximum(weights[free], list(floors.values()))
        return weights

    best, worth = start, lists.ndcg(start, _COUNT)
    for _ in range(_ROUNDS):
        before = best
        for at, floor in floors.items():
            trials = [with_weight(best, at, weight) for weight in (floor, *_LADDER[floor < _LADDER])]
            gains = np.array([lists.ndcg(trial, _COUNT) for trial in trials]) - worth
            # The least that each gain is likely to be, which favours a short move over a lucky long one.
            sure = gains.sum(axis=1) - _CERTAINTY * np.sqrt(np.square(gains).sum(axis=1))
            if sure.max() > 0:
                best, worth = trials[sure.argmax()], worth + gains[sure.argmax()]
        if best is before:
            break
    return best
