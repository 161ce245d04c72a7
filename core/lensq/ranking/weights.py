"""Chooses the terms' weights, by coordinate ascent on the NDCG of held-out likes."""

import numpy as np

from lensq.linalg.arrays import Floats, Mask
from lensq.ranking.score import Score
from lensq.ranking.settings import RankingSettings
from lensq.ranking.shortlist import Shortlists
from lensq.ranking.tasks import TASKS, Task, Weights
from lensq.ranking.terms import TERMS
from lensq.ranking.terms.neighbours import Neighbours
from lensq.ranking.terms.taste import Recency, Taste
from lensq.ranking.terms.trend import Trend

# The terms that raise a row's own items, whether or not they count as seen.
REPEAT_TERMS = frozenset(term.name for term in TERMS if "repeat" in term.start)
OWN_TERMS = frozenset(term.name for term in TERMS if term.own)

# Deeper than an answer, since more places make for a smoother measure.
_COUNT = 20
_ROUNDS = 3
_LADDER = 2.0 ** np.arange(-7, 3)
# A row's own items may have to stand far above the rest, or below them.
_OWN_LADDER = np.append(2.0 ** np.arange(-7, 6), -(2.0 ** np.arange(-4, 6)))
_NUDGES = np.array([0.7, 1.4])
# A move must gain this many standard errors, and one that overrides the inertia this many.
_CERTAINTY, _PROOF = 0.5, 2.0
# The share of the taste's weight that goes to new ratings, in a store whose old ones have no order.
_RECENT_SHARE = 0.3


def starting_weights(settings: RankingSettings, timed: bool, repeats: bool = False) -> Weights:
    """`repeats` says that some users have come back to an item."""
    weights = {task: {term.name: term.start[task] for term in TERMS if task in term.start} for task in TASKS}
    if settings.neighbour_weight is not None:
        weights["taste"][Neighbours.name] = weights["taste"][Taste.name]
    weights["repeat"] = weights["next"] | (weights["repeat"] if repeats else {})
    return weights if timed else without_time(weights)


def without_time(weights: Weights) -> Weights:
    """Weights under which "next" gives the scores of "taste" to a row whose ratings have no order."""
    taste = weights["taste"]
    recent = _RECENT_SHARE * taste[Taste.name]
    timely = {Taste.name: taste[Taste.name] - recent, Recency.name: recent, Trend.name: 0.0}
    following = dict.fromkeys(weights["next"], 0.0) | taste | timely
    repeat = following | {name: weights["repeat"][name] for name in REPEAT_TERMS}
    return weights | {"next": following, "repeat": repeat}


def choose(
    score: Score, lists: Shortlists, inertia: float, only: frozenset[str] | None, first: bool
) -> dict[str, float]:
    """The task's weights, moved towards the best for these lists: half way with `inertia` hopeful cases.

    A `first` guess is left altogether if what remained of it would clearly do harm.
    """
    assert score.ranking.weights is not None
    terms, given = [each.term for each in score.summands], _given(score.ranking.settings, score.task)
    floors = {
        at: term.least
        for at, term in enumerate(terms)
        if term.least is not None and term.name not in given and (only is None or term.name in only)
    }
    start = np.array([each.weight for each in score.summands])
    own = np.array([term.own for term in terms])
    shared = ~own & np.isin(np.arange(len(terms)), [] if given else list(floors))
    best = _climb(lists, start, floors, own, shared)
    moved = start + lists.hopeful / (lists.hopeful + inertia) * (best - start)
    # A term that is all but off still costs every answer its time.
    moved[(best == 0) & (np.abs(moved) < _LADDER[2])] = 0
    if first and _least_gain(lists.ndcg(best, _COUNT) - lists.ndcg(moved, _COUNT), _PROOF) > 0:
        moved = best
    chosen = zip(terms, moved.round(4).tolist(), strict=True)
    return score.ranking.weights[score.task] | {term.name: weight for term, weight in chosen}


def _given(settings: RankingSettings, task: Task) -> set[str]:
    """A `neighbour_weight` in the settings fixes the ratio of two terms."""
    return (
        {Taste.name, Neighbours.name} if settings.neighbour_weight is not None and task == "taste" else set()
    )


def _least_gain(gains: Floats, errors: float) -> Floats:
    """The least that a sum of gains is likely to be, which favours a short move over a lucky long one."""
    return np.asarray(gains.sum(axis=-1) - errors * np.sqrt(np.square(gains).sum(axis=-1)))


def _climb(lists: Shortlists, start: Floats, floors: dict[int, float], own: Mask, shared: Mask) -> Floats:
    """Only ratios matter. The `shared` weights keep their sum, so that the rest keep their standing."""
    best, worth, free = start, lists.ndcg(start, _COUNT), list(floors)
    for _ in range(_ROUNDS):
        before = best
        # A row's own items come first, since a wrong weight for them hides what the other terms do.
        for at in sorted(filter(lists.speaks, free), key=lambda at: not own[at]):
            steps = np.append(_OWN_LADDER if own[at] else _LADDER, best[at] * _NUDGES)
            steps = np.unique(np.append(steps, 0).clip(min=floors[at]))
            steps = steps[np.argsort(np.abs(steps - best[at]))]
            # Each trial is a mix of three parts: this term, the other shared ones, and the rest.
            alone = np.arange(len(best)) == at
            parts = np.array([alone, best * (shared & ~alone), best * (~shared & ~alone)])
            scales = np.ones(len(steps))
            if shared[at]:
                sums = parts[1].sum() + steps
                np.divide(start[shared].sum(), sums, out=scales, where=sums > 0)
            mixes = np.column_stack([steps * scales, scales, np.ones(len(steps))])
            sure = _least_gain(lists.ndcg_of_mixes(parts, mixes, _COUNT) - worth, _CERTAINTY)
            for mix in mixes[np.argsort(-sure, kind="stable")[: min(np.count_nonzero(sure > 0), 3)]]:
                trial = mix @ parts
                trial[free] = np.maximum(trial[free], list(floors.values()))
                found = lists.ndcg(trial, _COUNT)
                if _least_gain(found - worth, _CERTAINTY) > 0:
                    best, worth = trial, found
                    break
        if best is before:
            break
    return best
