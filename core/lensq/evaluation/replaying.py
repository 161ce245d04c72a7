"""Replay: a log goes through a real store in order of time, and the sampler guesses each next basket."""

import tempfile
import time
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from os import PathLike
from pathlib import Path

import numpy as np

from lensq import files
from lensq.engine import Sampler
from lensq.engine.catalogue import Catalogue
from lensq.errors import InvalidInputError, NotReadyError
from lensq.evaluation import Progress, ignore_progress
from lensq.events.batch import Batch
from lensq.events.builder import batch_of
from lensq.events.event import Op
from lensq.events.types import TypeMap
from lensq.fitting import FitSettings, refit
from lensq.linalg.arrays import Floats, Indices, Mask
from lensq.ranking.metrics import ndcg
from lensq.requests.checks import check_count, check_whole
from lensq.search.kernels import smallest
from lensq.store import Store

# In the trending list a like loses half its weight over this share of the log.
_HALF_LIFE = 0.01


@dataclass(frozen=True, slots=True)
class Guesses:
    """Means over the baskets asked about. `hit_rate` is the share of them with an item in the list."""

    ndcg: float
    hit_rate: float


@dataclass(frozen=True, slots=True)
class Replay(Guesses):
    """How well the sampler's top `count` guessed `events` likes in `baskets`, beside lists with no model.

    `favourites` is the list of what the user liked most often. It is measured only if seen items compete.
    """

    popularity: Guesses
    trending: Guesses
    count: int
    events: int
    refits: int
    seconds: float
    baskets: int = 0
    favourites: Guesses | None = None


def replay(
    log: str | PathLike[str] | Iterable[Batch],
    settings: FitSettings | None = None,
    rng: np.random.Generator | None = None,
    *,
    count: int = 10,
    share: float = 0.2,
    refits: int = 10,
    max_events: int | None = 20_000,
    include_seen: bool = False,
    types: TypeMap | None = None,
    progress: Progress = ignore_progress,
) -> Replay:
    """Load a log's oldest events into a scratch store. Before each later basket, ask for its user's top N.

    A basket is one user's events with the same time. In a log with no times, each event is a basket.

    Args:
        log: A file of ratings. It is sorted by time, with ties in a random order.
        settings: Of the refits.
        rng: Orders the ties, chooses the sample and starts the refits. None is seed 0.
        count: How many items each guess has.
        share: How much of the log, at its end, to guess.
        refits: How many refits to spread over that part. The first comes before it.
        max_events: Ask before a random sample of this many baskets. All are recorded.
        include_seen: Let the lists hold items that the user has seen. Otherwise a repeat is a miss.
        types: What each type of event weighs, such as a store's `types()`.
    """
    started, rng = time.perf_counter(), rng or np.random.default_rng(0)
    count, refits = check_count(count), check_whole("refits", refits, 1)
    if max_events is not None:
        check_whole("max_events", max_events, 1)
    if not 0 < share < 1:
        raise InvalidInputError(f"share must be between 0 and 1, not {share!r}")
    if isinstance(log, str | PathLike):
        log = files.read_batches(log, files.ReadOptions(types=types))
    events = _joined([types.apply(batch)[0] if types else batch for batch in log])
    events, starts = _in_baskets(events, rng)
    later = np.flatnonzero(starts[:-1] >= int(len(events) * (1 - share)))
    if not 0 < len(later) < len(starts) - 1:
        raise NotReadyError(f"nothing to replay: {len(events)} events are too few to both fit and guess")
    first, asked = int(starts[later[0]]), np.sort(rng.permutation(later)[:max_events])
    evenly = np.linspace(first, len(events), refits + 1).astype(np.int64)
    bounds = np.unique(starts[starts.searchsorted(evenly)]).tolist()

    earned, likes = [], 0
    with tempfile.TemporaryDirectory(prefix="lensq-replay-") as folder, Store(Path(folder, "db")) as store:
        if types:
            store.set_types(types.weights, types.seen)
        player = _Player(store, events, count, include_seen)
        for number, (start, stop) in enumerate(pairwise(bounds), 1):
            stage = f"Replaying, refit {number} of {len(bounds) - 1}"
            progress(start - first, len(events) - first, stage)
            player.refit(start, settings, rng)
            for basket in asked[(start <= starts[asked]) & (starts[asked] < stop)]:
                at, end = starts[basket : basket + 2].tolist()
                if wanted := {events.item_ids[item] for item in events.items[at:end][player.liked[at:end]]}:
                    earned.append([_ndcg(items, wanted, count) for items in player.lists(at)])
                    likes += len(wanted)
                progress(at - first, len(events) - first, stage)
    if not earned:
        raise NotReadyError("nothing to measure: none of the events asked about is a like")
    ours, popular, trending, *own = (
        Guesses(float(column.mean()), float((column > 0).mean())) for column in np.array(earned).T
    )
    counts = count, likes, len(bounds) - 1, time.perf_counter() - started, len(earned)
    return Replay(ours.ndcg, ours.hit_rate, popular, trending, *counts, own[0] if own else None)


def _in_baskets(events: Batch, rng: np.random.Generator) -> tuple[Batch, Indices]:
    """The events in order of time, and where each basket starts. The last start is their end."""
    timed = len(events) > 0 and np.ptp(events.times) > 0
    shuffled = rng.random(len(events))
    owners = rng.permutation(len(events.user_ids))[events.users] if timed else shuffled
    order = np.lexsort((shuffled, owners, events.times))
    begins = (np.diff(owners[order], prepend=-1) != 0) | (np.diff(events.times[order], prepend=0) != 0)
    return events.take(order), np.append(np.flatnonzero(begins), len(events))


