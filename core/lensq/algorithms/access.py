"""Sample-and-query access: all that an algorithm may know about a vector or a matrix."""

from typing import Protocol, runtime_checkable

import numpy as np

from lensq.linalg.arrays import Array, Floats, Indices, Sparse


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


@runtime_checkable
class VectorAccess(Protocol):
    """The operations of Tang's Lemma 3.1."""

    @property
    def size(self) -> int: ...

    def norm(self) -> float: ...

    def entries(self, indices: Indices) -> Array:
        """x_i for each i in `indices`."""

    def sample(self, count: int, rng: np.random.Generator) -> Indices:
        """Independent draws of an index i, with probability |x_i|² / ‖x‖²."""


@runtime_checkable
class SparseAccess(MatrixAccess, Protocol):
    """A matrix that can also hand over whole rows, at the cost of their stored entries."""

    def sparse_rows(self, rows: Indices | None = None) -> Sparse:
        """The given rows, or all of them."""
