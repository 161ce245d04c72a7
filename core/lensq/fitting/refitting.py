"""One refit: snapshot, review the outgoing description, fit, publish."""

import dataclasses
import time
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from lensq.arrays import Floats, Sparse
from lensq.errors import NotFoundError, NotReadyError, StoreError
from lensq.events.times import now_micros
from lensq.fitting.description import KEEP, Description, Summary, load_description, publish
from lensq.fitting.gate import objection
from lensq.fitting.live import Review, review
from lensq.fitting.sample import read_sample
from lensq.fitting.settings import FitSettings, saved_settings
from lensq.linear import LinearFactors, fit_modfkv, fit_refined
from lensq.ranking import Data, RankingFactors, fit_ranking
from lensq.store import Snapshot, State, Store

# The weights are chosen anew, by a second fit, once the events have grown by this factor.
_GROWTH = 1.5
_LIVE_HISTORY = 100


class _Fit(NamedTuple):
    linear: LinearFactors
    ranking: RankingFactors
    # The rows that the fit read.
    data: Data


def refit(
    store: Store,
    settings: FitSettings | None = None,
    rng: np.random.Generator | None = None,
    *,
    keep: int = KEEP,
    warm: bool = False,
) -> Description:
    """Fit a description to the store as it is now, and publish it. `settings` defaults to the saved ones.

    With `warm` it starts from the active description's factors where it may, as the refitter does.
    """
    published = publish(store, fit_draft(store, settings, rng, warm=warm, checked=False), keep=keep)
    assert published is not None
    return published


def fit_draft(
    store: Store,
    settings: FitSettings | None = None,
    rng: np.random.Generator | None = None,
    *,
    warm: bool = False,
    checked: bool = True,
) -> Description:
    """A description that is not yet published, and so has the version 0.

    If `checked`, it carries any objection to its replacing the active one.
    """
    started = time.perf_counter()
    settings, rng = settings or saved_settings(store), rng or np.random.default_rng()
    # Streams of their own, so that a seed gives the same factors whatever was there before.
    reviewing, checking = rng.spawn(2)
    fit, typed = None, bool(store.types())
    with store.snapshot() as snapshot:
        state, norm, now = snapshot.state, snapshot.frobenius_norm(), now_micros()
        if not norm:
            raise NotReadyError("nothing to fit: the store holds no rating other than zero")
        if settings.method == "modfkv":
            fit = _fit_modfkv(snapshot, settings, rng)
        else:
            data, chances = read_sample(snapshot, settings.budget, typed, rng)
    # The snapshot is let go first, since SQLite cannot trim its log while a reader needs it.
    outgoing, found, carried = _outgoing(store, state), Review(None), None
    if fit is None:
        if outgoing is not None:
            found = review(outgoing, data, reviewing)
            carried = outgoing if _carries_over(outgoing, settings, data, state) else None
        # A start would keep a trace of a user who has been erased since.
        start = carried if warm and carried and carried.summary.erasures == state.erasures else None
        scaled = _unbiased(data.sample.matrix, chances)
        linear = fit_refined(scaled, settings.linear_rank, rng, start=start and start.linear)
        weights = found.weights if carried else None
        ranking = fit_ranking(data, settings.ranking, rng, weights=weights, start=start and start.ranking)
        fit = _Fit(linear, ranking, data)
    linear, ranking, data = fit
    if not (np.isfinite(linear.vectors).all() and np.isfinite(ranking.factors).all()):
        raise NotReadyError("the fit did not give finite factors, so it was not published")

    sample = data.sample
    history = [*(outgoing.summary.live_history if outgoing else ()), *filter(None, [found.live])]
    summary = Summary(
        method=settings.method,
        settings=replace(settings, ranking=ranking.settings),
        rank=ranking.rank,
        linear_rank=len(linear.singular_values),
        users=int(np.count_nonzero(sample.lengths)),
        ratings_share=len(sample.items) / state.ratings,
        items_share=int(np.count_nonzero(np.bincount(sample.items))) / state.items,
        frobenius_norm=norm,
        seconds=time.perf_counter() - started,
        likes=str(ranking.likes),
        weights=ranking.weights,
        validated=carried.summary.validated if carried else state.events,
        tagged=bool(data.tags),
        # One clock that runs ahead must not hide every later rating from the next review.
        newest=min(int(sample.times.max()), now),
        erasures=state.erasures,
        live=history[-1] if history else None,
        live_history=history[-_LIVE_HISTORY:],
    )
    draft = Description(0, now_micros(), state.events, summary, linear, ranking, state.era)
    if checked and outgoing is not None:
        return dataclasses.replace(draft, objection=objection(draft, outgoing, data, checking))
    return draft


def _outgoing(store: Store, state: State) -> Description | None:
    # A refit is the cure for a corrupt description, so one must not stop it.
    with suppress(StoreError, NotFoundError):
        if state.description is not None:
            return load_description(store, state.description, state.era)
    return None


def _carries_over(outgoing: Description, settings: FitSettings, data: Data, state: State) -> bool:
    """Whether its weights were validated on much the same problem."""
    summary = outgoing.summary
    return (
        summary.weights is not None
        and summary.settings == settings
        and summary.tagged == bool(data.tags)
        and outgoing.ranking.likes.kind == data.likes(settings.ranking).kind
        and state.events < _GROWTH * summary.validated
    )


def _unbiased(sample: Sparse, chances: Floats | None) -> Sparse:
    """This makes the sample's AᵀA an estimate of the whole matrix's. Ranking is better off without it."""
    if chances is None:
        return sample
    scaled = sample.copy()
    scaled.data /= np.repeat(np.sqrt(chances), np.diff(sample.indptr))
    return scaled


def _fit_modfkv(snapshot: Snapshot, settings: FitSettings, rng: np.random.Generator) -> _Fit:
    sizes = {"rows": settings.rows, "columns": settings.columns}
    linear = fit_modfkv(snapshot, settings.linear_rank, rng, sigma=settings.sigma, **sizes)
    sample = linear.sketch.matrix.sparse_rows()  # type: ignore[union-attr]
    return _Fit(linear, RankingFactors.from_linear(linear.vectors, snapshot.popularity()), Data.of(sample))
