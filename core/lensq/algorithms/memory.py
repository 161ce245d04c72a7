"""Access to a matrix that is in memory and does not change: dense, sparse, or held as two factors."""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

from lensq.algorithms.access import MatrixAccess, SparseAccess
from lensq.algorithms.checks import (
    check_block,
    check_cells,
    check_draws,
    check_indices,
    check_numbers,
    check_pairs,
)
from lensq.algorithms.drawing import Distribution, Distributions, reject, require_nonzero_rows, squares
from lensq.errors import InvalidInputError
from lensq.linalg.arrays import Array, Floats, Indices, Sparse


class _KnownRowNorms(ABC):
    """The half of the protocol that follows from a list of the squared row norms."""

    def __init__(self, shape: tuple[int, int], row_squares: Floats) -> None:
        self.shape = (int(shape[0]), int(shape[1]))
        self._row_squares = row_squares
        self._row_distribution = Distribution(row_squares, "the matrix")

    def frobenius_norm(self) -> float:
        return math.sqrt(self._row_distribution.total)

    def row_norms(self, rows: Indices) -> Floats:
        return np.sqrt(self._row_squares[check_indices("rows", rows, self.shape[0])])

    def sample_rows(self, count: int, rng: np.random.Generator) -> Indices:
        return self._row_distribution.draw(check_draws("count", count), rng)

    def sample_columns(self, rows: Indices, rng: np.random.Generator) -> Indices:
        return self._draw_columns(check_indices("rows", rows, self.shape[0]), rng)

    @abstractmethod
    def _draw_columns(self, rows: Indices, rng: np.random.Generator) -> Indices: ...


class DenseMatrix(_KnownRowNorms):
    """Access to an array, which is not copied and must not change."""

    def __init__(self, values: object, name: str = "the matrix") -> None:
        self.values = check_numbers(name, values, ndim=2)
        m, n = self.values.shape
        self._all = Distributions(squares(self.values).ravel(), np.arange(m + 1) * n)
        super().__init__((m, n), self._all.totals)

    def entries(self, rows: Indices, columns: Indices) -> Array:
        return self.values[check_pairs(self.shape, rows, columns)]

    def submatrix(self, rows: Indices, columns: Indices) -> Array:
        return self.values[np.ix_(*check_block(self.shape, rows, columns))]

    def _draw_columns(self, rows: Indices, rng: np.random.Generator) -> Indices:
        return self._all.draw(rows, rng) - rows * self.shape[1]


class SparseMatrix(_KnownRowNorms):
    """Access to a SciPy sparse matrix. Nothing here has length n, so n may be as large as an index."""

    def __init__(self, values: Sparse, name: str = "the matrix") -> None:
        if values.ndim != 2:
            raise InvalidInputError(f"{name} must be 2-dimensional, but has shape {values.shape}")
        csr = sparse.csr_array(values)
        csr = sparse.csr_array((check_numbers(name, csr.data), csr.indices, csr.indptr), shape=csr.shape)
        if not csr.has_canonical_format:
            csr = csr.copy()
            csr.sum_duplicates()
        self._csr = csr
        self._bounds: Indices = csr.indptr.astype(np.int64)
        self._all = Distributions(squares(csr.data), self._bounds)
        super().__init__(csr.shape, self._all.totals)

    def sparse_rows(self, rows: Indices | None = None) -> Sparse:
        return self._csr if rows is None else self._csr[check_indices("rows", rows, self.shape[0])]

    def entries(self, rows: Indices, columns: Indices) -> Array:
        rows, columns = check_pairs(self.shape, rows, columns)
        stored = self._csr.indices
        # A binary search within every row at once.
        low, end = self._bounds[rows], self._bounds[rows + 1]
        high = end.copy()
        while len(searching := np.flatnonzero(low < high)):
            middle = (low[searching] + high[searching]) // 2
            before = stored[middle] < columns[searching]
            low[searching[before]] = middle[before] + 1
            high[searching[~before]] = middle[~before]
        found = np.flatnonzero(low < end)
        found = found[stored[low[found]] == columns[found]]
        values = np.zeros(len(rows), self._csr.dtype)
        values[found] = self._csr.data[low[found]]
        return values

    def submatrix(self, rows: Indices, columns: Indices) -> Array:
        rows, columns = check_block(self.shape, rows, columns)
        shape = (len(rows), len(columns))
        stored = int((self._bounds[rows + 1] - self._bounds[rows]).sum())
        if stored >= 8 * shape[0] * shape[1]:
            # Searching long rows for a few columns is cheaper than reading them.
            return self.entries(np.repeat(rows, shape[1]), np.tile(columns, shape[0])).reshape(shape)
        wanted, places = np.unique(columns, return_inverse=True)
        read = self._csr[rows].tocoo()
        slots = np.minimum(np.searchsorted(wanted, read.col), len(wanted) - 1)
        hit = wanted[slots] == read.col
        block = np.zeros((len(rows), len(wanted)), self._csr.dtype)
        block[read.row[hit], slots[hit]] = read.data[hit]
        return block.take(places, axis=1)

    def _draw_columns(self, rows: Indices, rng: np.random.Generator) -> Indices:
        return np.asarray(self._csr.indices[self._all.draw(rows, rng)], np.int64)


