"""The rows that a fit reads: all in memory, all in ranges, or a budget's sample."""

from typing import NamedTuple

import numpy as np

from lensq.algorithms.memory import SparseMatrix
from lensq.events.logged import LoggedEvents
from lensq.events.types import TypeMap
from lensq.fitting.linear import fit_modfkv
from lensq.fitting.ranges import Range, Workers, is_small, range_size, ranges_of, rows_of, stored_rows, take
from lensq.fitting.settings import FitSettings, saved_meaning
from lensq.linalg.arrays import Floats, Indices, Mask, Sparse
from lensq.linalg.parts import Parts, Whole
from lensq.ranking import Data, RankingFactors, Rows, fit_ranking
from lensq.ranking.content import NO_CONTENT
from lensq.ranking.decomposition import popularity_of
from lensq.ranking.fold_in import Unsampled, missing_items, rows_with
from lensq.ranking.reranker import Reranker
from lensq.ranking.tasks import Weights
from lensq.ranking.timeline import Timeline
from lensq.store import Snapshot, State
from lensq.store.columns import NarrowSnapshot
from lensq.store.transaction import SELECT_SETTING, TYPES_KEY

# The most ratings that a refit holds in memory, or so many for each user of a larger budget than the default.
MOST_RATINGS, _RATINGS_PER_USER = 8_000_000, 40


class FitInput(NamedTuple):
    """What a refit needs of a snapshot: `data` for the ranking, and the stored values for the linear factors.

    Attributes:
        sample: The sample's stored values, scaled so that its AᵀA is an estimate of the whole matrix's.
        parts: Every row's stored values, if the fit takes them a range at a time.
    """

    data: Data
    sample: Sparse
    parts: Parts[Sparse] | None = None


class Earlier(NamedTuple):
    """A fit whose items may keep their factors, and the first logged event that it has not seen."""

    ranking: RankingFactors
    logged: int


def read_data(
    snapshot: Snapshot,
    budget: int | None,
    rng: np.random.Generator,
    workers: Workers | None = None,
    earlier: Earlier | None = None,
) -> FitInput:
    """The one way to decide what a fit reads, for a refit, `evaluate` and `tune` alike."""
    log = snapshot.recent_events()
    if _over_budget(snapshot.state, budget):
        users, chances = _drawn_users(snapshot, budget or 0, rng)
        data, sample, _ = _read_users(snapshot, users, log)
        sample = sample.copy()
        sample.data /= np.repeat(np.sqrt(chances), np.diff(sample.indptr))
        missing = missing_items(data.sample) & (snapshot.popularity() > 1)
        if not missing.any():
            return FitInput(data, sample)
        if earlier is None or not _reaches_back(log, earlier.logged, snapshot.state):
            unsampled = ranges_of(snapshot, workers).map(rows_of).keep(rows_with, missing)
            return FitInput(data._replace(unsampled=Unsampled(missing, unsampled)), sample)
        rows = liking_rows(snapshot, _users_to_place_by(snapshot, log, missing, earlier, rng))
        return FitInput(data._replace(unsampled=Unsampled(missing, Whole(rows), earlier.ranking)), sample)
    if workers is None and fits_in_memory(snapshot.state, budget):
        return _read_users(snapshot, np.arange(snapshot.shape[0]), log)
    ranges: Parts[Range] = ranges_of(snapshot, workers).keep(_same)
    users = held_users(snapshot.state, budget, rng)
    data, sample, _ = _with_events(snapshot, Range(0, take(ranges, users)), users, log)
    return FitInput(data._replace(parts=ranges.map(rows_of)), sample, ranges.map(_stored_matrix))


def _drawn_users(snapshot: Snapshot, budget: int, rng: np.random.Generator) -> tuple[Indices, Floats]:
    """A budget's sample, thinned at random if its rows are too long. Also each user's chance to be in it."""
    users, chances = snapshot.sample_distinct_rows(budget, rng)
    kept = _within(snapshot, users, _most_ratings(budget), rng)
    return users[kept], chances[kept] * (len(kept) / len(users))


def _within(snapshot: Snapshot, users: Indices, ratings: int, rng: np.random.Generator) -> Indices:
    """The places of a random choice of these users, at least one, with at most so many ratings in all."""
    if snapshot.state.ratings <= ratings:
        return np.arange(len(users))
    order = rng.permutation(len(users))
    sums = snapshot.row_lengths(users)[order].cumsum()
    return np.sort(order[: max(int(sums.searchsorted(ratings, "right")), 1)])


