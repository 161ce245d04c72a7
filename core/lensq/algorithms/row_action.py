"""Regression by projecting on one drawn row at a time.

Strohmer and Vershynin drew the rows by length-squared. Shao and Montanaro hold x as a combination of rows
and estimate A_i·x from drawn columns, so that nothing has length m or n. Gilyén, Song and Tang read the step
as stochastic gradient descent, which reaches a ridge or a least-squares solution once its noise is damped.
"""

import math
import warnings

import numpy as np
from scipy import linalg, sparse

from lensq.algorithms.access import MatrixAccess, SparseAccess
from lensq.algorithms.checks import check_cells, check_draws, check_positive, check_rng
from lensq.algorithms.combination import LinearCombination, combine_rows, merge_rows
from lensq.algorithms.drawing import require_scale
from lensq.algorithms.errors import AccuracyWarning
from lensq.algorithms.inputs import MatrixLike, QueryLike, as_matrix
from lensq.algorithms.residuals import RightSide, read_rows, try_vectors
from lensq.linalg.arrays import Array, Indices

_STEPS_AT_ONCE = 64
_LONGEST_DENSE_ROW, _LONGEST_SPARSE_ROW = 2**16, 2**24
_COLUMNS = 2048
_TRIAL_ROWS = 256


def kaczmarz(
    matrix: MatrixLike,
    b: QueryLike,
    *,
    rng: np.random.Generator,
    ridge: float = 0.0,
    tolerance: float | None = None,
    columns: int | None = None,
    max_steps: int | None = None,
) -> LinearCombination:
    """Query and sample access to the shortest x that minimises ‖Ax − b‖² + ridge·‖x‖². It needs no rank.

    If Ax = b has a solution, every ‖A‖_F² / σ_min² steps shrink the squared error by e. With a ridge, drawn
    columns, or b outside A's range, the iterates jitter, and their mean nears x as 1/√steps.

    Args:
        tolerance: The relative error of x to aim for: 0.01, or 0.05 if columns are drawn.
        columns: Estimate A_i·x from this many drawn columns. Rows are read whole by default, unless they
            are too long; then it is 2,048. The cost of this form grows with the square of the steps.
        max_steps: It stops here with an `AccuracyWarning`: 2^20, or 2^12 if columns are drawn.
    """
    check_rng(rng)
    matrix = as_matrix(matrix)
    require_scale("the matrix", matrix.frobenius_norm())
    m, n = matrix.shape
    if columns is None and n > (
        _LONGEST_SPARSE_ROW if isinstance(matrix, SparseAccess) else _LONGEST_DENSE_ROW
    ):
        columns = _COLUMNS
    whole = columns is None
    if columns is not None:
        check_cells(
            "a block of rows", _STEPS_AT_ONCE, check_draws("columns", columns, 1), "draw fewer columns"
        )
    tolerance = (0.01 if whole else 0.05) if tolerance is None else check_positive("tolerance", tolerance, 1)
    max_steps = (2**20 if whole else 2**12) if max_steps is None else check_draws("max_steps", max_steps, 1)
    walk = _Walk(matrix, RightSide(b, m), check_positive("ridge", ridge) if ridge != 0 else 0.0, columns, rng)

    # Each round is as long as all before it, and the answer is the mean of the last round's iterates.
    steps = 0
    means: list[Array] = []
    while steps < max_steps:
        count = min(max(steps, _STEPS_AT_ONCE), max_steps - steps)
        # A short last round would average too few iterates, so it joins the one before.
        count = max_steps - steps if max_steps - steps < 2 * count else count
        weights, mean = walk.advance(count)
        steps, means = steps + count, [*means[-2:], mean]
        residual = walk.residual(walk.weights) if whole and not ridge else 1.0
        # This residual bounds the error by the tolerance, up to a condition number of 10,000.
        if residual <= 1e-4 * tolerance:
            return walk.solution(walk.weights)
        before, change, cosine = _movement(means)
        # A slow direction moves x little but steadily, and leaves a small residual. Only jitter turns back.
        settled = cosine < 0 and max(change, before / 3) <= tolerance * residual
        if settled and not walk.misses_a_direction():
            return walk.solution(weights)
    x = walk.solution(weights)
    drifting = cosine > 0.9 and change > before
    if change > tolerance or drifting or walk.misses_a_direction():
        remedy = "" if whole else " or columns"
        warnings.warn(
            f"kaczmarz has not converged in {steps:,} steps: x last moved by {change:.2g} of its length, and "
            f"the residual is {x.residual:.2g}; raise max_steps{remedy}, or add to ridge",
            AccuracyWarning,
            stacklevel=2,
        )
    return x


def _movement(means: list[Array]) -> tuple[float, float, float]:
    """The last two changes beside the length of x, and the cosine between them."""
    if len(means) < 3 or not (scale := linalg.norm(means[-1])):
        return 0.0, math.inf, 0.0
    moves = np.diff(means, axis=0) / scale
    before, change = np.linalg.norm(moves, axis=1).tolist()
    return before, change, np.vdot(moves[0], moves[1]).real / (before * change or 1.0)


