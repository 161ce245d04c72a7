"""Draws an entry together with its value divided by its probability: the heart of every estimator here."""

import numpy as np

from lensq.algorithms.access import MatrixAccess, VectorAccess
from lensq.algorithms.approximate import closeness, read_entries
from lensq.algorithms.drawing import Table
from lensq.algorithms.inputs import MatrixRow
from lensq.arrays import Array, Floats, Indices


class VectorDraws:
    """Indices i ~ D_x, each with x_i / D_x(i)."""

    def __init__(self, vector: VectorAccess) -> None:
        self._vector = vector
        self.squared_norm = vector.norm() ** 2
        # How many times the variance can exceed that of exact access.
        self.slack = 1 / closeness(vector.matrix) if isinstance(vector, MatrixRow) else 1.0

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Indices, Array]:
        vector = self._vector
        indices = vector.sample(count, rng)
        if isinstance(vector, MatrixRow):
            values, weights = read_entries(vector.matrix, np.full(count, vector.row), indices)
            return indices, values * (self.squared_norm / weights)
        return indices, self.squared_norm / vector.entries(indices).conj()


class MatrixDraws:
    """Entries (i, j) of a matrix by length-squared, from all its rows or only from those `among`."""

    def __init__(self, matrix: MatrixAccess, among: Indices | None = None) -> None:
        self._matrix = matrix
        self._subset = None if among is None else (among, Table(matrix.row_norms(among) ** 2, "the matrix"))
        self.squared_norm = matrix.frobenius_norm() ** 2 if self._subset is None else self._subset[1].total
        self.slack = 1 / closeness(matrix) ** 2

    def draw_rows(self, count: int, rng: np.random.Generator) -> tuple[Indices, Floats]:
        """Rows, and the probability of each."""
        rows = self._rows(count, rng)
        return rows, self._matrix.row_norms(rows) ** 2 / self.squared_norm

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Indices, Indices, Array]:
        """Rows, columns, and A_ij divided by the probability of (i, j)."""
        rows = self._rows(count, rng)
        columns = self._matrix.sample_columns(rows, rng)
        values, weights = read_entries(self._matrix, rows, columns)
        return rows, columns, values * (self.squared_norm / weights)

    def _rows(self, count: int, rng: np.random.Generator) -> Indices:
        if self._subset is None:
            return self._matrix.sample_rows(count, rng)
        among, table = self._subset
        return among[table.draw(count, rng)]
