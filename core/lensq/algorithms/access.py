"""Sample-and-query access: all that an algorithm may know about a matrix."""

from typing import Protocol, runtime_checkable

import numpy as np

from lensq.arrays import Array, Floats, Indices


@runtime_checkable
class MatrixAccess(Protocol):
    """The operations of Tang's Proposition 3.2. Each takes many indices, so that one call serves a step."""

    @property
    def shape(self) -> tuple[int, int]: ...

    def frobenius_norm(self) -> float: ...

    def row_norms(self, rows: Indices) -> Floats:
        """‖A_i‖ for each i in `rows`."""

    def entries(self, rows: Indices, columns: Indices) -> Array:
        """A[rows[t], columns[t]] for each t."""

    def submatrix(self, rows: Indices, columns: Indices) -> Array:
        """The dense block with A[rows[s], columns[t]] at (s, t). Indices may repeat."""

    def sample_rows(self, count: int, rng: np.random.Generator) -> Indices:
        """Independent draws of a row i, with probability ‖A_i‖² / ‖A‖_F²."""

    def sample_columns(self, rows: Indices, rng: np.random.Generator) -> Indices:
        """For each i in `rows`, an independent draw of a column j, with probability |A_ij|² / ‖A_i‖²."""