class _Walk:
    """The iterate x = Σ weights[t] · A[rows[t]]†, which is also written out if rows are read whole."""

    def __init__(
        self, matrix: MatrixAccess, b: RightSide, ridge: float, columns: int | None, rng: np.random.Generator
    ) -> None:
        self._matrix, self._b, self._columns, self._rng = matrix, b, columns, rng
        # A step is x ← μ (x + δ A_i†). On average it stands still where A†(b − Ax) = ridge · x.
        self._mu = 1 / (1 + ridge / matrix.frobenius_norm() ** 2)
        self._rows: Indices = np.empty(0, np.int64)
        self.weights: Array = np.empty(0)
        self._x: Array = np.zeros(matrix.shape[1] if columns is None else 0)
        if columns is not None:
            rows = matrix.sample_rows(_STEPS_AT_ONCE, rng)
            self._probe, self._probe_b = read_rows(matrix, rows, columns, rng), b.entries(rows)

    def advance(self, count: int) -> tuple[Array, Array]:
        """Take `count` steps. Gives the weights of the mean iterate, and entries to compare it by."""
        powers = self._mu ** np.arange(count + 1)
        # What step t leaves in the mean of this round's iterates, and what the start does.
        shares = np.cumsum(powers[1:])[::-1] / count
        drawn, deltas = self._matrix.sample_rows(count, self._rng), [np.empty(0)]
        mean = shares[0] * self._x
        for first in range(0, count, _STEPS_AT_ONCE):
            rows = drawn[first : first + _STEPS_AT_ONCE]
            columns, values, weights = read_rows(self._matrix, rows, self._columns, self._rng)
            values = values.toarray() if sparse.issparse(values) else values
            if self._columns is None:
                x = self._x[columns]
            else:
                so_far = np.append(powers[first] * self.weights, powers[first:0:-1] * np.concatenate(deltas))
                x = self._entries(*merge_rows(np.append(self._rows, drawn[:first]), so_far), columns)
            deltas.append(self._project(rows, values * np.sqrt(weights), x * np.sqrt(weights)))
            if self._columns is None:
                last, kept = powers[len(rows) : 0 : -1], shares[first : first + len(rows)]
                moves = (deltas[-1] * np.stack([last, kept])) @ values.conj()
                self._x, mean = (v.astype(np.result_type(v, moves), copy=False) for v in (self._x, mean))
                if self._mu < 1:
                    self._x *= last[0]
                self._x[columns] += moves[0]
                mean[columns] += moves[1]
        delta = np.concatenate(deltas)
        both = np.vstack(
            [np.outer(self.weights, [powers[-1], shares[0]]), delta[:, None] * np.c_[powers[:0:-1], shares]]
        )
        self._rows, both = merge_rows(np.append(self._rows, drawn), both)
        self.weights = both[:, 0]
        if self._columns is not None:
            mean = np.sqrt(self._probe.weights) * self._entries(self._rows, both[:, 1], self._probe.columns)
        return both[:, 1], mean

    def _project(self, rows: Indices, values: Array, x: Array) -> Array:
        """δ for each of these steps in turn. Each sees those before it, so the system is triangular."""
        step = np.arange(len(rows))
        gram = values @ values.conj().T * self._mu ** np.abs(step[:, None] - step)
        # An estimate of ‖A_i‖² that is too small would overshoot, and so would the true one if it is less.
        gram[step, step] = np.maximum(gram.diagonal().real, self._matrix.row_norms(rows) ** 2)
        residuals = self._b.entries(rows) - self._mu**step * (values @ x)
        return np.asarray(linalg.solve_triangular(gram, residuals, lower=True, check_finite=False))

    def _entries(self, rows: Indices, weights: Array, columns: Indices) -> Array:
        return combine_rows(self._matrix, rows, weights.conj(), columns).conj()

    def residual(self, weights: Array) -> float:
        def entries(columns: Indices) -> Array:
            held = self._columns is None and weights is self.weights
            return (self._x[columns] if held else self._entries(self._rows, weights, columns))[:, None]

        columns = _LONGEST_DENSE_ROW if self._columns is None else _COLUMNS
        return try_vectors(self._matrix, self._b, entries, _TRIAL_ROWS, columns, self._rng).residual(
            np.ones(1)
        )

    def misses_a_direction(self) -> bool:
        """Drawn columns hide a small residual. But a block of low rank that fits b exactly shows x itself."""
        if self._columns is None or self._mu < 1:
            return False
        columns, values, weights = self._probe
        exact, _, rank, _ = np.linalg.lstsq(values * np.sqrt(weights), self._probe_b, rcond=1e-8)
        misfit = linalg.norm(values @ (np.sqrt(weights) * exact) - self._probe_b)
        if 2 * rank > len(values) or misfit > 1e-6 * linalg.norm(self._probe_b):
            return False
        x = np.sqrt(weights) * self._entries(self._rows, self.weights, columns)
        return bool(linalg.norm(x - exact) > (0.1 + 4 * math.sqrt(rank / self._columns)) * linalg.norm(exact))

    def solution(self, weights: Array) -> LinearCombination:
        x = LinearCombination(self._matrix, weights, rows=self._rows, conjugate=True)
        x.residual = self.residual(weights)
        return x
