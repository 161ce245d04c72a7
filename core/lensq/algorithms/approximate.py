"""Access whose probabilities are only within a factor c of length-squared (Tang, Appendix B).

The probabilities P and Q_i define an *envelope* B with |B_ij|² = ‖A‖_F² P(i) Q_i(j) / c² ≥ |A_ij|². The
algorithms draw from B, read from A, and weigh each draw by its true probability. With exact access, B is A.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from lensq.algorithms.access import MatrixAccess
from lensq.algorithms.checks import check_block, check_pairs, check_positive
from lensq.algorithms.drawing import require_nonzero, squares
from lensq.algorithms.formula import ROUNDING, evaluate
from lensq.algorithms.inputs import MatrixLike, as_matrix
from lensq.errors import InvalidInputError
from lensq.linalg.arrays import Array, Floats, Indices


class ApproximateMatrix:
    """A matrix whose entries cost something to request, and which is sampled through a cheap `guide`.

    `entry(i, j)` takes index arrays that broadcast together. The guide's length-squared distributions are the
    paper's P and Q_i: P(i) ≥ c ‖A_i‖² / ‖A‖_F² and Q_i(j) ≥ c |A_ij|² / ‖A_i‖². `frobenius_norm` may be an
    upper bound. The norms that this object reports are the envelope's, so they are upper bounds too.
    `requests` counts the entries requested so far.
    """

    def __init__(
        self,
        entry: Callable[[Indices, Indices], ArrayLike],
        guide: MatrixLike,
        *,
        c: float,
        frobenius_norm: float,
    ) -> None:
        self._entry = entry
        self._guide = as_matrix(guide, "guide")
        require_nonzero("guide", self._guide.frobenius_norm())
        self.c = check_positive("c", c, most=1)
        self.shape = self._guide.shape
        self.requests = 0
        self._envelope_norm = check_positive("frobenius_norm", frobenius_norm) / self.c
        self._scale = self._envelope_norm / self._guide.frobenius_norm()

    def frobenius_norm(self) -> float:
        return self._envelope_norm

    def row_norms(self, rows: Indices) -> Floats:
        return self._scale * self._guide.row_norms(rows)

    def entries(self, rows: Indices, columns: Indices) -> Array:
        return self._request(*check_pairs(self.shape, rows, columns))

    def submatrix(self, rows: Indices, columns: Indices) -> Array:
        rows, columns = check_block(self.shape, rows, columns)
        return self._request(rows[:, None], columns[None, :])

    def sample_rows(self, count: int, rng: np.random.Generator) -> Indices:
        return self._guide.sample_rows(count, rng)

    def sample_columns(self, rows: Indices, rng: np.random.Generator) -> Indices:
        return self._guide.sample_columns(rows, rng)

    def _request(self, rows: Indices, columns: Indices) -> Array:
        values = evaluate("entry", self._entry, rows, columns)
        self.requests += values.size
        return values

    def _envelope(self, guide_values: Array, values: Array) -> Floats:
        envelope = squares(self._scale * guide_values)
        if (squares(values) > ROUNDING * envelope).any():
            raise InvalidInputError(
                f"an entry is larger than the guide allows at c = {self.c:g}: lower c, raise frobenius_norm, "
                "or make the guide nonzero wherever the matrix is"
            )
        return envelope


def read_entries(matrix: MatrixAccess, rows: Indices, columns: Indices) -> tuple[Array, Floats]:
    """A_ij, and the |B_ij|² by which it is drawn, for each pair."""
    values = matrix.entries(rows, columns)
    if isinstance(matrix, ApproximateMatrix):
        return values, matrix._envelope(matrix._guide.entries(rows, columns), values)
    return values, squares(values)


def read_block(matrix: MatrixAccess, rows: Indices, columns: Indices) -> tuple[Array, Floats]:
    """The block of A, and the same block of |B|²."""
    values = matrix.submatrix(rows, columns)
    if isinstance(matrix, ApproximateMatrix):
        return values, matrix._envelope(matrix._guide.submatrix(rows, columns), values)
    return values, squares(values)


def closeness(matrix: MatrixAccess) -> float:
    """The factor c, which is 1 for exact access."""
    return matrix.c if isinstance(matrix, ApproximateMatrix) else 1.0
