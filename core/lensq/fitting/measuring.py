"""Measures and tunes the ranking on what a store holds."""

from collections.abc import Iterable
from functools import partial
from typing import Literal

import numpy as np
from msgspec.structs import replace
from scipy import sparse

from lensq import ranking
from lensq.algorithms.factors import fit_modfkv
from lensq.algorithms.memory import SparseMatrix
from lensq.arrays import Indices, Sparse
from lensq.errors import InvalidInputError, NotReadyError
from lensq.events.batch import Batch, Op
from lensq.fitting.refitting import read_sample
from lensq.fitting.settings import FitSettings, save_settings, saved_settings
from lensq.ranking import Evaluation, Progress, RankingFactors, RankingSettings, Split, Tuning
from lensq.ranking.progress import ignore_progress
from lensq.store import Snapshot, Store


def evaluate(
    store: Store,
    settings: FitSettings | None = None,
    rng: np.random.Generator | None = None,
    *,
    split: Literal["random", "time"] = "random",
    share: float = 0.2,
    test: Iterable[Batch] | None = None,
    count: int = 20,
    max_users: int | None = None,
    progress: Progress = ignore_progress,
) -> Evaluation:
    """Hold out `share` of the stored ratings, fit to the rest, and measure. The store is not changed.

    With `test`, it fits to all that is stored, and measures on those ratings.
    """
    settings, rng = settings or saved_settings(store), rng or np.random.default_rng()
    if split not in ("random", "time"):
        raise InvalidInputError(f"split must be random or time, not {split!r}")
    with store.snapshot() as snapshot:
        _require_ratings(snapshot)
        if test is not None:
            parts = _against(snapshot, test)
        elif split == "time":
            times = np.concatenate([chunk.times for chunk in snapshot.scan()])
            parts = ranking.time_split(snapshot.sparse_rows(), times, share)
        else:
            parts = ranking.random_split(snapshot.sparse_rows(), share, rng)
    fit = partial(_fit_as_a_refit_would, settings)
    return ranking.evaluate(
        parts, settings.ranking, rng, count=count, max_users=max_users, fit=fit, progress=progress
    )


def tune(
    store: Store,
    settings: FitSettings | None = None,
    rng: np.random.Generator | None = None,
    *,
    count: int = 20,
    max_rank: int | None = None,
    save: bool = True,
    progress: Progress = ignore_progress,
) -> Tuning:
    """Search the ranking settings on a validation split of the stored ratings, starting from `settings`.

    The winner is saved for later refits.
    """
    settings, rng = settings or saved_settings(store), rng or np.random.default_rng()
    with store.snapshot() as snapshot:
        _require_ratings(snapshot)
        sample, _ = read_sample(snapshot, settings.budget, rng)
    tuning = ranking.tune(sample, settings.ranking, rng, count=count, max_rank=max_rank, progress=progress)
    if save:
        refined = replace(settings, method="refined", rows=None, columns=None, sigma=None)
        save_settings(store, replace(refined, ranking=tuning.settings))
    return tuning


def _require_ratings(snapshot: Snapshot) -> None:
    if not snapshot.frobenius_norm():
        raise NotReadyError("nothing to measure: the store holds no rating other than zero")


def _against(snapshot: Snapshot, test: Iterable[Batch]) -> Split:
    """Unknown users are dropped. An unknown item gets a column, since missing it is a loss."""
    columns = {item: index for index, item in enumerate(snapshot.item_ids())}
    keys: list[Indices] = [np.empty(0, np.int64)]
    values = [np.empty(0)]
    for batch in test:
        rated = np.flatnonzero(batch.ops <= Op.ADD)
        users = snapshot.user_indices(batch.user_ids)[batch.users[rated]]
        indices = np.array([columns.setdefault(item, len(columns)) for item in batch.item_ids], np.int64)
        keys.append((users << 32 | indices[batch.items[rated]])[users >= 0])
        values.append(batch.values[rated][users >= 0])
    # Of a pair that comes twice, the last counts.
    distinct, last = np.unique(np.concatenate(keys)[::-1], return_index=True)
    train = snapshot.sparse_rows()
    train.resize(train.shape[0], len(columns))
    held = sparse.csr_array((np.concatenate(values)[::-1][last], np.divmod(distinct, 1 << 32)), train.shape)
    return Split(train, held)


def _fit_as_a_refit_would(
    settings: FitSettings, train: Sparse, _: RankingSettings, rng: np.random.Generator
) -> RankingFactors:
    if settings.method == "modfkv":
        sizes = {"rows": settings.rows, "columns": settings.columns}
        linear = fit_modfkv(SparseMatrix(train), settings.linear_rank, rng, sigma=settings.sigma, **sizes)
        popularity = np.bincount(train.indices[train.data > 0], minlength=train.shape[1])
        return RankingFactors.from_linear(linear.vectors, popularity)
    weights = train.power(2).sum(axis=1)
    if settings.budget is not None and np.count_nonzero(weights) > settings.budget:
        train = train[rng.choice(len(weights), settings.budget, replace=False, p=weights / weights.sum())]
    return ranking.fit_ranking(train, settings.ranking, rng)
