"""Measures query complexity: what an algorithm asks of a matrix."""

import numpy as np

from lensq.algorithms.approximate import ApproximateMatrix
from lensq.algorithms.inputs import MatrixLike, as_matrix
from lensq.errors import InvalidInputError
from lensq.linalg.arrays import Array, Floats, Indices


class CountedMatrix:
    """The same matrix, counting its `queries` (entries and norms read) and `samples` (indices drawn)."""

    def __init__(self, matrix: MatrixLike) -> None:
        if isinstance(matrix, ApproximateMatrix):
            raise InvalidInputError("an ApproximateMatrix keeps its own count: read its requests")
        self._matrix = as_matrix(matrix)
        self.shape = self._matrix.shape
        self.queries = 0
        self.samples = 0

    def frobenius_norm(self) -> float:
        self.queries += 1
        return self._matrix.frobenius_norm()

    def row_norms(self, rows: Indices) -> Floats:
        return self._queried(self._matrix.row_norms(rows))

    def entries(self, rows: Indices, columns: Indices) -> Array:
        return self._queried(self._matrix.entries(rows, columns))

    def submatrix(self, rows: Indices, columns: Indices) -> Array:
        return self._queried(self._matrix.submatrix(rows, columns))

    def sample_rows(self, count: int, rng: np.random.Generator) -> Indices:
        return self._sampled(self._matrix.sample_rows(count, rng))

    def sample_columns(self, rows: Indices, rng: np.random.Generator) -> Indices:
        return self._sampled(self._matrix.sample_columns(rows, rng))

    def _queried(self, values: Array) -> Array:
        self.queries += values.size
        return values

    def _sampled(self, indices: Indices) -> Indices:
        self.samples += len(indices)
        return indices
