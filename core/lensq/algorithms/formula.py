"""Access to a matrix that exists only as a formula, such as one of dimension 2^50."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from lensq.algorithms.checks import (
    check_block,
    check_draws,
    check_indices,
    check_numbers,
    check_pairs,
    check_positive,
    check_shape,
)
from lensq.algorithms.drawing import reject, require_nonzero_rows, squares
from lensq.errors import InvalidInputError
from lensq.linalg.arrays import Array, Floats, Indices

# Lets a bound that is reached exactly survive rounding.
ROUNDING = 1 + 1e-9
_ADVICE = "give a tighter bound, or a formula whose weight is not in a few entries"


class FormulaMatrix:
    """The matrix with A[i, j] = entry(i, j), where `entry` takes index arrays that broadcast together.

    `bound` is at least every |A_ij|. Draws are uniform proposals, accepted with probability |A_ij|² / bound²,
    so they are quick when typical entries are near the bound. `row_norm` is one number if all rows have the
    same norm. Otherwise it is a function of an array of rows, and `frobenius_norm` is needed too.
    """

    def __init__(
        self,
        shape: tuple[int, int],
        entry: Callable[[Indices, Indices], ArrayLike],
        *,
        bound: float,
        row_norm: float | Callable[[Indices], ArrayLike],
        frobenius_norm: float | None = None,
    ) -> None:
        self.shape = check_shape(shape)
        self._entry = entry
        self._bound = check_positive("bound", bound)
        self._row_norm = row_norm if callable(row_norm) else check_positive("row_norm", row_norm)
        if frobenius_norm is None and not callable(self._row_norm):
            frobenius_norm = self._row_norm * math.sqrt(self.shape[0])
        self._frobenius_norm = check_positive("frobenius_norm", frobenius_norm)

    def frobenius_norm(self) -> float:
        return self._frobenius_norm

    def row_norms(self, rows: Indices) -> Floats:
        rows = check_indices("rows", rows, self.shape[0])
        if callable(self._row_norm):
            return evaluate("row_norm", self._row_norm, rows)
        return np.full(len(rows), self._row_norm)

    def entries(self, rows: Indices, columns: Indices) -> Array:
        return evaluate("entry", self._entry, *check_pairs(self.shape, rows, columns))

    def submatrix(self, rows: Indices, columns: Indices) -> Array:
        rows, columns = check_block(self.shape, rows, columns)
        return evaluate("entry", self._entry, rows[:, None], columns[None, :])

    def sample_rows(self, count: int, rng: np.random.Generator) -> Indices:
        count = check_draws("count", count)
        if not callable(self._row_norm):
            return rng.integers(self.shape[0], size=count)

        def propose(slots: Indices) -> tuple[Indices, Floats]:
            rows = rng.integers(self.shape[0], size=len(slots))
            return rows, self._chances(self.row_norms(rows) / math.sqrt(self.shape[1]))

        return reject(count, propose, rng, _ADVICE)

    def sample_columns(self, rows: Indices, rng: np.random.Generator) -> Indices:
        rows = check_indices("rows", rows, self.shape[0])
        require_nonzero_rows(rows, self.row_norms(rows))

        def propose(slots: Indices) -> tuple[Indices, Floats]:
            columns = rng.integers(self.shape[1], size=len(slots))
            return columns, self._chances(self.entries(rows[slots], columns))

        return reject(len(rows), propose, rng, _ADVICE)

    def _chances(self, values: Array) -> Floats:
        chances = squares(values / self._bound)
        if chances.max() > ROUNDING:
            raise InvalidInputError(
                f"bound is {self._bound:.6g}, but entries reach {np.abs(values).max():.6g}: raise it"
            )
        return chances


def evaluate(name: str, function: Callable[..., ArrayLike], *arguments: Array) -> Array:
    """Call a user's formula on arrays, and check that one finite number comes back for each element."""
    shape = np.broadcast_shapes(*(argument.shape for argument in arguments))
    values = check_numbers(f"the result of {name}", function(*arguments))
    try:
        return values if values.shape == shape else np.broadcast_to(values, shape).copy()
    except ValueError:
        raise InvalidInputError(f"{name} must return shape {shape}, not {values.shape}") from None
