"""Table 1's problem at k = κ = 5, with every method allowed to read the same number of entries."""

import warnings
from collections.abc import Iterator

import numpy as np

from benchmarks.papers.cases import walsh_problem
from benchmarks.papers.measures import l2_error
from lensq.algorithms import CountedMatrix, MonteCarlo, kaczmarz, solve

METHODS = ("Algorithm 1", "sampled rows", "Kaczmarz")
_BUDGET = 40_000_000
# Each method tries these numbers of rows, and spends what is left on columns and draws.
_ROWS = (256, 1024, 2048)


def run(method: str, rows: int, budget: int, outside: float, rng: np.random.Generator) -> tuple[float, int]:
    """The error of x in ℓ2, and the entries that were read to find it."""
    problem = walsh_problem(5, rng, outside)
    matrix = CountedMatrix(problem.matrix)
    if method == "Kaczmarz":
        # It reads 4,096 columns of its rows for the residual, and all earlier rows for each 64 steps.
        columns = (budget - 4096 * (rows + 256)) // (rows**2 // 128 + 3 * rows)
        with warnings.catch_warnings(action="ignore"):
            x = kaczmarz(
                matrix, problem.b, columns=columns // 64 * 64, max_steps=rows, tolerance=1e-9, rng=rng
            )
    else:
        columns = budget // rows // (1 if method == "sampled rows" else 2)
        coefficients = "sampled_rows" if method == "sampled rows" else MonteCarlo(columns // 10, 10)
        x = solve(
            matrix,
            problem.b,
            rank=5,
            rows=rows,
            columns=columns,
            coefficients=coefficients,
            check=False,
            rng=rng,
        )
    read, anywhere = matrix.queries, rng.integers(problem.size, size=200)
    return l2_error(x.entries(anywhere), problem.solution(anywhere)), read


def table(repetitions: int, seed: int) -> Iterator[list[str]]:
    yield ["b", "method", *(f"{rows:,} rows" for rows in _ROWS), "entries read"]
    for outside, name in ((0.0, "in A's range"), (1.0, "half outside")):
        for method in METHODS:
            runs = [
                [run(method, rows, _BUDGET, outside, np.random.default_rng([seed, t])) for rows in _ROWS]
                for t in range(repetitions)
            ]
            errors, entries = np.median(runs, axis=0).T
            read = f"{entries.min() / 1e6:.0f}M to {entries.max() / 1e6:.0f}M"
            yield [name, method, *(f"{error:.2g}" for error in errors), read]
