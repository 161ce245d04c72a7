"""The one judge. Weights, live quality, the refitter's gate and tuning all score their cases here."""

from dataclasses import replace

import numpy as np

from lensq.linalg.arrays import Floats
from lensq.linalg.parts import Parts
from lensq.ranking.cases import Cases
from lensq.ranking.content import ContentLinks
from lensq.ranking.metrics import discounts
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

    `count` is how deep the NDCG goes. With `broad`, every term gets to list items however little it weighs
    so far. That is for choosing first weights, and the NDCG is then only close.
    """

    def __init__(
        self,
        ranking: RankingFactors,
        task: Task,
        cases: Split,
        content: ContentLinks,
        count: int = 10,
        *,
        broad: bool = False,
        beside: Parts[Rows] | None = None,
    ) -> None:
        self._score, self._cases, self._count, self._broad = ranking.score(task, content), cases, count, broad
        rows, listing = cases.rows, self._score
        # A user with no rating that the description knows is served the trending list.
        known = (rows.items < len(ranking.factors)) & (ranking.likes(rows.values) != 0)
        self._personal = np.flatnonzero(rows.select(known).lengths)
        if broad:
            lifted = (each._replace(weight=max(each.weight, _LISTING_WEIGHT)) for each in listing.summands)
            listing = listing._replace(summands=tuple(lifted))
        length = max(_BROAD_LENGTH if broad else _LIST_LENGTH, 2 * count)
        personal = cases.take(self._personal)
        self._lists = Shortlists(listing, personal, length, beside=beside) if len(self._personal) else None

    def ndcg(self) -> Floats:
        """Of each case."""
        served = self.trending_ndcg()
        if self._lists is not None:
            weights = np.array([each.weight for each in self._score.summands])
            served[self._personal] = self._lists.ndcg(weights, self._count)
        return served

    def trending_ndcg(self) -> Floats:
        """Of each case, if everyone got the fit's trending list."""
        scores, test, rows = self._score.ranking.trending, Rows.of(self._cases.test), self._cases.rows
        last = max(rows.width, len(scores)) + self._count
        places, liked = np.full(last, last), np.flatnonzero(scores > 0)
        places[liked[np.argsort(-scores[liked], kind="stable")]] = np.arange(len(liked))
        left_out = rows.select(rows.seen & (self._score.task != "repeat") & (places[rows.items] < last))
        keys, wanted = np.sort(left_out.users * last + places[left_out.items]), places[test.items]
        ahead = keys.searchsorted(test.users * last + wanted) - left_out.starts[test.users]
        worth = discounts(self._count)
        gains = np.append(worth, 0)[np.minimum(wanted - ahead, self._count)]
        ideal = worth.cumsum()[np.minimum(test.lengths, self._count) - 1]
        return np.asarray(np.bincount(test.users, gains, len(ideal)) / ideal)

    def weights(self, only: frozenset[str] | None = None) -> dict[str, float]:
        """The task's weights, or `only` some, moved towards the best for these cases."""
        assert self._score.ranking.weights is not None
        if self._lists is None or self._lists.hopeful < FEWEST_CASES:
            return self._score.ranking.weights[self._score.task]
        inertia = _FIRST_INERTIA if self._broad else max(_INERTIA, self._lists.hopeful)
        return choose(self._score, self._lists, inertia, only, first=self._broad)


def reweighed(
    ranking: RankingFactors,
    cases: Cases,
    content: ContentLinks,
    *,
    first: bool,
    beside: Parts[Rows] | None = None,
) -> tuple[RankingFactors, dict[Task, Judge]]:
    """With the weights that do best on cases that it has not seen, and the judges of the weights that it had.

    `first` says that those were only a first guess.
    """
    weights, judges = dict(ranking.weights or {}), {}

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
        judges[task] = Judge(ranking, task, split, content, broad=first, beside=beside)
        weights[task] = judges[task].weights(only)
    if "next" in cases and "repeat" not in cases:
        follow_next()
    return replace(ranking, weights=weights), judges
