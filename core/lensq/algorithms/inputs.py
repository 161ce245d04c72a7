"""Turns whatever a caller holds into sample-and-query access."""

from collections.abc import Callable
from typing import Protocol, TypeAlias, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from lensq.algorithms.access import MatrixAccess, VectorAccess
from lensq.algorithms.checks import check_draws, check_indices, check_integer, check_numbers
from lensq.algorithms.drawing import require_nonzero
from lensq.algorithms.formula import evaluate
from lensq.algorithms.memory import DenseMatrix, SparseMatrix
from lensq.errors import InvalidInputError
from lensq.linalg.arrays import Array, Indices


@runtime_checkable
class Queryable(Protocol):
    """A vector whose entries can be read, whether or not it can be sampled."""

    @property
    def size(self) -> int: ...

    def entries(self, indices: Indices) -> Array: ...


class _SciPySparse(Protocol):
    def tocsr(self) -> object: ...


MatrixLike: TypeAlias = MatrixAccess | ArrayLike | _SciPySparse
VectorLike: TypeAlias = VectorAccess | ArrayLike | _SciPySparse
QueryLike: TypeAlias = Queryable | ArrayLike | _SciPySparse | Callable[[Indices], ArrayLike]


class MatrixRow:
    """One row of any matrix, as a vector."""

    def __init__(self, matrix: MatrixLike, row: int) -> None:
        self.matrix = as_matrix(matrix)
        self.row = check_integer("row", row, least=0)
        self.size = self.matrix.shape[1]
        self._rows = check_indices("row", row, self.matrix.shape[0])

    def norm(self) -> float:
        return float(self.matrix.row_norms(self._rows)[0])

    def entries(self, indices: Indices) -> Array:
        indices = check_indices("indices", indices, self.size)
        return self.matrix.entries(self._rows.repeat(len(indices)), indices)

    def sample(self, count: int, rng: np.random.Generator) -> Indices:
        require_nonzero("the vector", self.norm())
        return self.matrix.sample_columns(self._rows.repeat(check_draws("count", count)), rng)


def as_matrix(matrix: MatrixLike, name: str = "the matrix") -> MatrixAccess:
    """Access to an array or a sparse matrix, built in one pass. Anything that has access is returned as is.

    Every routine does this itself. Do it once beforehand to spare repeated calls the pass.
    """
    if isinstance(matrix, MatrixAccess):
        return matrix
    if callable(matrix):
        raise InvalidInputError(
            f"{name} is a bare function, which cannot be sampled: wrap it in FormulaMatrix"
        )
    return SparseMatrix(matrix, name) if sparse.issparse(matrix) else DenseMatrix(matrix, name)


def as_vector(vector: VectorLike, name: str = "the vector") -> VectorAccess:
    """Access to an array, or to a sparse array of shape (n,), (1, n) or (n, 1)."""
    if isinstance(vector, VectorAccess):
        return vector
    if not sparse.issparse(vector):
        return MatrixRow(DenseMatrix(check_numbers(name, vector, ndim=1)[None]), 0)
    stored = sparse.coo_array(vector)
    if stored.ndim != 1 and 1 not in stored.shape:
        raise InvalidInputError(f"{name} must have one row or one column, but has shape {stored.shape}")
    return MatrixRow(SparseMatrix(stored.reshape((1, -1)), name), 0)


def as_query(vector: QueryLike, size: int, name: str) -> Callable[[Indices], Array]:
    """Query access to a vector of `size` entries, which may also be a function of an array of indices."""
    if callable(vector):
        return lambda indices: evaluate(name, vector, indices)
    access = vector if isinstance(vector, Queryable) else as_vector(vector, name)
    if access.size != size:
        raise InvalidInputError(f"{name} must have {size:,} entries, not {access.size:,}")
    return access.entries
