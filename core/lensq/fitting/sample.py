"""The rows that a fit reads: all in memory, all in ranges, or a budget's sample."""

import numpy as np

from lensq.algorithms.memory import SparseMatrix
from lensq.fitting.linear import fit_modfkv
from lensq.fitting.ranges import Range, Workers, is_small, range_size, ranges_of, rows_of, take
from lensq.fitting.settings import FitSettings
from lensq.linalg.arrays import Floats, Indices
from lensq.linalg.parts import Parts, Whole
from lensq.ranking import Data, RankingFactors, Rows, fit_ranking
from lensq.ranking.decomposition import popularity_of
from lensq.ranking.fold_in import missing_items, rows_with
from lensq.ranking.tags import NO_TAGS
from lensq.store import Snapshot, State


def read_data(
    snapshot: Snapshot,
    budget: int | None,
    typed: bool,
    rng: np.random.Generator,
    workers: Workers | None = None,
) -> tuple[Data, Floats | None]:
    """What a refit needs of the snapshot. For a budget's sample, also each row's chance of being in it."""
    if over_budget(snapshot.state, budget):
        users, chances = snapshot.sample_distinct_rows(budget or 0, rng)
        sample = read_rows(snapshot, users)
        missing, outside = missing_items(sample) & (snapshot.popularity() > 0), None
        if missing.any():
            outside = ranges_of(snapshot, workers).map(rows_of).keep(rows_with, missing)
        return described(snapshot, sample, typed)._replace(outside=outside), chances
    if workers is None and fits_in_memory(snapshot.state, budget):
        return described(snapshot, read_rows(snapshot), typed), None
    ranges: Parts[Range] = ranges_of(snapshot, workers).keep(_same)
    sample = take(ranges, held_users(snapshot.state, budget, rng))
    return described(snapshot, sample, typed)._replace(parts=ranges.map(rows_of)), None


def over_budget(state: State, budget: int | None) -> bool:
    return budget is not None and state.users > budget


def fits_in_memory(state: State, budget: int | None) -> bool:
    return is_small(state) or (budget is not None and state.users <= budget)


def held_users(state: State, budget: int | None, rng: np.random.Generator) -> Indices:
    """Everyone if they fit in memory, and otherwise an even sample of the size of a range."""
    if fits_in_memory(state, budget):
        return np.arange(state.user_slots)
    count = max(state.user_slots * range_size(state) // state.ratings, 1)
    return np.sort(rng.choice(state.user_slots, count, replace=False))


def budget_users(snapshot: Snapshot, budget: int | None, rng: np.random.Generator) -> Indices:
    """Whose rows a refit holds in memory."""
    if over_budget(snapshot.state, budget):
        return snapshot.sample_distinct_rows(budget or 0, rng)[0]
    return held_users(snapshot.state, budget, rng)


def read_rows(snapshot: Snapshot, users: Indices | None = None) -> Rows:
    """Every row, or these distinct ones in rising order."""
    if users is None or len(users) == snapshot.shape[0]:
        return Rows.gather(*snapshot.ratings(), snapshot.shape)
    found = snapshot.ratings(users)
    return Rows.gather(users.searchsorted(found.users), *found[1:], (len(users), snapshot.shape[1]))


def described(snapshot: Snapshot, rows: Rows, typed: bool) -> Data:
    return Data(rows, NO_TAGS.updated(snapshot.described_items()), typed)


def fit_as_a_refit_would(settings: FitSettings, data: Data, rng: np.random.Generator) -> RankingFactors:
    """For rows from which some ratings are held out."""
    train = data.sample.matrix
    if settings.method == "modfkv":
        sizes = {"rows": settings.rows, "columns": settings.columns}
        linear = fit_modfkv(SparseMatrix(train), settings.linear_rank, rng, sigma=settings.sigma, **sizes)
        return RankingFactors.from_linear(linear.vectors, popularity_of(data.sample))
    weights = train.power(2).sum(axis=1)
    if settings.budget is not None and np.count_nonzero(weights) > settings.budget:
        users = rng.choice(len(weights), settings.budget, replace=False, p=weights / weights.sum())
        sample = data.sample.take(users)
        data = data._replace(sample=sample, outside=Whole(rows_with(data.sample, missing_items(sample))))
    return fit_ranking(data, settings.ranking, rng)


def _same(part: Range) -> Range:
    return part
