"""Measures and tunes the ranking on what a store holds."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Literal, get_args

import numpy as np
from msgspec.structs import replace

from lensq import ranking
from lensq.errors import InvalidInputError, NotReadyError
from lensq.evaluation import Progress, holdout, ignore_progress, tuning
from lensq.evaluation.holdout import Evaluation
from lensq.evaluation.tuning import Tuning
from lensq.events.batch import Batch
from lensq.events.event import Op
from lensq.fitting.retiring import without_retired
from lensq.fitting.sample import fit_as_a_refit_would, held_users, liking_rows, read_data
from lensq.fitting.settings import FitSettings, save_settings, saved_settings
from lensq.linalg.arrays import Array, Indices, Mask, Sparse
from lensq.ranking import Rows, Split
from lensq.ranking.reranker import Reranker
from lensq.ranking.tasks import Task
from lensq.store import Snapshot, Store
from lensq.store.tree.page_format import Ratings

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
    types = store.types()
    with store.snapshot() as whole:
        snapshot = _as_a_refit_sees(whole)
        users = held_users(snapshot.state, settings.budget, rng)
        if test is not None:
            tested, later = _against(snapshot, (types.apply(batch)[0] for batch in test), len(users), rng)
        else:
            tested, later = _split(liking_rows(snapshot, users), split, share, rng), split != "random"
            snapshot = snapshot.without(_held_out(tested, users, split, share, rng))
        data = read_data(snapshot, settings.budget, rng).data
    goal = goal or ("next" if later else "taste")
    # The goal "taste" has no network, so none is trained for it.
    reranker = Reranker() if goal == "taste" else None
    return holdout.evaluate(
        tested,
        settings.ranking,
        rng,
        data=data,
        goal=goal,
        count=count,
        max_users=max_users,
        fit=lambda data, _, rng: fit_as_a_refit_would(settings, data, rng, reranker=reranker),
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
    with store.snapshot() as whole:
        snapshot = _as_a_refit_sees(whole)
        data = read_data(snapshot, settings.budget, rng).data
    found = tuning.tune(data, settings.ranking, rng, count=count, max_rank=max_rank, progress=progress)
    if save:
        refined = replace(settings, method="refined", rows=None, columns=None, sigma=None)
        save_settings(store, replace(refined, ranking=found.settings))
    return found


def _as_a_refit_sees(snapshot: Snapshot) -> Snapshot:
    if not snapshot.frobenius_norm():
        raise NotReadyError("nothing to measure: the store holds no rating other than zero")
    return without_retired(snapshot)


def _split(rows: Rows, split: SplitName, share: float, rng: np.random.Generator) -> Split:
    if split == "time":
        return ranking.time_split(rows, share)
    return ranking.last_split(rows, rng) if split == "last" else ranking.random_split(rows, share, rng)


def _held_out(
    tested: Split, users: Indices, split: SplitName, share: float, rng: np.random.Generator
) -> Callable[[Ratings], Mask]:
    """Picks the test ratings of the `users`, and as many of anyone else's, whom a large store also has."""
    moment, ours = tested.rows.times.max(), _keys(users, tested.test)

    def held(found: Ratings) -> Mask:
        if split == "time":
            return np.asarray(found.times > moment)
        keys, untested, theirs = found.users << 32 | found.items, ~np.isin(found.users, users), ours[:0]
        rest = Ratings._make(column[untested] for column in found)
        others, places = np.unique(rest.users, return_inverse=True)
        rows = Rows.gather(places, *rest[1:], (len(others), tested.rows.width))
        # Some rows may have no times, though others have.
        with suppress(InvalidInputError):
            theirs = _keys(others, _split(rows, split, share, rng).test)
        return np.isin(keys, np.append(ours, theirs))

    return held


def _keys(users: Indices, test: Sparse) -> Indices:
    rows = Rows.of(test)
    return np.asarray(users[rows.users] << 32 | rows.items)


def _against(
    snapshot: Snapshot, test: Iterable[Batch], most: int, rng: np.random.Generator
) -> tuple[Split, bool]:
    """The split, and whether nearly all of the test comes after its user's stored ratings.

    Unknown users are dropped. An unknown item gets a column, since missing it is a loss. If the store
    has more than `most` users, it has the rows of only so many of the tested ones.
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
    if most < snapshot.shape[0]:
        rows = np.sort(rng.permutation(np.unique(users))[:most])
        kept = np.isin(users, rows)
        users, items, last = rows.searchsorted(users[kept]), items[kept], last[kept]
    train = liking_rows(snapshot, rows)._replace(width=len(columns))
    held = Rows.gather(users, items, values[last], times[last], np.ones(len(last), np.bool_), train.shape)
    newest = np.full(train.shape[0], np.iinfo(np.int64).min)
    np.maximum.at(newest, train.users, train.times)
    later = int(np.count_nonzero(times[last] >= newest[users])) >= 0.9 * len(last)
    return Split(train, held.matrix), later
