"""One repetition of each experiment, faithful and refined, beside what the paper reports."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
from numpy.random import Generator

from benchmarks import datasets
from benchmarks.papers.measures import l2_error, matrix_errors, relative_errors, signs
from benchmarks.papers.walsh import WalshProblem
from lensq.algorithms import (
    FactoredMatrix,
    MonteCarlo,
    Sketch,
    TruncatedSVD,
    fkv,
    low_rank_row,
    refine,
    solve,
)
from lensq.algorithms.estimates import estimate_mean
from lensq.algorithms.importance import MatrixDraws
from lensq.algorithms.memory import whole_matrix
from lensq.linalg.arrays import Floats, Indices, Sparse

# Errors by name, and CPU seconds.
Run = tuple[dict[str, float], float]
# A mean and a deviation.
Published = tuple[float, float]

# The paper's runs end with this many draws from the solution, except for 50 on the portfolio.
DRAWS = 500


@dataclass(frozen=True, eq=False)
class Case:
    """`run(rng, rows, columns, method)` makes a new problem, solves it, and gives its errors and CPU time."""

    title: str
    run: Callable[[Generator, int, int, str], Run]
    # The rows and columns that each method samples.
    sizes: dict[str, tuple[int, int]]
    published: dict[str, Published]
    published_time: str


def walsh_problem(k: int, rng: Generator, outside: float = 0.0) -> WalshProblem:
    """The paper fixes only κ = κ_β = k, so the values between the extremes are drawn uniformly."""

    def spread() -> Floats:
        return np.sort(np.concatenate([[1, k], rng.uniform(1, k, k - 2)]))[::-1]

    return WalshProblem(50, spread(), spread(), rng, outside)


def high_dimension(k: int, rng: Generator, rows: int, columns: int, method: str) -> Run:
    """Table 1."""
    problem = walsh_problem(k, rng)
    first, anywhere = np.arange(100), rng.integers(problem.size, size=1000)
    start = time.process_time()
    sketch = fkv(problem.matrix, k, rows=rows, columns=columns, rng=rng)
    flips = signs(sketch.right_vectors(anywhere), problem.vectors(anywhere))
    if method == "faithful":
        x = sketch.combine(flips * _equation_28(problem, rng) / sketch.singular_values**2)
    else:
        coefficients = "sampled_rows" if method == "sampled rows" else MonteCarlo()
        x = solve(sketch, problem.b, coefficients=coefficients, check=False, rng=rng)
    entries = x.entries(first)
    seconds = time.process_time() - start
    errors = {
        "ησ": relative_errors(sketch.singular_values, problem.singular_values).mean(),
        "ηv": relative_errors(flips * sketch.right_vectors(first), problem.vectors(first)).mean(),
        "ηλ": relative_errors(flips * x.coefficients, problem.lambdas).mean(),
        "ηx": relative_errors(entries, problem.solution(first)).mean(),
        "x in ℓ2": l2_error(entries, problem.solution(first)),
    }
    return errors, seconds


def _equation_28(problem: WalshProblem, rng: Generator) -> Floats:
    """The paper's estimate of ⟨v_l, Aᵀb⟩. It reads the true v_l, which Algorithm 1 would not know."""
    source = MatrixDraws(problem.matrix)

    def draw(count: int) -> Floats:
        y, z, ratios = source.draw(count, rng)
        return (ratios * problem.b(y))[:, None] * problem.vectors(z)

    return estimate_mean(MonteCarlo(), draw)


def random_problem(
    rank: int, kappa: float, shape: tuple[int, int], rng: Generator
) -> tuple[TruncatedSVD, Floats]:
    """A and b as in Appendix C."""
    u, v = (np.linalg.qr(rng.standard_normal((size, rank)))[0] for size in shape)
    # The quadrant law is the abscissa of a uniform point in a quarter disc.
    quadrant = np.sqrt(rng.random(20 * rank)) * np.cos(rng.uniform(0, np.pi / 2, 20 * rank))
    between = quadrant[quadrant > 1 / kappa][: rank - 2]
    sigma = rng.uniform(1, 500) * np.sort(np.concatenate([[1, 1 / kappa], between]))[::-1]
    return TruncatedSVD(u, sigma, v), u @ rng.standard_normal(rank)


def random_matrix(rng: Generator, rows: int, columns: int, method: str) -> Run:
    """Table 2, held as factors."""
    truth, b = random_problem(5, 5, (40_000, 20_000), rng)
    matrix = FactoredMatrix(truth.left * truth.singular_values, truth.right.T)
    return _regression(matrix, truth, b, DRAWS, rng, rows, columns, method)


def portfolio(rng: Generator, rows: int, columns: int, method: str) -> Run:
    """Table 4: the system of equation 33, with the mean return as the target."""
    system, truth = _portfolio_system()
    b = np.zeros(len(system))
    b[0] = system[0, 1:].mean()
    return _regression(system, truth, b, 50, rng, rows, columns, method)


