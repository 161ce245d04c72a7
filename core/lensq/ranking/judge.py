"""The one judge. Weights, live quality, the gate, `evaluate` and tuning all score their cases here."""

from dataclasses import replace

import numpy as np

from lensq.linalg.arrays import Array, Floats, Indices
from lensq.linalg.parts import Parts
from lensq.ranking.cases import Cases
from lensq.ranking.content import ContentLinks
from lensq.ranking.metrics import Metrics, Scorer, find_hits, measure, ndcg, same_for_all, top_items
from lensq.ranking.reranker.ordering import rerank
from lensq.ranking.rows import Rows
from lensq.ranking.score import RankingFactors
from lensq.ranking.shortlist import Shortlists
from lensq.ranking.splits import Split
from lensq.ranking.tasks import Task
from lensq.ranking.weights import REPEAT_TERMS, choose

# With fewer cases there is no figure, and no objection.
FEWEST_CASES = 30
_LIST_LENGTH = 64
# For a fit whose weights are only a first guess.
_BROAD_LENGTH, _LISTING_WEIGHT = 200, 0.3
# Weights move half way to the best with this many hopeful cases: from a first guess, and from chosen ones.
_FIRST_INERTIA, _INERTIA = 30, 200


class Judge:
    """Scores a fit on cases that it has not seen, as the sampler would answer them.

    `count` is the length of an answer.
    """

    def __init__(
        self, ranking: RankingFactors, task: Task, cases: Split, content: ContentLinks, count: int = 10
    ) -> None:
        self._score, self._cases, self._count = ranking.score(task, content), cases, count
        self._trending = same_for_all(ranking.trending, cases.rows.width)

    def top(self) -> Indices:
        """Each case's answer, from the best item down."""
        return self._top_by(self._served)

    def ndcg(self) -> Floats:
        """Of each case."""
        return self._ndcg(self.top())

    def trending_ndcg(self) -> Floats:
        """Of each case, if everyone got the fit's trending list."""
        return self._ndcg(self._top_by(self._trending))

    def metrics(self, instead: Array | None = None) -> Metrics:
        """Of the answers, or of one list for everyone, by the items' scores `instead`."""
        top = self.top() if instead is None else self._top_by(same_for_all(instead, self._cases.rows.width))
        return measure(top, self._cases.test, self._count)

    def weights(
        self, only: frozenset[str] | None = None, *, first: bool = False, beside: Parts[Rows] | None = None
    ) -> dict[str, float]:
        """The task's weights, or `only` some, moved towards the best for these cases.

        If they are a `first` guess, every term gets to list items however little it weighs so far. The lists
        are made wherever the parts `beside` are.
        """
        score, rows = self._score, self._cases.rows
        assert score.ranking.weights is not None
        # No weight matters to a user with no rating that the description knows.
        known = (rows.items < len(score.ranking.factors)) & (score.ranking.likes(rows.values) != 0)
        personal, listing = self._cases.take(np.flatnonzero(rows.select(known).lengths)), score
        if first:
            lifted = (each._replace(weight=max(each.weight, _LISTING_WEIGHT)) for each in score.summands)
            listing = score._replace(summands=tuple(lifted))
        if personal.rows.shape[0] >= FEWEST_CASES:
            lists = Shortlists(listing, personal, _BROAD_LENGTH if first else _LIST_LENGTH, beside=beside)
            if lists.hopeful >= FEWEST_CASES:
                return choose(
                    score, lists, _FIRST_INERTIA if first else max(_INERTIA, lists.hopeful), only, first
                )
        return score.ranking.weights[score.task]

    def _served(self, cases: Indices) -> Array:
        """A user about whom the description says nothing is served the trending list."""
        rows = self._cases.rows.take(cases)
        scores = self._score.dense(rows)
        rerank(self._score, rows, scores)
        silent = np.flatnonzero(~scores.any(axis=1))
        scores[silent] = self._trending(silent)
        return scores

    def _top_by(self, scorer: Scorer) -> Indices:
        rows = self._cases.rows
        if self._score.task == "repeat":
            rows = rows._replace(seen=np.zeros_like(rows.seen))
        return top_items(scorer, rows, self._count)

    def _ndcg(self, top: Indices) -> Floats:
        return ndcg(find_hits(top, self._cases.test), np.diff(self._cases.test.indptr))


def reweighed(
    ranking: RankingFactors,
    cases: Cases,
    content: ContentLinks,
    *,
    first: bool,
    beside: Parts[Rows] | None = None,
) -> RankingFactors:
    """With the weights that do best on cases that it has not seen.

    `first` says that its own were only a first guess.
    """
    weights = dict(ranking.weights or {})

    def follow_next() -> None:
        weights["repeat"] = weights["next"] | {name: weights["repeat"][name] for name in REPEAT_TERMS}

    for task, split in cases.items():
        only = None
        if task == "repeat" and split.unseen().test.nnz == split.test.nnz:
            # With no repeat, these cases say nothing of the other terms that those of "next" did not.
            only = REPEAT_TERMS
        if task == "repeat" and (first or only):
            follow_next()
        ranking = replace(ranking, weights=dict(weights))
        weights[task] = Judge(ranking, task, split, content).weights(only, first=first, beside=beside)
    if "next" in cases and "repeat" not in cases:
        follow_next()
    return replace(ranking, weights=weights)
