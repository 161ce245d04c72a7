"""One refit: snapshot, review the outgoing description, fit, publish."""

import dataclasses
import time
from contextlib import ExitStack, suppress
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from lensq.algorithms.access import SparseAccess
from lensq.algorithms.memory import SparseMatrix
from lensq.errors import InvalidInputError, NotFoundError, NotReadyError, StoreError
from lensq.events.times import now_micros
from lensq.fitting.description import Description, Summary, load_description, publish
from lensq.fitting.gate import objection
from lensq.fitting.linear import LinearFactors, fit_modfkv, fit_refined
from lensq.fitting.live import LiveReview, review
from lensq.fitting.ranges import Workers
from lensq.fitting.retiring import slots_of, without_retired
from lensq.fitting.sample import Earlier, read_data
from lensq.fitting.settings import FitSettings, saved_settings
from lensq.linalg.arrays import Floats32, Indices
from lensq.linalg.cluster import connect
from lensq.ranking import Data, RankingFactors, Rows, fit_ranking
from lensq.ranking.likes import Likes, stated
from lensq.ranking.meaning import value_warnings
from lensq.settings import KEEP
from lensq.store import Snapshot, State, Store
from lensq.store.columns import NarrowSnapshot, SlotColumns
from lensq.store.erasure import purge_due

# The weights are chosen anew, by a second fit, once the events have grown by this factor. The reranker is
# trained with them, so where there are cases enough for one, that is sooner.
_GROWTH, _GROWTH_WITH_RERANKER = 1.5, 1.15
_LIVE_HISTORY = 100
# A guess of what the values mean is not saved if it is from fewer events.
_FEWEST_EVENTS = 200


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
    cluster: str | None = None,
    replica: str | None = None,
) -> Description:
    """Fit a description to the store as it is now, and publish it. `settings` defaults to the saved ones.

    With `warm` it starts from the active description's ranking factors where it may, as the refitter does.
    `cluster` is the address of a Dask scheduler, whose workers then make the passes over every row.
    `replica` is the URL of a Postgres standby to read the ratings from.
    """
    draft = fit_draft(store, settings, rng, warm=warm, checked=False, cluster=cluster, replica=replica)
    published = publish(store, draft, keep=keep)
    assert published is not None
    return published


def fit_draft(
    store: Store,
    settings: FitSettings | None = None,
    rng: np.random.Generator | None = None,
    *,
    warm: bool = False,
    checked: bool = True,
    cluster: str | None = None,
    replica: str | None = None,
) -> Description:
    """A description that is not yet published, and so has the version 0.

    If `checked`, it carries any objection to its replacing the active one.
    """
    started = time.perf_counter()
    settings, rng = settings or saved_settings(store), rng or np.random.default_rng()
    # Streams of their own, so that a seed gives the same factors whatever was there before.
    reviewing, checking = rng.spawn(2)
    fit, found, carried, start = None, LiveReview(), None, None
    purge_due(store)
    with ExitStack() as stack:
        source = stack.enter_context(Store(replica, create=False)) if replica else store
        workers = Workers(stack.enter_context(connect(cluster)), source.database.address) if cluster else None
        reading = stack.enter_context(ExitStack())
        snapshot = reading.enter_context(source.snapshot())
        state, norm, now = snapshot.state, snapshot.frobenius_norm(), now_micros()
        if replica:
            state = _as_of_replica(snapshot, store)
        if not norm:
            raise NotReadyError("nothing to fit: the store holds no rating other than zero")
        outgoing = _outgoing(store, state)
        snapshot = without_retired(snapshot, outgoing)
        slots = slots_of(snapshot)
        # Its arrays are of use only while the items keep their columns.
        alike = outgoing if outgoing and outgoing.is_numbered_as(slots) else None
        # A start from it would keep a trace of a user who has been erased since.
        usual = alike if warm and alike and alike.summary.erasures == state.erasures else None
        if settings.method == "modfkv":
            fit = _fit_modfkv(snapshot, settings, rng)
        else:
            earlier = _earlier(usual, settings, state)
            data, sample, parts = read_data(snapshot, settings.budget, rng, workers, earlier)
        if workers is None:
            # SQLite cannot trim its log while a reader needs it. A cluster may need to read again.
            reading.close()
        if fit is None:
            if outgoing is not None:
                data = data._replace(meaning=data.meaning or _guessed(outgoing))
                found = review(outgoing, data, reviewing) if alike else LiveReview.unchanged(outgoing)
                carried = outgoing if _carries_over(outgoing, settings, data, state) else None
            start = usual.ranking if usual and carried else None
            weights, reranker = (found.weights, carried.ranking.reranker) if carried else (None, None)
            # The ranking fit only spawns from the generator, so the two do not draw from one stream.
            linear, ranking = data.rows.together(
                lambda: fit_refined(sample, settings.linear_rank, rng, parts),
                lambda: fit_ranking(
                    data, settings.ranking, rng, weights=weights, reranker=reranker, start=start
                ),
            )
            fit = _Fit(linear, ranking, data)
        users, counts, newest = fit.data.rows.sum(_tally)
    linear, ranking, data = fit
    if not (np.isfinite(linear.vectors).all() and np.isfinite(ranking.factors).all()):
        raise NotReadyError("the fit did not give finite factors, so it was not published")

    if outgoing is not None:
        ranking = ranking.aged_from(_newness(outgoing, slots), (now - outgoing.created) / 1e6)
    history = [*(outgoing.summary.live_history if outgoing else ()), *filter(None, [found.live])]
    summary = Summary(
        method=settings.method,
        settings=replace(settings, ranking=ranking.settings),
        rank=ranking.rank,
        linear_rank=len(linear.singular_values),
        users=users,
        ratings_share=int(counts.sum()) / snapshot.state.ratings,
        items_share=int(np.count_nonzero(counts)) / snapshot.state.items,
        frobenius_norm=norm,
        seconds=time.perf_counter() - started,
        likes=str(ranking.likes),
        weights=ranking.weights,
        validated=carried.summary.validated if carried else state.events,
        tagged=bool(data.content.tags),
        # One clock that runs ahead must not hide every later rating from the next review.
        newest=min(max(newest), now),
        erasures=state.erasures,
        live=history[-1] if history else None,
        live_history=history[-_LIVE_HISTORY:],
        logged=max(state.logged, 0),
        catalogue=state.catalogue,
        pending=found.pending,
        warnings=_warnings(data, ranking),
        verdicts=dict(ranking.reranker.verdicts),
        reranker=str(ranking.reranker),
    )
    columns = slots if len(slots) < state.item_slots else None
    draft = Description(0, now_micros(), state.events, summary, linear, ranking, columns, state.era)
    draft = dataclasses.replace(draft, meaning=_guessed(draft))
    if checked and outgoing is not None:
        return dataclasses.replace(draft, objection=objection(draft, outgoing, data, checking, start))
    return draft