def movielens(rng: Generator, rows: int, columns: int, method: str) -> Run:
    """Table 6. The paper does not name its user, so each repetition picks one at random."""
    ratings, truth = _movielens_ratings()
    user = int(rng.integers(ratings.shape[0]))
    start = time.process_time()
    sketch = fkv(ratings, len(truth.singular_values), rows=rows, columns=columns, rng=rng)
    if method == "refined":
        estimate = refine(sketch, rng=rng)
        lambdas = estimate.left[user] * estimate.singular_values
        _draw_directly(estimate.right @ lambdas, DRAWS, rng)
        seconds = time.process_time() - start
    else:
        x = low_rank_row(sketch, user, rng=rng)
        x.sample(DRAWS, rng)
        seconds = time.process_time() - start
        estimate, lambdas = _written_out(sketch), x.coefficients
    return matrix_errors(truth, truth.left[user] * truth.singular_values, estimate, lambdas), seconds


def _regression(
    matrix: Floats | FactoredMatrix,
    truth: TruncatedSVD,
    b: Floats,
    draws: int,
    rng: Generator,
    rows: int,
    columns: int,
    method: str,
) -> Run:
    start = time.process_time()
    sketch = fkv(matrix, len(truth.singular_values), rows=rows, columns=columns, rng=rng)
    if method == "refined":
        estimate = refine(sketch, rng=rng)
        _draw_directly(estimate.solve(b), draws, rng)
        seconds = time.process_time() - start
        lambdas = estimate.left.T @ b / estimate.singular_values
    else:
        x = solve(sketch, b, check=False, rng=rng)
        x.sample(draws, rng)
        seconds = time.process_time() - start
        estimate, lambdas = _written_out(sketch), x.coefficients
    return matrix_errors(truth, truth.left.T @ b / truth.singular_values, estimate, lambdas), seconds


def _written_out(sketch: Sketch) -> TruncatedSVD:
    """Equations 5 and 6."""
    right = sketch.right_vectors(np.arange(sketch.matrix.shape[1]))
    left = whole_matrix(sketch.matrix, "use a smaller problem") @ right / sketch.singular_values
    return TruncatedSVD(left, sketch.singular_values, right)


def _draw_directly(x: Floats, count: int, rng: Generator) -> Indices:
    return rng.choice(len(x), count, p=x**2 / (x @ x))


def _top_ten(dense: Floats) -> TruncatedSVD:
    u, sigma, vt = np.linalg.svd(dense, full_matrices=False)
    return TruncatedSVD(u[:, :10], sigma[:10], vt[:10].T)


@cache
def _portfolio_system() -> tuple[Floats, TruncatedSVD]:
    folder = datasets.data_folder() / "sp500"
    r = np.load(folder / "SnP500_returns.npy").reshape(1, -1)
    system = np.block([[np.zeros((1, 1)), r], [r.T, np.load(folder / "SnP500_correlation.npy")]])
    return system, _top_ten(system)


@cache
def _movielens_ratings() -> tuple[Sparse, TruncatedSVD]:
    split = datasets.movielens(datasets.data_folder())
    ratings = (split.train + split.test).astype(np.float64)
    return ratings, _top_ten(ratings.toarray())


def _table_1(k: int, sigma: Published, v: Published, lambdas: Published, x: Published, hours: float) -> Case:
    published = {"ησ": sigma, "ηv": v, "ηλ": lambdas, "ηx": x}
    title = f"Table 1: dimension 2^50, k = κ = {k}"
    sizes = dict.fromkeys(("faithful", "Algorithm 1", "sampled rows"), (150, 150))
    return Case(title, partial(high_dimension, k), sizes, published, f"{hours} h")


def _sizes(rows: int, columns: int) -> dict[str, tuple[int, int]]:
    return {"faithful": (rows, columns), "refined": (rows, columns)}


def _matrix_measures(*values: Published) -> dict[str, Published]:
    return dict(zip(("ησ", "ηA", "ηA+", "ηλ", "ηx"), values, strict=True))


CASES = {
    "1-3": _table_1(3, (0.011, 0.012), (0.124, 0.071), (0.285, 0.276), (0.414, 0.154), 4.3),
    "1-5": _table_1(5, (0.129, 0.016), (0.212, 0.070), (0.530, 0.616), (1.235, 0.615), 8.6),
    "1-10": _table_1(10, (0.626, 0.018), (1.619, 0.264), (1.193, 1.720), (4.138, 2.321), 29.0),
    "2": Case(
        "Table 2: random 40,000 × 20,000, k = κ = 5",
        random_matrix,
        _sizes(4250, 4250),
        _matrix_measures((0.010, 0.005), (0.028, 0.004), (0.101, 0.027), (0.387, 0.191), (0.087, 0.053)),
        "2,470 s",
    ),
    "4": Case(
        "Table 4: S&P 500 portfolio, k = 10",
        portfolio,
        _sizes(340, 340),
        _matrix_measures((0.08, 0.02), (0.16, 0.03), (1.13, 0.12), (1.58, 0.79), (0.74, 0.19)),
        "114 s",
    ),
    "6": Case(
        "Table 6: MovieLens, k = 10",
        movielens,
        _sizes(450, 4500),
        _matrix_measures((0.06, 0.01), (0.32, 0.02), (0.66, 0.05), (0.58, 0.18), (0.71, 0.13)),
        "156 s",
    ),
}
