"""The ranking fit: a decomposition, the terms, and their weights."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from lensq.linalg.arrays import Floats32, Sparse
from lensq.linalg.parts import Parts, Whole
from lensq.options import Goal
from lensq.ranking.decomposition import Decomposition, decompose
from lensq.ranking.fold_in import fold_in
from lensq.ranking.likes import Likes, decide
from lensq.ranking.rows import Rows
from lensq.ranking.score import RankingFactors, Weights
from lensq.ranking.settings import RankingSettings
from lensq.ranking.shortlist import Shortlists
from lensq.ranking.splits import Split, cases_before, random_entries
from lensq.ranking.tags import NO_TAGS, TagTable
from lensq.ranking.terms import TERMS
from lensq.ranking.terms.term import Evidence
from lensq.ranking.terms.trend import recent_likes
from lensq.ranking.weights import choose, starting_weights, without_time

# Held out to choose weights: the newest ratings, and a share of the ratings of some users.
_NEWEST_SHARE, _NEWEST_RATINGS = 0.05, 6000
_RANDOM_SHARE, _RANDOM_USERS = 0.1, 2500
_FEWEST_RATINGS = 500
_LIST_LENGTH, _LISTING_WEIGHT, _INERTIA = 200, 0.3, 30
_VALIDATION_PASSES, _WARM_PASSES = 3, 1
# Times count once this share of the ratings is outside the commonest moment, such as that of an import.
_TIMED_SHARE = 0.2


class Data(NamedTuple):
    """What a fit reads. `sample` is in memory, and is all that there is unless `parts` hold every row.

    `typed` says that the values are sums of the weights of event types. `outside` holds the rows that have an
    item which a budget's sample lacks.
    """

    sample: Rows
    tags: TagTable = NO_TAGS
    typed: bool = False
    parts: Parts[Rows] | None = None
    outside: Parts[Rows] | None = None

    @classmethod
    def of(cls, ratings: "Data | Rows | Sparse") -> "Data":
        return ratings if isinstance(ratings, Data) else cls(Rows.of(ratings))

    @property
    def rows(self) -> Parts[Rows]:
        return self.parts or Whole(self.sample)

    def likes(self, settings: RankingSettings) -> Likes:
        return decide(self.sample.values, settings, self.typed)


def fit_ranking(
    ratings: Data | Rows | Sparse,
    settings: RankingSettings,
    rng: np.random.Generator,
    *,
    weights: Weights | None = None,
    start: RankingFactors | None = None,
) -> RankingFactors:
    """Without `weights`, a second fit chooses them. From a `start`, the factors take fewer passes."""
    data, (fitting, validating) = Data.of(ratings), rng.spawn(2)
    likes = data.likes(settings)
    sample, parts = likes.of(data.sample), data.parts and data.parts.map(_liked, likes)
    passes, guess = (None, None) if start is None else (_WARM_PASSES, _directions(start))
    chosen, decomposition = data.rows.together(
        lambda: weights or validate(data, sample, likes, settings, validating),
        lambda: decompose(sample, settings, fitting, passes, parts, guess),
    )
    if data.outside is not None:
        decomposition = fold_in(decomposition, settings, sample, data.outside.map(_liked, likes))
    return assemble(decomposition, settings, likes, sample, chosen, parts)


def assemble(
    decomposition: Decomposition,
    settings: RankingSettings,
    likes: Likes,
    sample: Rows,
    weights: Weights,
    parts: Parts[Rows] | None = None,
) -> RankingFactors:
    """The cheaper half of the fit. `sample` and `parts` have likes for values."""
    gains, scales = decomposition.gains(settings), decomposition.item_scales
    factors = decomposition.vectors[:, : len(gains)] * np.sqrt(gains, dtype=np.float32)
    popularity = decomposition.popularity
    unit = float(np.einsum("jd,jd->j", factors, factors) @ popularity / max(popularity.sum(), 1)) or 1.0
    factors *= scales[:, None]
    parts = parts or Whole(sample)
    recent = recent_likes(sample, parts)
    evidence = Evidence(settings, decomposition, recent, unit)
    terms = tuple(filter(None, parts.together(*(partial(kind.fit, evidence) for kind in TERMS))))
    return RankingFactors(
        settings, likes, factors, scales**-2, popularity, terms, weights, unit, recent.astype(np.float32)
    )


def is_timed(rows: Rows) -> bool:
    _, counts = np.unique(rows.times[:: len(rows.times) // 10_000 + 1], return_counts=True)
    return bool(counts.max(initial=0) < (1 - _TIMED_SHARE) * counts.sum())


def validate(
    data: Data, rows: Rows, likes: Likes, settings: RankingSettings, rng: np.random.Generator
) -> Weights:
    """Fit to all but some ratings, and choose on those: the newest for "next", and any for "taste".

    `rows` is the sample with likes for values.
    """
    timed, size = is_timed(rows), len(rows.values)
    weights = starting_weights(settings, timed)
    if size < _FEWEST_RATINGS:
        return weights
    # The cases keep the stored values, since a score turns those into likes itself.
    stored = data.sample.select(likes(data.sample.values) != 0).all_seen()
    users = np.sort(rng.permutation(np.flatnonzero(rows.lengths > 1))[:_RANDOM_USERS])
    some, held = stored.take(users), np.zeros(size, np.bool_)
    held[rows.entries_of(users)[1]] = any_of = random_entries(some, _RANDOM_SHARE, rng)
    cases: dict[Goal, Split] = {"taste": Split.holding(some, any_of).relevant(likes)}
    if timed:
        ties, count = rng.random(size), min(int(_NEWEST_SHARE * size), _NEWEST_RATINGS)
        late = np.flatnonzero(rows.times >= np.partition(rows.times, -count)[-count])
        newest = late[np.lexsort((ties[late], rows.times[late]))[-count:]]
        held[newest] = True
        cases["next"] = cases_before(stored, newest[rows.values[newest] > 0], ties, count, rng)
    rest = rows.select(~held)
    trial = assemble(decompose(rest, settings, rng, _VALIDATION_PASSES), settings, likes, rest, weights)
    trial = reweighed(trial, cases, data.tags, data.parts)
    assert trial.weights is not None
    return trial.weights if timed else without_time(trial.weights["taste"])


def reweighed(
    ranking: RankingFactors, cases: dict[Goal, Split], tags: TagTable, beside: Parts[Rows] | None = None
) -> RankingFactors:
    """With the weights that do best on cases that it was not fitted to."""
    weights, links = dict(ranking.weights or {}), ranking.link_tags(tags)
    for goal, split in cases.items():
        split = split.take(np.flatnonzero((np.diff(split.test.indptr) > 0) & (split.rows.lengths > 0)))
        if split.test.nnz:
            score = ranking.score(goal, links)
            # Every term gets to list items, however little it weighs so far.
            broad = tuple(each._replace(weight=max(each.weight, _LISTING_WEIGHT)) for each in score.summands)
            lists = Shortlists(score._replace(summands=broad), split, _LIST_LENGTH, beside=beside)
            weights[goal] = choose(score, lists, _INERTIA)
    return replace(ranking, weights=weights)


def _liked(rows: Rows, likes: Likes) -> Rows:
    return likes.of(rows)


def _directions(ranking: RankingFactors) -> Floats32:
    """The singular vectors that the factors were made from."""
    vectors: Floats32 = ranking.factors * np.sqrt(ranking.input_weights)[:, None]
    vectors /= np.maximum(np.sqrt(np.einsum("jd,jd->d", vectors, vectors)), np.float32(1e-30))
    return vectors