def _ndcg(items: Sequence[str], wanted: set[str], count: int) -> float:
    hits = np.zeros((1, count), np.bool_)
    hits[0, : len(items)] = [item in wanted for item in items]
    return float(ndcg(hits, np.array([len(wanted)]))[0])


class _Player:
    """Feeds the store, and keeps the plain lists. They count every like up to the moment of asking."""

    def __init__(self, store: Store, events: Batch, count: int, include_seen: bool) -> None:
        self.liked: Mask = np.zeros(len(events), np.bool_)
        self._store, self._count, self._include_seen = store, count, include_seen
        self._sampler = Sampler(store)
        self._recorded = self._counted = 0
        # After a merge, one user's events change another's row.
        self._merges = Op.MERGE_USER in events.ops
        self._numbers = {item: number for number, item in enumerate(events.item_ids)}
        # A row of all-time likes, and a row of recent ones.
        self._likes = np.zeros((2, len(events.item_ids)))
        self._by_user = np.argsort(events.users, kind="stable")
        self._user_starts = events.users[self._by_user].searchsorted(np.arange(len(events.user_ids) + 1))
        with store.database.session() as session:
            # Nothing here has to outlive a crash, and waiting for the disk would be half of the time.
            session.run("PRAGMA synchronous = OFF")
        store.apply(events.take(slice(0)))
        self._events = replace(events, catalogue=())
        self._catalogue = Catalogue(store, store.state().era)
        self._catalogue.follow(store.state())
        hidden = {self._catalogue.ids[item] for item in np.flatnonzero(self._catalogue.visible.blocked)}
        self._shown = np.array([item not in hidden for item in events.item_ids])

    def refit(self, at: int, settings: FitSettings | None, rng: np.random.Generator) -> None:
        """Fit to the events before `at`. The description then says which values are likes."""
        self._record_until(at)
        like = refit(self._store, settings, rng, warm=True).ranking.likes
        self.liked = (self._events.ops <= Op.ADD) & (like(self._events.values) > 0)
        self._likes[:] = self._counted = 0

    def lists(self, at: int) -> list[list[str]]:
        """The sampler's answer just before this event, and then the plain lists."""
        events = self._events
        user = events.user_ids[events.users[at]]
        # An answer reads no row but the asker's, so other users' events can wait and share one write.
        if self._merges or events.users[at] in events.users[self._recorded : at]:
            self._record_until(at)
        answer = self._sampler.recommend(user, self._count, include_seen=self._include_seen)
        return [[scored.item for scored in answer.items], *self._plain_lists(at, user)]

    def _record_until(self, stop: int) -> None:
        self._store.apply(self._events.take(slice(self._recorded, stop)))
        self._recorded = stop

    def _plain_lists(self, at: int, user: str) -> Iterator[list[str]]:
        events = self._events
        new, self._counted = self._counted + np.flatnonzero(self.liked[self._counted : at]), at
        np.add.at(self._likes[0], events.items[new], 1.0)
        # Later likes weigh more, which ranks as letting earlier ones fade does.
        np.add.at(self._likes[1], events.items[new], 2 ** (new / (_HALF_LIFE * len(events))))
        eligible = self._shown & (self._likes[0] > 0)
        if not self._include_seen:
            state, row = self._store.read_row(user)
            self._catalogue.follow(state)
            eligible[[self._numbers[self._catalogue.ids[item]] for item in row.items[row.seen].tolist()]] = (
                False
            )
        items = np.flatnonzero(eligible)
        for likes in (*self._likes, self._favourites(at)) if self._include_seen else self._likes:
            yield [events.item_ids[item] for item in items[smallest(-likes[items], self._count)]]

    def _favourites(self, at: int) -> Floats:
        """How often the event's user has liked each item. Everyone's likes only break the ties."""
        events, user = self._events, self._events.users[at]
        own = self._by_user[self._user_starts[user] : self._user_starts[user + 1]]
        own = own[(own < at) & self.liked[own]]
        return np.asarray(
            np.bincount(events.items[own], minlength=len(self._shown)) + self._likes[0] / (at + 1)
        )


def _joined(batches: Sequence[Batch]) -> Batch:
    """All the events as one batch. Their types have been weighed already."""
    user_numbers: dict[str, int] = {}
    item_numbers: dict[str, int] = {}
    parts = []
    for batch in (batch_of(()), *batches):
        users, items = _numbered(batch.user_ids, user_numbers), _numbered(batch.item_ids, item_numbers)
        unseen = np.zeros(len(batch), np.bool_) if batch.unseen is None else batch.unseen
        into = np.full(len(batch), -1) if batch.into is None else users[batch.into]
        parts.append(
            (batch.ops, users[batch.users], items[batch.items], batch.values, batch.times, unseen, into)
        )
    ops, users, items, values, times, unseen, into = map(np.concatenate, zip(*parts, strict=True))
    catalogue = [event for batch in batches for event in batch.catalogue]
    return Batch(
        list(user_numbers),
        list(item_numbers),
        ops,
        users,
        items,
        values,
        times,
        catalogue,
        unseen=unseen,
        into=into,
    )


def _numbered(ids: Sequence[str], numbers: dict[str, int]) -> Indices:
    # The spare entry keeps a -1 as it is, and serves a batch that names no item.
    return np.array([numbers.setdefault(each, len(numbers)) for each in ids] + [-1])
