"""Tang's section 5 on a generated preference matrix: the bounds, beside what draws really do."""

from collections.abc import Iterator

import numpy as np

from lensq.algorithms import RecommendationBounds, recommendation_bounds, refine, typical_users

_KINDS, _GAMMA, _PSI = 5, 0.2, 0.2


def measure(
    p: float, rng: np.random.Generator, shape: tuple[int, int] = (2000, 1000)
) -> tuple[float, RecommendationBounds, RecommendationBounds]:
    """ε, the bounds and the true values, when each like of five kinds of user is known with probability p."""
    truth = (rng.random((_KINDS, shape[1])) < 0.3)[rng.integers(_KINDS, size=shape[0])].astype(float)
    svd = refine(truth * (rng.random(shape) < p) / p, rank=_KINDS, passes=10, rng=rng)
    estimate = svd.left * svd.singular_values @ svd.right.T
    errors = np.linalg.norm(estimate - truth, axis=1)
    epsilon = float(np.linalg.norm(errors) / np.linalg.norm(truth))
    typical = typical_users(truth, _GAMMA)
    bounds = recommendation_bounds(epsilon=epsilon, gamma=_GAMMA, zeta=1 - len(typical) / shape[0], psi=_PSI)

    wanted, drawn = (rows**2 / (rows**2).sum(axis=1, keepdims=True) for rows in (truth, estimate))
    distances, bad = np.abs(wanted - drawn).sum(axis=1) / 2, (drawn * (truth == 0)).sum(axis=1)
    # The proof's S′: the typical users whose own error is not far above the mean.
    kept = typical[errors[typical] ** 2 <= np.mean(errors**2) / _PSI]
    found = distances[typical].mean(), len(kept) / shape[0], distances[kept].max(), bad[kept].mean()
    return epsilon, bounds, RecommendationBounds(*found)


def table(repetitions: int, seed: int) -> Iterator[list[str]]:
    yield ["share known", "ε", "mean distance", "its bound", "bad draws", "their bound"]
    for p in (0.8, 0.5, 0.2):
        runs = (measure(p, np.random.default_rng([seed, t])) for t in range(repetitions))
        figures = [
            (e, found.mean_distance, most.mean_distance, found.bad, most.bad) for e, most, found in runs
        ]
        yield [f"{p:g}", *(f"{figure:.2g}" for figure in np.median(figures, axis=0))]
