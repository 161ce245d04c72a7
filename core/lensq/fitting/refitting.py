"""One refit: snapshot, fit, publish."""

import time
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from lensq.algorithms.factors import LinearFactors, fit_modfkv, fit_refined
from lensq.arrays import Floats, Sparse
from lensq.errors import NotReadyError
from lensq.events.times import now_micros
from lensq.fitting.description import KEEP, Description, Summary, publish
from lensq.fitting.settings import FitSettings, saved_settings
from lensq.ranking import RankingFactors, fit_ranking
from lensq.store import Snapshot, Store


class _Fit(NamedTuple):
    linear: LinearFactors
    ranking: RankingFactors
    # The rows that the fit read.
    sample: Sparse


def refit(
    store: Store,
    settings: FitSettings | None = None,
    rng: np.random.Generator | None = None,
    *,
    keep: int = KEEP,
) -> Description:
    """Fit a description to the store as it is now, and publish it. `settings` defaults to the saved ones."""
    published = publish(store, fit_draft(store, settings, rng), keep=keep)
    assert published is not None
    return published


def fit_draft(
    store: Store, settings: FitSettings | None = None, rng: np.random.Generator | None = None
) -> Description:
    """A description that is not yet published, and so has the version 0."""
    started = time.perf_counter()
    settings, rng = settings or saved_settings(store), rng or np.random.default_rng()
    fit = None
    with store.snapshot() as snapshot:
        state, norm = snapshot.state, snapshot.frobenius_norm()
        if not norm:
            raise NotReadyError("nothing to fit: the store holds no rating other than zero")
        if settings.method == "modfkv":
            fit = _fit_modfkv(snapshot, settings, rng)
        else:
            sample, chances = read_sample(snapshot, settings.budget, rng)
    # The snapshot is let go first, since SQLite cannot trim its log while a reader needs it.
    linear, ranking, sample = fit or _fit_refined(sample, chances, settings, rng)
    if not (np.isfinite(linear.vectors).all() and np.isfinite(ranking.factors).all()):
        raise NotReadyError("the fit did not give finite factors, so it was not published")

    summary = Summary(
        method=settings.method,
        settings=replace(settings, ranking=ranking.settings),
        rank=ranking.rank,
        linear_rank=len(linear.singular_values),
        users=int(np.count_nonzero(np.diff(sample.indptr))),
        ratings_share=sample.nnz / state.ratings,
        items_share=int(np.count_nonzero(np.bincount(sample.indices))) / state.items,
        frobenius_norm=norm,
        seconds=time.perf_counter() - started,
    )
    return Description(0, now_micros(), state.events, summary, linear, ranking)


def read_sample(
    snapshot: Snapshot, budget: int | None, rng: np.random.Generator
) -> tuple[Sparse, Floats | None]:
    """Every row if the users fit the budget. Otherwise a sample, and each row's chance of being in it."""
    if budget is None or snapshot.state.users <= budget:
        return snapshot.sparse_rows(), None
    rows, chances = snapshot.sample_distinct_rows(budget, rng)
    return snapshot.sparse_rows(rows), chances


def _fit_refined(
    sample: Sparse, chances: Floats | None, settings: FitSettings, rng: np.random.Generator
) -> _Fit:
    scaled = sample
    if chances is not None:
        # This makes the sample's AᵀA an estimate of the whole matrix's. Ranking is better off without it.
        scaled = sample.copy()
        scaled.data /= np.repeat(np.sqrt(chances), np.diff(sample.indptr))
    return _Fit(
        fit_refined(scaled, settings.linear_rank, rng), fit_ranking(sample, settings.ranking, rng), sample
    )


def _fit_modfkv(snapshot: Snapshot, settings: FitSettings, rng: np.random.Generator) -> _Fit:
    sizes = {"rows": settings.rows, "columns": settings.columns}
    linear = fit_modfkv(snapshot, settings.linear_rank, rng, sigma=settings.sigma, **sizes)
    sample = linear.sketch.matrix.sparse_rows()  # type: ignore[union-attr]
    return _Fit(linear, RankingFactors.from_linear(linear.vectors, snapshot.popularity()), sample)
