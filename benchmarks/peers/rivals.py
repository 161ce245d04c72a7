"""The peers. Each fit gives a function from the settings that need no refit to a ranker."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from implicit.als import AlternatingLeastSquares
from implicit.nearest_neighbours import all_pairs_knn
from scipy import sparse
from scipy.linalg import lapack
from threadpoolctl import threadpool_limits

from benchmarks.peers.tasks import Ranker, Task, top_unseen
from lensq.linalg.arrays import Array, Sparse

Fitted = Callable[[Task], Ranker]


@dataclass(frozen=True)
class Rival:
    """Each of `sizes` is a point on the plot, for which the rest of `grid` is searched."""

    fit: Callable[..., Fitted]
    sizes: Sequence[Mapping[str, Any]]
    grid: Mapping[str, Sequence[float]]
    start: Mapping[str, float]
    warm: Callable[..., Callable[..., Fitted]] | None = None


def als_model(ratings: Sparse, model: AlternatingLeastSquares) -> AlternatingLeastSquares:
    # implicit asks for one BLAS thread, and runs its own.
    with threadpool_limits(1, "blas"):
        model.fit(_for_implicit(ratings), show_progress=False)
    return model


def als(task: Task, ratings: Sparse, *, power: float, decay: float, **settings: Any) -> Fitted:
    return _by_factors(als_model(ratings, _new_als(settings)), power, decay)


def warm_als(task: Task, *, power: float, decay: float, **settings: Any) -> Callable[..., Fitted]:
    """Fits to all but the newest ratings, and gives a fit that goes on from there for one iteration."""
    model = als_model(task.matrix(task.train[~task.newest()], power), _new_als(settings))
    model.iterations = 1
    return lambda _task, ratings, **_: _by_factors(als_model(ratings, model), power, decay)


def _new_als(settings: Mapping[str, Any]) -> AlternatingLeastSquares:
    return AlternatingLeastSquares(**{"random_state": 0, "num_threads": 2, **settings})


def _by_factors(model: AlternatingLeastSquares, power: float, decay: float) -> Fitted:
    def ranker(task: Task) -> Ranker:
        rows = task.matrix(task.rows, power, decay)

        def rank(users: Array) -> Array:
            vectors = model.user_factors[users]
            if task.in_order:
                vectors = model.recalculate_user(users, _for_implicit(rows[users]))
            return top_unseen(vectors @ model.item_factors.T, rows[users], task.count)

        return rank

    return ranker


def ease(task: Task, ratings: Sparse, *, power: float, decay: float, regularization: float) -> Fitted:
    """Steck 2019: with P = (BᵀB + λI)⁻¹, the weights are −P_ij / P_jj off the diagonal."""
    gram = (ratings.T @ ratings).toarray(order="F")
    gram[np.diag_indices_from(gram)] += regularization
    factor, _ = lapack.spotrf(gram, overwrite_a=True)
    upper, _ = lapack.spotri(factor, overwrite_c=True)
    weights = np.add(upper, np.triu(upper, 1).T, order="C")
    weights /= -weights.diagonal()
    np.fill_diagonal(weights, 0)
    return _by_item_weights(weights, power, decay)


def item_knn(
    task: Task, ratings: Sparse, *, power: float, decay: float, neighbours: int, items: float, users: float
) -> Fitted:
    """implicit's neighbours. With `items` 0.5 and `users` 0 they are by cosine; others are as in RP3β."""
    squares = ratings.power(2)
    by_user, by_item = (np.maximum(squares.sum(axis), 1e-9) for axis in (1, 0))
    scaled = sparse.diags_array(by_user**-users) @ ratings @ sparse.diags_array(by_item**-items)
    weights = all_pairs_knn(_for_implicit(scaled).astype(np.float64), neighbours, show_progress=False)
    return _by_item_weights(sparse.csr_array(weights, dtype=np.float32), power, decay)


def _by_item_weights(weights: Any, power: float, decay: float) -> Fitted:
    def ranker(task: Task) -> Ranker:
        rows = task.matrix(task.rows, power, decay)

        def rank(users: Array) -> Array:
            scores = rows[users] @ weights
            return top_unseen(
                scores.toarray() if sparse.issparse(scores) else scores, rows[users], task.count
            )

        return rank

    return ranker


def _for_implicit(ratings: Sparse) -> sparse.csr_matrix:
    ratings = ratings.tocsr()
    parts = ratings.data, ratings.indices.astype(np.int32), ratings.indptr.astype(np.int32)
    return sparse.csr_matrix(parts, ratings.shape, dtype=np.float32)


RIVALS = {
    "ALS": Rival(
        als,
        [
            *(
                {"factors": factors, "iterations": iterations}
                for factors, iterations in ((64, 2), (96, 3), (256, 2), (256, 3), (256, 8), (512, 3))
            ),
            # One fit takes longer than all of `lensq tune`, so this has the best settings known.
            {"factors": 1024, "iterations": 5, "alpha": 50, "regularization": 100},
        ],
        {"alpha": (1, 3, 10, 20, 30, 50, 100, 200), "regularization": (3, 10, 20, 40, 60, 100, 200, 400)},
        {"alpha": 30, "regularization": 60},
        warm_als,
    ),
    "EASE": Rival(ease, [{}], {"regularization": (30, 100, 300, 900, 2700, 8100)}, {"regularization": 300}),
    "item-kNN": Rival(
        item_knn,
        [{"neighbours": 100}, {"neighbours": 500}],
        {"items": (0, 0.125, 0.25, 0.375, 0.5, 0.625), "users": (0, 0.125, 0.25, 0.375, 0.5, 0.75)},
        {"items": 0.375, "users": 0.25},
    ),
}