def _as_of_replica(snapshot: Snapshot, store: Store) -> State:
    """Its counters, in the store's own era. Another database would give factors for the wrong items."""
    items = snapshot.item_ids()
    with store.snapshot() as primary:
        if snapshot.state.events > primary.state.events or primary.item_ids()[: len(items)] != items:
            raise InvalidInputError(f"replica is not a copy of {store.location}: name a standby of it")
        return snapshot.state._replace(era=primary.state.era, description=primary.state.description)


def _newness(outgoing: Description, slots: Indices) -> Floats32:
    """How new each of these items was at the last fit. One that it lacked was wholly new."""
    return np.append(outgoing.ranking.how_new(), np.float32(1))[SlotColumns(outgoing.slots).of(slots)]


def _guessed(description: Description) -> Likes | None:
    """What it took the values to mean, if its settings left that to the data and there was enough of it."""
    settings, likes = description.settings.ranking, description.ranking.likes
    settled = description.events >= _FEWEST_EVENTS and settings.likes == "auto" and stated(settings) is None
    return likes._replace(unrated=None) if settled else None


def _warnings(data: Data, ranking: RankingFactors) -> list[str]:
    likes, settings = ranking.likes, ranking.settings
    found = value_warnings(data.sample.values, likes, settings, data.typed)
    if settings.likes == "auto" and not stated(settings) and data.meaning and data.meaning[:2] != likes[:2]:
        found.append(
            f"The values were read as {data.meaning} until now, but no longer fit that. They are now read as "
            f"{likes}. To choose for yourself, run `lensq refit --save` with --likes or --scale."
        )
    return found


def _tally(rows: Rows) -> tuple[int, Indices, list[int]]:
    """The users with a rating, the ratings of each item, and the newest time."""
    newest = rows.times.max(initial=np.iinfo(np.int64).min)
    return int(np.count_nonzero(rows.lengths)), np.bincount(rows.items, minlength=rows.width), [int(newest)]


def _outgoing(store: Store, state: State) -> Description | None:
    # A refit is the cure for a corrupt description, so one must not stop it.
    with suppress(StoreError, NotFoundError):
        if state.description is not None:
            return load_description(store, state.description, state.era)
    return None


def _is_current(summary: Summary, settings: FitSettings, state: State) -> bool:
    grown = state.events >= (_GROWTH_WITH_RERANKER if summary.verdicts else _GROWTH) * summary.validated
    return summary.weights is not None and summary.settings == settings and not grown


def _earlier(outgoing: Description | None, settings: FitSettings, state: State) -> Earlier | None:
    if outgoing is None or not _is_current(outgoing.summary, settings, state):
        return None
    return Earlier(outgoing.ranking, outgoing.summary.logged)


def _carries_over(outgoing: Description, settings: FitSettings, data: Data, state: State) -> bool:
    """Whether its weights were validated on much the same problem."""
    return (
        _is_current(outgoing.summary, settings, state)
        and outgoing.summary.tagged == bool(data.content.tags)
        and (outgoing.ranking.projection is not None) == bool(data.content.vectors)
        and outgoing.ranking.likes.kind == data.likes(settings.ranking).kind
    )


def _fit_modfkv(snapshot: Snapshot, settings: FitSettings, rng: np.random.Generator) -> _Fit:
    sizes = {"rows": settings.rows, "columns": settings.columns}
    matrix: SparseAccess = snapshot
    if isinstance(snapshot, NarrowSnapshot):
        # The tree's norms would draw rows that hold nothing but retired items.
        matrix = SparseMatrix(read_data(snapshot, settings.budget, rng).sample)
    linear = fit_modfkv(matrix, settings.linear_rank, rng, sigma=settings.sigma, **sizes)
    sample = linear.sketch.matrix.sparse_rows()  # type: ignore[union-attr]
    return _Fit(linear, RankingFactors.from_linear(linear.vectors, snapshot.popularity()), Data.of(sample))
