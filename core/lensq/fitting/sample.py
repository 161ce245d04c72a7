"""The rows that a fit reads."""

import numpy as np

from lensq.algorithms.memory import SparseMatrix
from lensq.arrays import Floats, Indices
from lensq.fitting.settings import FitSettings
from lensq.linear import fit_modfkv
from lensq.ranking import Data, RankingFactors, Rows, fit_ranking
from lensq.ranking.decomposition import popularity_of
from lensq.ranking.tags import NO_TAGS
from lensq.store import Snapshot


def read_rows(snapshot: Snapshot, users: Indices | None = None) -> Rows:
    """Every row, or these distinct ones in rising order."""
    found = snapshot.ratings(users)
    if users is None:
        return Rows.gather(*found, snapshot.shape)
    return Rows.gather(users.searchsorted(found.users), *found[1:], (len(users), snapshot.shape[1]))


def read_sample(
    snapshot: Snapshot, budget: int | None, typed: bool, rng: np.random.Generator
) -> tuple[Data, Floats | None]:
    """Every row if the users fit the budget. Otherwise a sample, and each row's chance of being in it."""
    users = chances = None
    if budget is not None and snapshot.state.users > budget:
        users, chances = snapshot.sample_distinct_rows(budget, rng)
    return Data(read_rows(snapshot, users), NO_TAGS.updated(snapshot.described_items()), typed), chances


def fit_as_a_refit_would(settings: FitSettings, data: Data, rng: np.random.Generator) -> RankingFactors:
    """For rows in memory, from which some ratings are held out."""
    train = data.sample.matrix
    if settings.method == "modfkv":
        sizes = {"rows": settings.rows, "columns": settings.columns}
        linear = fit_modfkv(SparseMatrix(train), settings.linear_rank, rng, sigma=settings.sigma, **sizes)
        return RankingFactors.from_linear(linear.vectors, popularity_of(data.sample))
    weights = train.power(2).sum(axis=1)
    if settings.budget is not None and np.count_nonzero(weights) > settings.budget:
        users = rng.choice(len(weights), settings.budget, replace=False, p=weights / weights.sum())
        data = data._replace(sample=data.sample.take(users))
    return fit_ranking(data, settings.ranking, rng)