class FactoredMatrix(_KnownRowNorms):
    """Access to `left @ right`, which is never formed. With k inner columns, a draw takes k trials."""

    def __init__(self, left: ArrayLike, right: ArrayLike) -> None:
        left, right = check_numbers("left", left, ndim=2), check_numbers("right", right, ndim=2)
        if left.shape[1] != right.shape[0]:
            raise InvalidInputError(f"left {left.shape} and right {right.shape} cannot be multiplied")
        # With orthonormal rows on the right, a row of A has the norm of that row on the left.
        basis, triangle = np.linalg.qr(right.T)
        self.left: Array = left @ triangle.T
        self.right: Array = basis.T
        self._leverage = squares(basis).sum(axis=1)
        self._proposal = Distribution(self._leverage, "right")
        super().__init__((len(left), right.shape[1]), squares(self.left).sum(axis=1))

    def entries(self, rows: Indices, columns: Indices) -> Array:
        rows, columns = check_pairs(self.shape, rows, columns)
        return np.asarray(np.einsum("tk,tk->t", self.left[rows], self.right.T[columns]))

    def submatrix(self, rows: Indices, columns: Indices) -> Array:
        rows, columns = check_block(self.shape, rows, columns)
        return np.asarray(self.left[rows] @ self.right[:, columns])

    def _draw_columns(self, rows: Indices, rng: np.random.Generator) -> Indices:
        row_squares = self._row_squares[rows]
        require_nonzero_rows(rows, row_squares)

        def propose(slots: Indices) -> tuple[Indices, Floats]:
            columns = self._proposal.draw(len(slots), rng)
            bounds = row_squares[slots] * self._leverage[columns]  # Cauchy–Schwarz
            return columns, squares(self.entries(rows[slots], columns)) / bounds

        return reject(len(rows), propose, rng, "use factors with fewer inner columns")


def whole_matrix(matrix: MatrixAccess, advice: str) -> Any:
    """An array, a sparse matrix or a LinearOperator: whichever multiplies fastest.

    It is for the routines that give up sublinear time to be exact.
    """
    if isinstance(matrix, DenseMatrix):
        return matrix.values
    if isinstance(matrix, FactoredMatrix):
        return aslinearoperator(matrix.left) @ aslinearoperator(matrix.right)
    m, n = matrix.shape
    if isinstance(matrix, SparseAccess):
        check_cells("a row or column of the matrix", 1, max(m, n), advice)
        return matrix.sparse_rows()
    check_cells("the whole matrix", m, n, advice)
    return matrix.submatrix(np.arange(m), np.arange(n))