def _most_ratings(budget: int) -> int:
    return max(MOST_RATINGS, _RATINGS_PER_USER * budget)


def _reaches_back(log: LoggedEvents, first: int, state: State) -> bool:
    return state.logged <= first or log.sequence.min(initial=state.logged) <= first


def _users_to_place_by(
    snapshot: Snapshot, log: LoggedEvents, missing: Mask, earlier: Earlier, rng: np.random.Generator
) -> Indices:
    """Those whom the log names for a missing item that has new events, and had no place before."""
    changed = np.zeros(len(missing), np.bool_)
    changed[log.items[log.sequence >= earlier.logged]] = True
    changed[: len(earlier.ranking.factors)] &= ~earlier.ranking.factors.any(axis=1)
    users = np.unique(log.users[(changed & missing)[log.items]])
    return users[_within(snapshot, users, range_size(snapshot.state), rng)]


def _read_users(snapshot: Snapshot, users: Indices, log: LoggedEvents) -> FitInput:
    rows = read_rows(snapshot.with_marks(), users)
    if isinstance(snapshot, NarrowSnapshot):
        # The users who knew only retired items would each cost the decomposition a row.
        rated = np.flatnonzero(rows.lengths)
        rows, users = rows.take(rated), users[rated]
    return _with_events(snapshot, Range.of(0, rows), users, log)


def _with_events(snapshot: Snapshot, part: Range, users: Indices, log: LoggedEvents) -> FitInput:
    """`part` has the rows of these distinct users, who are in rising order."""
    stored = stored_rows(part)
    log = log if len(users) == snapshot.shape[0] else log.of_rows(users)
    events, in_context = Timeline.of(stored, log), log.select(np.flatnonzero(log.contexts >= 0))
    if part.stored is not None:
        events = events.ending_in(part.rows.values)
    data = _described(snapshot, part.rows)._replace(events=events, in_context=in_context)
    return FitInput(data, stored.matrix)


def _stored_matrix(part: Range) -> Sparse:
    return stored_rows(part).matrix


def _over_budget(state: State, budget: int | None) -> bool:
    return budget is not None and state.users > budget


def fits_in_memory(state: State, budget: int | None) -> bool:
    return is_small(state) or (
        budget is not None and state.users <= budget and state.ratings <= _most_ratings(budget)
    )


def held_users(state: State, budget: int | None, rng: np.random.Generator) -> Indices:
    """Everyone if they fit in memory, and otherwise an even sample of the size of a range."""
    if fits_in_memory(state, budget):
        return np.arange(state.user_slots)
    count = max(state.user_slots * range_size(state) // state.ratings, 1)
    return np.sort(rng.choice(state.user_slots, count, replace=False))


def read_rows(snapshot: Snapshot, users: Indices | None = None) -> Rows:
    """Every row, or these distinct ones in rising order."""
    if users is None or len(users) == snapshot.shape[0]:
        return Rows.gather(*snapshot.ratings(), snapshot.shape)
    found = snapshot.ratings(users)
    return Rows.gather(users.searchsorted(found.users), *found[1:], (len(users), snapshot.shape[1]))


def liking_rows(snapshot: Snapshot, users: Indices | None = None) -> Rows:
    """`read_rows`, with the values that the ranking reads."""
    return Range.of(0, read_rows(snapshot.with_marks(), users)).rows


def _described(snapshot: Snapshot, rows: Rows) -> Data:
    """The rows, with the catalogue and what the store knows of its values."""
    types = snapshot.session.fetch(SELECT_SETTING, TYPES_KEY)
    typed = any(TypeMap.from_json(text) for (text,) in types)
    content = NO_CONTENT.updated(snapshot.described_items(), snapshot.vectors_since(0))
    return Data(rows, content, typed, meaning=saved_meaning(snapshot))


def fit_as_a_refit_would(
    settings: FitSettings,
    data: Data,
    rng: np.random.Generator,
    weights: Weights | None = None,
    start: RankingFactors | None = None,
    reranker: Reranker | None = None,
) -> RankingFactors:
    """For rows from which some ratings are held out."""
    if settings.method == "modfkv":
        sizes = {"rows": settings.rows, "columns": settings.columns}
        train = SparseMatrix(data.sample.matrix)
        linear = fit_modfkv(train, settings.linear_rank, rng, sigma=settings.sigma, **sizes)
        return RankingFactors.from_linear(linear.vectors, popularity_of(data.sample))
    return fit_ranking(data, settings.ranking, rng, weights=weights, reranker=reranker, start=start)


def _same(part: Range) -> Range:
    return part
