"""Measures and tunes the ranking on what a store holds."""

from collections.abc import Iterable
from contextlib import suppress
from operator import itemgetter
from typing import Literal, get_args

import numpy as np
from msgspec.structs import replace

from lensq import ranking
from lensq.errors import InvalidInputError, NotReadyError
from lensq.evaluation import holdout, tuning
from lensq.evaluation.holdout import Evaluation
from lensq.evaluation.progress import Progress, ignore_progress
from lensq.evaluation.tuning import Tuning
from lensq.events.batch import Batch
from lensq.events.event import Op
from lensq.fitting.ranges import Range, ranges_of, rows_of, take
from lensq.fitting.sample import (
    budget_users,
    described,
    fit_as_a_refit_would,
    fits_in_memory,
    held_users,
    liking_rows,
    over_budget,
    read_data,
)
from lensq.fitting.settings import FitSettings, save_settings, saved_settings
from lensq.linalg.arrays import Array
from lensq.ranking import Data, Rows, Split
from lensq.ranking.fold_in import Unsampled, missing_items, rows_with
from lensq.ranking.tasks import Task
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
    goal: Task | None = None,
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
    if goal not in (None, "next", "taste"):
        raise InvalidInputError(f"goal must be next or taste, not {goal!r}")
    types, later, fitted = store.types(), split != "random", None
    with store.snapshot() as snapshot:
        _require_ratings(snapshot)
        whole = fits_in_memory(snapshot.state, settings.budget)
        if test is not None:
            parts, later = _against(snapshot, (types.apply(batch)[0] for batch in test), whole, rng)
            fitted = read_data(snapshot, settings.budget, rng).data
        elif whole:
            parts = _split(liking_rows(snapshot), split, share, rng)
        else:
            parts, fitted = _split_ranges(snapshot, settings.budget, split, share, rng)
        data = described(snapshot, parts.rows)
    return holdout.evaluate(
        parts,
        settings.ranking,
        rng,
        goal=goal or ("next" if later else "taste"),
        content=data.content,
        typed=data.typed,
        meaning=data.meaning,
        count=count,
        max_users=max_users,
        fit=lambda data, _, rng: fit_as_a_refit_would(settings, _widened(fitted, data), rng),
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

    It reads the rows that a refit holds in memory, which for a large store are a sample. The winner is saved
    for later refits.
    """
    settings, rng = settings or saved_settings(store), rng or np.random.default_rng()
    with store.snapshot() as snapshot:
        _require_ratings(snapshot)
        users = budget_users(snapshot, settings.budget, rng)
        data = described(snapshot, liking_rows(snapshot, users))
    found = tuning.tune(data, settings.ranking, rng, count=count, max_rank=max_rank, progress=progress)
    if save:
        refined = replace(settings, method="refined", rows=None, columns=None, sigma=None)
        save_settings(store, replace(refined, ranking=found.settings))
    return found


def _require_ratings(snapshot: Snapshot) -> None:
    if not snapshot.frobenius_norm():
        raise NotReadyError("nothing to measure: the store holds no rating other than zero")


def _split(rows: Rows, split: SplitName, share: float, rng: np.random.Generator) -> Split:
    if split == "time":
        return ranking.time_split(rows, share)
    return ranking.last_split(rows, rng) if split == "last" else ranking.random_split(rows, share, rng)


def _split_ranges(
    snapshot: Snapshot,
    budget: int | None,
    split: SplitName,
    share: float,
    rng: np.random.Generator,
) -> tuple[Split, Data]:
    """Every range is split. Gives the split of an even sample of the users, and what a refit would read."""
    users = held_users(snapshot.state, None, rng)
    # The sample shows whether this split can be made, and at what moment.
    known = _split(liking_rows(snapshot, users), split, share, rng).rows
    moment, seed = int(known.times.max()), int(rng.integers(2**63))
    del known
    splits = ranges_of(snapshot).keep(_split_range, split, share, moment, seed)
    train, test = splits.map(itemgetter(0)), splits.map(itemgetter(1))
    parts = Split(take(train, users), take(test, users).matrix)
    if over_budget(snapshot.state, budget):
        sample = take(train, budget_users(snapshot, budget, rng))
        missing = missing_items(sample)
        return parts, Data(sample, unsampled=Unsampled(missing, train.map(rows_of).keep(rows_with, missing)))
    return parts, Data(parts.rows, parts=train.map(rows_of))


def _split_range(part: Range, split: SplitName, share: float, moment: int, seed: int) -> tuple[Range, Range]:
    first, rows, _ = part
    rng = np.random.default_rng([seed, first])
    if split == "time":
        found = Split.holding(rows, rows.times > moment)
    else:
        found = Split.holding(rows, np.zeros(len(rows.items), np.bool_))
        # One range may have no times, though others have.
        with suppress(InvalidInputError):
            found = _split(rows, split, share, rng)
    return Range(first, found.rows), Range(first, Rows.of(found.test))


def _widened(fitted: Data | None, data: Data) -> Data:
    """What to fit to, with a column for each item of the test."""
    if fitted is None:
        return data
    width = data.sample.width
    events = fitted.events and fitted.events._replace(states=_with_width(fitted.events.states, width))
    return data._replace(
        events=events,
        sample=_with_width(fitted.sample, width),
        parts=fitted.parts and fitted.parts.map(_with_width, width),
        unsampled=fitted.unsampled
        and fitted.unsampled._replace(rows=fitted.unsampled.rows.map(_with_width, width)),
    )


def _with_width(rows: Rows, width: int) -> Rows:
    return rows._replace(width=width)


def _against(
    snapshot: Snapshot, test: Iterable[Batch], whole: bool, rng: np.random.Generator
) -> tuple[Split, bool]:
    """The split, and whether nearly all of the test comes after its user's stored ratings.

    Unknown users are dropped. An unknown item gets a column, since missing it is a loss. Unless `whole`,
    it has the rows of only as many of the tested users as fit in memory.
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
    (users, items), rows = np.divmod(keys, 1 << 32), None
    if not whole:
        rows = np.sort(rng.permutation(np.unique(users))[: len(held_users(snapshot.state, None, rng))])
        kept = np.isin(users, rows)
        users, items, last = rows.searchsorted(users[kept]), items[kept], last[kept]
    train = _with_width(liking_rows(snapshot, rows), len(columns))
    held = Rows.gather(users, items, values[last], times[last], np.ones(len(last), np.bool_), train.shape)
    newest = np.full(train.shape[0], np.iinfo(np.int64).min)
    np.maximum.at(newest, train.users, train.times)
    later = int(np.count_nonzero(times[last] >= newest[users])) >= 0.9 * len(last)
    return Split(train, held.matrix), later
