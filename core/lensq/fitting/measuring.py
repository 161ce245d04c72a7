"""Measures and tunes the ranking on what a store holds."""

from collections.abc import Iterable
from typing import Literal, get_args

import numpy as np
from msgspec.structs import replace

from lensq import ranking
from lensq.arrays import Array
from lensq.errors import InvalidInputError, NotReadyError
from lensq.events.batch import Batch, Op
from lensq.fitting.sample import fit_as_a_refit_would, read_sample
from lensq.fitting.settings import FitSettings, save_settings, saved_settings
from lensq.options import Goal
from lensq.ranking import Evaluation, Progress, Rows, Split, Tuning
from lensq.ranking.progress import ignore_progress
from lensq.store import Snapshot, Store

SplitName = Literal["random", "time", "last"]


def evaluate(
    store: Store,
    settings: FitSettings | None = None,
    rng: np.random.Generator | None = None,
    *,
    split: SplitName = "random",
    share: float = 0.2,
    test: Iterable[Batch] | None = None,
    goal: Goal | None = None,
    count: int = 20,
    max_users: int | None = None,
    progress: Progress = ignore_progress,
) -> Evaluation:
    """Hold out some of the stored ratings, fit to the rest, and measure. The store is not changed.

    A "random" split holds out `share` of each user's ratings, "time" the newest `share` of all, and "last"
    each user's newest. With `test`, it fits to all that is stored, and measures on those ratings.

    The store keeps only a pair's latest time. So where users come back to an item, a split by time takes the
    repeat for a discovery, and overstates. `lensq.replay` reads the log itself, and does not.

    `goal` defaults to "next" if what is held out comes after the user's other ratings, and else to "taste".
    """
    settings, rng = settings or saved_settings(store), rng or np.random.default_rng()
    if split not in get_args(SplitName):
        raise InvalidInputError(f"split must be random, time or last, not {split!r}")
    if goal not in (None, *get_args(Goal)):
        raise InvalidInputError(f"goal must be next or taste, not {goal!r}")
    types, later = store.types(), split != "random"
    with store.snapshot() as snapshot:
        _require_ratings(snapshot)
        data, _ = read_sample(snapshot, None, bool(types), rng)
        if test is not None:
            parts, later = _against(snapshot, data.sample, (types.apply(batch)[0] for batch in test))
        elif split == "time":
            parts = ranking.time_split(data.sample, share)
        elif split == "last":
            parts = ranking.last_split(data.sample, rng)
        else:
            parts = ranking.random_split(data.sample, share, rng)
    return ranking.evaluate(
        parts,
        settings.ranking,
        rng,
        goal=goal or ("next" if later else "taste"),
        tags=data.tags,
        typed=data.typed,
        count=count,
        max_users=max_users,
        fit=lambda data, _, rng: fit_as_a_refit_would(settings, data, rng),
        progress=progress,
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
    typed = bool(store.types())
    with store.snapshot() as snapshot:
        _require_ratings(snapshot)
        data, _ = read_sample(snapshot, settings.budget, typed, rng)
    tuning = ranking.tune(data, settings.ranking, rng, count=count, max_rank=max_rank, progress=progress)
    if save:
        refined = replace(settings, method="refined", rows=None, columns=None, sigma=None)
        save_settings(store, replace(refined, ranking=tuning.settings))
    return tuning


def _require_ratings(snapshot: Snapshot) -> None:
    if not snapshot.frobenius_norm():
        raise NotReadyError("nothing to measure: the store holds no rating other than zero")


def _against(snapshot: Snapshot, train: Rows, test: Iterable[Batch]) -> tuple[Split, bool]:
    """The split, and whether nearly all of the test comes after its user's stored ratings.

    Unknown users are dropped. An unknown item gets a column, since missing it is a loss.
    """
    columns = {item: index for index, item in enumerate(snapshot.item_ids())}
    found: list[tuple[Array, ...]] = [(np.empty(0, np.int64), np.empty(0), np.empty(0, np.int64))]
    for batch in test:
        users = snapshot.user_indices(batch.user_ids)[batch.users]
        rated = np.flatnonzero((batch.ops <= Op.ADD) & (users >= 0))
        indices = np.array([columns.setdefault(item, len(columns)) for item in batch.item_ids], np.int64)
        found.append(
            (users[rated] << 32 | indices[batch.items[rated]], batch.values[rated], batch.times[rated])
        )
    keys, values, times = (np.concatenate(column)[::-1] for column in zip(*found, strict=True))
    # Of a pair that comes twice, the last counts.
    keys, last = np.unique(keys, return_index=True)
    train, (users, items) = train._replace(width=len(columns)), np.divmod(keys, 1 << 32)
    held = Rows.gather(users, items, values[last], times[last], np.ones(len(last), np.bool_), train.shape)
    newest = np.full(train.shape[0], np.iinfo(np.int64).min)
    np.maximum.at(newest, train.users, train.times)
    later = np.count_nonzero(times[last] >= newest[users]) >= 0.9 * len(last)
    return Split(train, held.matrix), later
