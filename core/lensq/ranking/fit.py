"""The ranking fit: a decomposition, the terms, and their weights."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np

from lensq.events.logged import LoggedEvents
from lensq.linalg.arrays import Floats32, Indices, Sparse
from lensq.linalg.parts import Parts, Whole
from lensq.ranking.cases import Cases, basket_cases, cases_before, cases_without, newest_events, random_events
from lensq.ranking.content import NO_CONTENT, Content
from lensq.ranking.content.projection import fit_projection
from lensq.ranking.contexts import fit_contexts
from lensq.ranking.decomposition import Decomposition, decompose
from lensq.ranking.fold_in import Unsampled, fold_in
from lensq.ranking.judge import Judge, reweighed
from lensq.ranking.likes import Likes
from lensq.ranking.meaning import decide
from lensq.ranking.reranker import Reranker
from lensq.ranking.reranker.learning import FEWEST_EVENTS, Window, learn
from lensq.ranking.reranker.traits import traits_of
from lensq.ranking.rows import Rows
from lensq.ranking.score import RankingFactors
from lensq.ranking.settings import RankingSettings
from lensq.ranking.tasks import Weights
from lensq.ranking.terms import TERMS
from lensq.ranking.terms.term import Evidence, Term
from lensq.ranking.terms.together import Together
from lensq.ranking.terms.trend import recent_likes
from lensq.ranking.timeline import Timeline
from lensq.ranking.weights import OWN_TERMS, starting_weights, without_time

# Held out to choose weights: the newest events, and a share of the ratings of some users.
_NEWEST_SHARE, _NEWEST_CASES, _BASKETS = 0.05, 6000, 2000
_RANDOM_SHARE, _RANDOM_USERS = 0.1, 2500
_FEWEST_RATINGS = 500
# An older window, for the reranker, has the same share of the events, and at most this many cases.
_WINDOW_CASES = 16_000
# A decomposition multiplies by the matrix once more than this. From the last factors, that once is enough.
_VALIDATION_PASSES, _WARM_PASSES = 3, 0
# Times count once this share of the ratings is outside the commonest moment, such as that of an import.
_TIMED_SHARE = 0.2


class Data(NamedTuple):
    """What a fit reads. `sample` is in memory, and is all that there is unless `parts` hold every row.

    Attributes:
        typed: The values are sums, such as of the weights of event types, and so are not stars.
        unsampled: What places the items that a budget's sample lacks.
        events: The sample's events, if the store has a log of them.
        meaning: What "auto" takes the values to mean, if that has been decided.
        in_context: Those of the sample's events that came with a context.
    """

    sample: Rows
    content: Content = NO_CONTENT
    typed: bool = False
    parts: Parts[Rows] | None = None
    unsampled: Unsampled | None = None
    events: Timeline | None = None
    meaning: Likes | None = None
    in_context: LoggedEvents | None = None

    @classmethod
    def of(cls, ratings: "Data | Rows | Sparse") -> "Data":
        return ratings if isinstance(ratings, Data) else cls(Rows.of(ratings))

    @property
    def rows(self) -> Parts[Rows]:
        return self.parts or Whole(self.sample)

    @property
    def timeline(self) -> Timeline:
        return Timeline.of(self.sample) if self.events is None else self.events

    def without(self, held: Indices) -> "Data":
        """The sample alone, as it would be without these entries of its timeline."""
        kept = np.ones(len(self.timeline.sequence), np.bool_)
        kept[held] = False
        rest = self.timeline.select(kept)
        return self._replace(sample=rest.ratings(), parts=None, unsampled=None, events=rest)

    def likes(self, settings: RankingSettings) -> Likes:
        return decide(self.sample.values, settings, self.typed, self.meaning)


def fit_ranking(
    ratings: Data | Rows | Sparse,
    settings: RankingSettings,
    rng: np.random.Generator,
    *,
    weights: Weights | None = None,
    reranker: Reranker | None = None,
    start: RankingFactors | None = None,
) -> RankingFactors:
    """Without `weights`, a second fit chooses them, and further fits train a `reranker` unless one is given.

    From a `start`, the factors take fewer passes.
    """
    data, (fitting, validating) = Data.of(ratings), rng.spawn(2)
    likes = data.likes(settings)
    sample, parts = likes.of(data.sample), data.parts and data.parts.map(_liked, likes)
    passes, guess = (None, None) if start is None else (_WARM_PASSES, _directions(start))
    (chosen, learned), decomposition = data.rows.together(
        lambda: (weights, None) if weights else validate(data, likes, settings, validating, reranker is None),
        lambda: decompose(sample, settings, fitting, passes, parts, guess),
    )
    if data.unsampled is not None:
        unsampled = data.unsampled._replace(rows=data.unsampled.rows.map(_liked, likes))
        decomposition = fold_in(decomposition, settings, sample, unsampled)
    ranking = assemble(decomposition, settings, likes, sample, chosen, parts, data.events)
    if data.in_context is not None:
        ranking = replace(ranking, contexts=fit_contexts(data.in_context, sample, ranking.trending))
    reranker = reranker or learned or Reranker()
    traits = traits_of(data.timeline, likes) if reranker.networks else None
    return replace(_projected(ranking, data, sample), reranker=reranker._replace(traits=traits))


def assemble(
    decomposition: Decomposition,
    settings: RankingSettings,
    likes: Likes,
    sample: Rows,
    weights: Weights,
    parts: Parts[Rows] | None = None,
    timeline: Timeline | None = None,
) -> RankingFactors:
    """The cheaper half of the fit. `sample` and `parts` have likes for values, and `timeline` stored ones."""
    gains, scales = decomposition.gains(settings), decomposition.item_scales
    factors = decomposition.vectors[:, : len(gains)] * np.sqrt(gains, dtype=np.float32)
    popularity = decomposition.popularity
    unit = float(np.einsum("jd,jd->j", factors, factors) @ popularity / max(popularity.sum(), 1)) or 1.0
    factors *= scales[:, None]
    parts = parts or Whole(sample)
    recent = recent_likes(sample, parts)
    if timeline is None:
        events = sample.select(sample.values > 0)
    else:
        events = timeline.states._replace(seen=timeline.seen).select(timeline.still_liked(likes))
    terms = _fit_terms(Evidence(settings, decomposition, recent, unit, events.by_time(), {}), parts)
    if not any(isinstance(term, Together) for term in terms):
        weights = weights | {"together": dict.fromkeys(weights["together"], 0.0) | weights["taste"]}
    return RankingFactors(
        settings, likes, factors, scales**-2, popularity, terms, weights, unit, recent.astype(np.float32)
    )


def _projected(ranking: RankingFactors, data: Data, likes: Rows) -> RankingFactors:
    vectors = data.content.vectors
    return replace(ranking, projection=fit_projection(vectors.rows, likes)) if vectors else ranking


def _fit_terms(evidence: Evidence, parts: Parts[Rows]) -> tuple[Term, ...]:
    fitted: dict[str, Term] = {}
    for derived in (False, True):
        kinds = [kind for kind in TERMS if kind.derived == derived]
        for term in filter(None, parts.together(*(partial(kind.fit, evidence) for kind in kinds))):
            if term.links is not None and term.personal and not term.own:
                term = replace(term, links=term.links.among(evidence.decomposition.shared))
            fitted[term.name] = term
        links = {name: term.links for name, term in fitted.items() if term.links is not None}
        evidence = evidence._replace(links=links)
    return tuple(fitted[kind.name] for kind in TERMS if kind.name in fitted)


def is_timed(rows: Rows) -> bool:
    _, counts = np.unique(rows.times[:: len(rows.times) // 10_000 + 1], return_counts=True)
    return bool(counts.max(initial=0) < (1 - _TIMED_SHARE) * counts.sum())


def validate(
    data: Data, likes: Likes, settings: RankingSettings, rng: np.random.Generator, reranking: bool
) -> tuple[Weights, Reranker | None]:
    """Fit to all but some events, and choose on those: any for "taste", and the newest for the rest."""
    timeline, timed = data.timeline, is_timed(data.sample)
    size = len(timeline.sequence)
    weights = starting_weights(settings, timed, repeats=timed and size > len(data.sample.items))
    if size < _FEWEST_RATINGS:
        return weights, None
    held = any_time = random_events(timeline, _RANDOM_SHARE, _RANDOM_USERS, rng)
    cases: Cases = {"taste": cases_without(timeline, held, likes)}
    if timed:
        newest = newest_events(timeline, np.arange(size), int(_NEWEST_SHARE * size), _NEWEST_CASES, rng)
        cases |= cases_before(timeline, newest, likes, _NEWEST_CASES, rng)
        cases["together"] = basket_cases(timeline, newest, likes, _BASKETS, rng)
        held = np.append(held, newest)
    rest = data.without(held)
    trial = _trial(rest, likes, settings, weights, rng)
    if trial.links(Together.name) is None:
        cases.pop("together", None)
    content = trial.link_content(data.content)
    trial = reweighed(trial, cases, content, first=True, beside=data.parts)
    assert trial.weights is not None
    weights |= {task: trial.weights[task] for task in (*cases, "repeat")}
    if not data.sample.seen.all():
        # Random cases cannot show returns to an item. The newest can, or else, with no order, the purchases.
        returns = cases["next"] if timed else cases_without(timeline, any_time, likes, only_seen=True)
        weights["taste"] = Judge(trial, "taste", returns, content).weights(
            OWN_TERMS, first=True, beside=data.parts
        )
    if not (timed and reranking and size >= FEWEST_EVENTS):
        return weights if timed else without_time(weights), None
    windows = chain([Window(trial, rest.timeline, cases)], _older_windows(data.without(newest), trial, rng))
    return weights, learn(windows, data.content, data.sample.shape[0], rng)


def _trial(
    data: Data,
    likes: Likes,
    settings: RankingSettings,
    weights: Weights,
    rng: np.random.Generator,
) -> RankingFactors:
    """A quick fit to the sample alone. It has no warm start, which would carry what was held out into it."""
    rows = likes.of(data.sample)
    decomposition = decompose(rows, settings, rng, _VALIDATION_PASSES)
    return _projected(assemble(decomposition, settings, likes, rows, weights, None, data.events), data, rows)


def _older_windows(data: Data, like: RankingFactors, rng: np.random.Generator) -> Iterator[Window]:
    """Hold out the newest events again and again, and each time fit `like` this one to the rest."""
    assert like.weights is not None
    events = int(_NEWEST_SHARE * len(data.timeline.sequence))
    while is_timed(data.sample):
        timeline = data.timeline
        held = newest_events(timeline, np.arange(len(timeline.sequence)), events, _WINDOW_CASES, rng)
        cases, data = cases_before(timeline, held, like.likes, _WINDOW_CASES, rng), data.without(held)
        yield Window(_trial(data, like.likes, like.settings, like.weights, rng), data.timeline, cases)


def _liked(rows: Rows, likes: Likes) -> Rows:
    return likes.of(rows)


def _directions(ranking: RankingFactors) -> Floats32:
    """The singular vectors that the factors were made from."""
    vectors: Floats32 = ranking.factors * np.sqrt(ranking.input_weights)[:, None]
    vectors /= np.maximum(np.sqrt(np.einsum("jd,jd->d", vectors, vectors)), np.float32(1e-30))
    return vectors
