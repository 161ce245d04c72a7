"""Ranking quality and fit time on public data, beside ALS, EASE, ModFKV and popularity.

Whatever is tuned is tuned on the validation splits that `tune` draws from the training ratings, and is
then fitted to all of them. The test split only ever measures.
"""

import argparse
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np
from implicit.als import AlternatingLeastSquares
from scipy import sparse
from scipy.linalg import lapack
from threadpoolctl import threadpool_limits

from benchmarks.datasets import DATA_SETS, data_folder
from lensq.algorithms.factors import fit_modfkv
from lensq.algorithms.memory import SparseMatrix
from lensq.arrays import Sparse
from lensq.ranking import RankingFactors, RankingSettings, Split, fit_ranking, tune
from lensq.ranking.decomposition import likes_of, popularity_of
from lensq.ranking.evaluation import factor_scorer, popularity_scorer
from lensq.ranking.folds import make_folds
from lensq.ranking.metrics import Scorer, measurable_users, measure, sample_users

# Takes training ratings, and gives what scores their users.
Fit = Callable[[Sparse], Scorer]

_DEFAULTS = RankingSettings()
# EASE inverts a dense matrix of items × items.
_EASE_MOST_ITEMS = 25_000
_EASE_GRID = {"regularization": (100, 300, 900)}
# Searched one axis at a time, from the first value of each.
_ALS_GRID = {
    "alpha": (10, 1, 3, 30, 100),
    "regularization": (30, 3, 100, 300),
    "factors": (64, 16, 32, 128, 256),
}


@dataclass(frozen=True)
class Contender:
    fit: Fit
    settings: str = ""


def als(train: Sparse, *, seed: int, threads: int, **settings: Any) -> Scorer:
    likes = sparse.csr_matrix(likes_of(train, _DEFAULTS), dtype=np.float32)
    # implicit asks for one BLAS thread, and runs its own.
    with threadpool_limits(1, "blas"):
        model = AlternatingLeastSquares(random_state=seed, num_threads=threads, **settings)
        model.fit(likes, show_progress=False)
    return lambda users: model.user_factors[users] @ model.item_factors.T


def ease(train: Sparse, *, regularization: float) -> Scorer:
    """Steck 2019: with P = (BᵀB + λI)⁻¹, the weights are −P_ij / P_jj off the diagonal."""
    likes = likes_of(train, _DEFAULTS).astype(np.float32)
    gram = (likes.T @ likes).toarray(order="F")
    gram[np.diag_indices_from(gram)] += regularization
    factor, _ = lapack.spotrf(gram, overwrite_a=True)
    upper, _ = lapack.spotri(factor, overwrite_c=True)
    weights = np.add(upper, np.triu(upper, 1).T, order="C")
    weights /= -weights.diagonal()
    np.fill_diagonal(weights, 0)
    return lambda users: likes[users] @ weights


def modfkv(train: Sparse, *, seed: int) -> Scorer:
    """At the sizes that Arrazola and others published for MovieLens."""
    linear = fit_modfkv(SparseMatrix(train), 10, np.random.default_rng(seed), rows=450, columns=4500)
    return factor_scorer(RankingFactors.from_linear(linear.vectors, popularity_of(train)), train)


def ours(train: Sparse, *, seed: int, settings: RankingSettings) -> Scorer:
    return factor_scorer(fit_ranking(train, settings, np.random.default_rng(seed)), train)


def tuned_peer(
    fit: Callable[..., Scorer], grid: Mapping[str, Sequence[float]], train: Sparse, seed: int
) -> Contender:
    folds = make_folds(train, _DEFAULTS, np.random.default_rng(seed))

    @cache
    def ndcg(values: tuple[float, ...]) -> float:
        settings = dict(zip(grid, values, strict=True))
        return sum(
            measure(fit(split.train, **settings), split, users=users).ndcg for split, users, _ in folds
        )

    best = tuple(values[0] for values in grid.values())
    for axis, values in enumerate(grid.values()):
        best = max(((*best[:axis], value, *best[axis + 1 :]) for value in values), key=ndcg)
    chosen = dict(zip(grid, best, strict=True))
    return Contender(partial(fit, **chosen), _describe(chosen))


def tuned_ours(train: Sparse, seed: int) -> Contender:
    settings = tune(train, _DEFAULTS, np.random.default_rng(seed)).settings
    names = "rank", "alpha", "beta", "gamma", "taper", "likes", "neighbour_weight"
    chosen = {name: getattr(settings, name) for name in names}
    return Contender(partial(ours, seed=seed, settings=settings), _describe(chosen))


def contenders(train: Sparse, seed: int, threads: int) -> dict[str, Callable[[], Contender]]:
    """For each method, what prepares it. Only the tuned ones take time."""
    seeded_als = partial(als, seed=seed, threads=threads)
    methods = {
        "popularity": lambda: Contender(partial(popularity_scorer, settings=_DEFAULTS)),
        "modfkv": lambda: Contender(partial(modfkv, seed=seed), "rank 10, rows 450, columns 4500"),
        "als": lambda: Contender(seeded_als),
        "als-tuned": lambda: tuned_peer(seeded_als, _ALS_GRID, train, seed),
        "ease-tuned": lambda: tuned_peer(ease, _EASE_GRID, train, seed),
        "lensq": lambda: Contender(partial(ours, seed=seed, settings=_DEFAULTS)),
        "lensq-tuned": lambda: tuned_ours(train, seed),
    }
    if train.shape[1] > _EASE_MOST_ITEMS:
        del methods["ease-tuned"]
    return methods


def report(name: str, method: str, prepare: Callable[[], Contender], split: Split, most: int | None) -> None:
    started = time.perf_counter()
    contender = prepare()
    prepared = time.perf_counter()
    scorer = contender.fit(split.train)
    fitted = time.perf_counter()
    metrics = measure(
        scorer, split, users=sample_users(measurable_users(split), most, np.random.default_rng(0))
    )
    search = f"{prepared - started:.0f} s" if method.endswith("tuned") else ""
    print(
        f"| {name} | {method} | {metrics.ndcg:.4f} | {metrics.recall:.4f} | {metrics.coverage:.1%} "
        f"| {fitted - prepared:.2f} s | {search} | {contender.settings} |",
        flush=True,
    )


def _describe(settings: dict[str, Any]) -> str:
    return ", ".join(f"{name} {value}" for name, value in settings.items())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", nargs="+", choices=DATA_SETS, default=list(DATA_SETS))
    parser.add_argument("--methods", nargs="+", help="names from the table; all by default")
    parser.add_argument("--users", type=int, help="measure on a sample of this many test users")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--threads", type=int, default=2)
    arguments = parser.parse_args()

    print("| data | method | NDCG@20 | recall@20 | coverage | fit | search | settings |\n" + "|---" * 8 + "|")
    with threadpool_limits(arguments.threads):
        # Loads the compiled kernels, so that no fit is charged for it.
        ours(sparse.eye_array(2, format="csr"), seed=0, settings=RankingSettings(neighbour_weight=1.0))
        for name in arguments.data:
            split = DATA_SETS[name](data_folder())
            for method, prepare in contenders(split.train, arguments.seed, arguments.threads).items():
                if method in (arguments.methods or [method]):
                    report(name, method, prepare, split, arguments.users)


if __name__ == "__main__":
    main()
