"""Figure 4's sweeps over rank and condition number, on a dense matrix so that direct methods can be timed."""

import time
import warnings
from collections.abc import Iterator

import numpy as np
from scipy.sparse.linalg import svds

from benchmarks.papers.cases import random_problem
from benchmarks.papers.measures import relative_errors
from lensq.algorithms import TruncatedSVD, kaczmarz, refine, solve
from lensq.linalg.arrays import Floats

_POINTS = [(5, 5), (10, 5), (20, 5), (50, 5), (100, 5), (5, 10), (5, 30), (5, 100), (5, 300)]


def run(
    rank: int, kappa: float, rng: np.random.Generator, shape: tuple[int, int] = (2000, 1000), size: int = 4250
) -> dict[str, tuple[float, float]]:
    """Each method's ηx and CPU seconds, from the bare array to the whole solution."""
    truth, b = random_problem(rank, kappa, shape, rng)
    a = truth.left * truth.singular_values @ truth.right.T
    sketch = {"rank": rank, "rows": size, "columns": size, "check": False, "rng": rng}

    def directly(u: Floats, sigma: Floats, vt: Floats) -> Floats:
        return TruncatedSVD(u[:, :rank], sigma[:rank], vt[:rank].T).solve(b)

    methods = {
        "faithful": lambda: solve(a, b, **sketch),
        "sampled rows": lambda: solve(a, b, coefficients="sampled_rows", **sketch),
        "Kaczmarz": lambda: kaczmarz(a, b, rng=rng),
        "refined": lambda: refine(a, rank=rank, rng=rng).solve(b),
        "Lanczos": lambda: directly(*svds(a, rank, rng=rng)),
        "full SVD": lambda: directly(*np.linalg.svd(a, full_matrices=False)),
    }
    results = {}
    for name, method in methods.items():
        start = time.process_time()
        with warnings.catch_warnings(action="ignore"):
            x = np.asarray(method())
        results[name] = np.median(relative_errors(x, truth.solve(b))), time.process_time() - start
    return results


def table(repetitions: int, seed: int) -> Iterator[list[str]]:
    for point in _POINTS:
        runs = [run(*point, np.random.default_rng([seed, t])) for t in range(repetitions)]
        if point == _POINTS[0]:
            yield ["k", "κ", *runs[0]]
        medians = (np.median([each[name] for each in runs], axis=0) for name in runs[0])
        yield [*map(str, point), *(f"{error:.2g}, {seconds:.2f} s" for error, seconds in medians)]
