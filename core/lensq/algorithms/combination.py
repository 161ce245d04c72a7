"""Access to a linear combination of vectors (Tang, Proposition 4.3; Gilyén, Lloyd and Tang, Lemma 12)."""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from lensq.algorithms.access import MatrixAccess
from lensq.algorithms.approximate import read_block
from lensq.algorithms.checks import (
    check_cells,
    check_draws,
    check_indices,
    check_integer,
    check_numbers,
    check_positive,
    check_rng,
)
from lensq.algorithms.drawing import MAX_TRIALS, Distribution, squares
from lensq.algorithms.errors import CancellationError, ZeroNormError
from lensq.algorithms.inputs import MatrixLike, as_matrix
from lensq.errors import InvalidInputError
from lensq.linalg.arrays import Array, Floats, Indices

_CELLS_AT_ONCE = 2**21
_TRIALS_AT_ONCE = 2**17


class LinearCombination:
    """The vector y = Σ_t weights[t] · vectors[t], which is read and sampled but never written out.

    `vectors` is a matrix with the k vectors as its rows: the paper's Vᵀ. With `rows`, the vectors are only
    those rows of it. With `conjugate`, they are conjugated, which gives Lemma 12's R†w.

    A draw takes k·C(V, w) trials on average, where C = Σ‖w_t V_t‖² / ‖y‖² measures cancellation.

    If it solves a regression, `residual` estimates ‖Ax − b‖ / ‖b‖ from fresh samples.
    """

    residual: float | None = None

    def __init__(
        self,
        vectors: MatrixLike,
        weights: ArrayLike,
        *,
        rows: ArrayLike | None = None,
        conjugate: bool = False,
    ) -> None:
        self._matrix = as_matrix(vectors, "vectors")
        m, self.size = self._matrix.shape
        w = check_numbers("weights", weights, ndim=1)
        chosen = None if rows is None else check_indices("rows", rows, m)
        self._k = m if chosen is None else len(chosen)
        if len(w) != self._k:
            raise InvalidInputError(f"weights must have one entry for each of {self._k} rows, not {len(w)}")
        chosen = np.arange(m) if chosen is None else chosen
        self._conjugate = conjugate
        # A row that appears twice is read once.
        self._rows, self._weights = merge_rows(chosen, w.conj() if conjugate else w)
        # A solution's weights go as 1/‖A‖², so their squares could leave the range of a float.
        self._unit = float(np.abs(w).max(initial=0)) or 1.0
        _, self._squared_weights = merge_rows(chosen, squares(w / self._unit))
        self._proposal = Distribution(
            self._squared_weights * self._matrix.row_norms(self._rows) ** 2, "weights"
        )

    def entries(self, indices: ArrayLike) -> Array:
        """y_j for each j in `indices`, at k queries each."""
        columns = check_indices("indices", indices, self.size)
        values = combine_rows(self._matrix, self._rows, self._weights, columns)
        return values.conj() if self._conjugate else values

    def to_array(self) -> Array:
        """Every entry, for a vector that is short enough."""
        check_cells("the vector", 1, self.size, "read the entries that you need with entries()")
        return self.entries(np.arange(self.size))

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        return np.asarray(self.to_array(), dtype)

    def sample(self, count: int, rng: np.random.Generator, *, max_trials: int = MAX_TRIALS) -> Indices:
        """Independent draws of j with probability exactly |y_j|² / ‖y‖², in at most `max_trials` a draw."""
        count = check_draws("count", count)
        drawn = [np.empty(0, np.int64)]
        missing = count
        trials = self._trials(count, rng, max_trials)
        while missing > 0:
            columns, chances = next(trials)
            drawn.append(columns[rng.random(len(columns)) < chances])
            missing -= len(drawn[-1])
        return np.concatenate(drawn)[:count]

    def estimate_norm(
        self, *, epsilon: float, delta: float, rng: np.random.Generator, max_trials: int = MAX_TRIALS
    ) -> float:
        """‖y‖ within a factor 1 ± ε, with probability at least 1 − δ, for the price of O(ln(1/δ) / ε²) draws.

        A trial succeeds with probability ‖y‖² / (k Σ‖w_t V_t‖²), so the rate of success gives the norm.
        """
        epsilon, delta = check_positive("epsilon", epsilon, most=1), check_positive("delta", delta, most=1)
        # The stopping rule of Dagum, Karp, Luby and Ross: add up chances until they reach a fixed goal.
        goal = 1 + (1 + epsilon) * 4 * (math.e - 2) * math.log(2 / delta) / epsilon / epsilon
        check_draws("the number of draws that this epsilon needs", math.ceil(min(goal, 1e300)))
        total, spent = 0.0, 0
        trials = self._trials(goal, rng, max_trials)
        while total < goal:
            running = total + np.cumsum(next(trials)[1])
            spent += min(int(np.searchsorted(running, goal)) + 1, len(running))
            total = running[-1]
        return self._unit * math.sqrt(goal / spent * self._k * self._proposal.total)

    def _trials(
        self, goal: float, rng: np.random.Generator, max_trials: int
    ) -> Iterator[tuple[Indices, Floats]]:
        """Batches of candidates and their chances, sized to reach `goal` successes with few to spare."""
        check_rng(rng)
        max_trials = check_integer("max_trials", max_trials)
        if self._proposal.total == 0:
            raise ZeroNormError("every term of the combination is zero: give a nonzero vector some weight")
        spent, expected = 0, 0.0
        while (allowed := int(max_trials * (expected + 1)) - spent) > 0:
            wanted = max(goal - expected, math.sqrt(goal)) * (spent + 1) / (expected + 1)
            size = min(max(math.ceil(wanted), 16), _TRIALS_AT_ONCE, allowed)
            columns = self._matrix.sample_columns(self._rows[self._proposal.draw(size, rng)], rng)
            chances = self._chances(columns)
            spent, expected = spent + size, expected + chances.sum()
            yield columns, chances
        raise CancellationError(
            f"the combination cancels to zero, or nearly: {spent:,} trials were worth {expected:.2g} draws; "
            "change the weights, or raise max_trials"
        )

    def _chances(self, columns: Indices) -> Floats:
        """r_j = |y_j|² / (k Σ_t |w_t V_jt|²), which is at most 1 by Cauchy–Schwarz."""
        distinct, places = np.unique(columns, return_inverse=True)
        chances, weights = np.empty(len(distinct)), self._weights / self._unit
        for part in column_slices(len(self._rows), len(distinct)):
            block, envelope = read_block(self._matrix, self._rows, distinct[part])
            chances[part] = squares(weights @ block) / (self._k * (self._squared_weights @ envelope))
        return chances[places]


def merge_rows(rows: Indices, weights: Array) -> tuple[Indices, Array]:
    """The distinct rows, and the sum of the weights of each."""
    distinct, places = np.unique(rows, return_inverse=True)
    merged = np.zeros((len(distinct), *weights.shape[1:]), weights.dtype)
    np.add.at(merged, places, weights)
    return distinct, merged


def column_slices(height: int, width: int) -> Iterator[slice]:
    """Cuts a wide block into pieces of bounded size. An empty block is one piece."""
    step = max(1, _CELLS_AT_ONCE // max(height, 1))
    return (slice(start, start + step) for start in range(0, max(width, 1), step))


def combine_rows(matrix: MatrixAccess, rows: Indices, weights: Array, columns: Indices) -> Array:
    """Σ_s A[rows[s], j] · weights[s] for each j in `columns`. Each weights[s] is a number or a row."""
    distinct, places = np.unique(columns, return_inverse=True)
    parts = column_slices(len(rows), len(distinct))
    return np.concatenate([matrix.submatrix(rows, distinct[part]).T @ weights for part in parts])[places]
