"""Draws an entry together with its value divided by its probability: the heart of every estimator here."""

import numpy as np

from lensq.algorithms.access import MatrixAccess, VectorAccess
from lensq.algorithms.approximate import closeness, read_entries
from lensq.algorithms.checks import check_positive
from lensq.algorithms.combination import LinearCombination
from lensq.algorithms.drawing import Distribution, require_scale
from lensq.algorithms.inputs import MatrixRow, VectorLike, as_vector
from lensq.linalg.arrays import Array, Floats, Indices

_LONGEST_TO_WRITE_OUT = 2**17


class VectorDraws:
    """Indices i ~ D_x, each with x_i / D_x(i).

    A combination does not know its norm. A short one is written out. A long one's is estimated, which uses
    half of the caller's ε and δ.
    """

    def __init__(
        self, vector: VectorLike, name: str, epsilon: float, delta: float, rng: np.random.Generator
    ) -> None:
        self.vector: VectorAccess | LinearCombination
        # How many times the draws of exact access the caller must make, and the δ that is left to it.
        self.slack, self.delta = 1.0, check_positive("delta", delta, most=1)
        if isinstance(vector, LinearCombination) and vector.size > _LONGEST_TO_WRITE_OUT:
            self.vector, self.slack, self.delta = vector, 4.0, delta / 2
            share = min(check_positive("epsilon", epsilon), 1.0) / 4
            norm = vector.estimate_norm(epsilon=share, delta=self.delta, rng=rng)
        else:
            self.vector = as_vector(vector, name)
            norm = self.vector.norm()
            if isinstance(self.vector, MatrixRow):
                self.slack = 1 / closeness(self.vector.matrix)
        self.norm, self.squared_norm = norm, norm**2

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Indices, Array]:
        vector = self.vector
        require_scale("the vector", self.norm)
        indices = vector.sample(count, rng)
        if isinstance(vector, MatrixRow):
            values, weights = read_entries(vector.matrix, np.full(count, vector.row), indices)
            return indices, values * (self.squared_norm / weights)
        return indices, self.squared_norm / vector.entries(indices).conj()


class MatrixDraws:
    """Entries (i, j) of a matrix by length-squared, from all its rows or only from those `among`."""

    def __init__(self, matrix: MatrixAccess, among: Indices | None = None) -> None:
        self._matrix = matrix
        self._subset = (
            None if among is None else (among, Distribution(matrix.row_norms(among) ** 2, "the matrix"))
        )
        self.squared_norm = matrix.frobenius_norm() ** 2 if self._subset is None else self._subset[1].total
        self.slack = 1 / closeness(matrix) ** 2

    def draw_rows(self, count: int, rng: np.random.Generator) -> tuple[Indices, Floats]:
        """Rows, and the probability of each."""
        rows = self._rows(count, rng)
        return rows, self._matrix.row_norms(rows) ** 2 / self.squared_norm

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Indices, Indices, Array]:
        """Rows, columns, and A_ij divided by the probability of (i, j)."""
        require_scale("the matrix", self.squared_norm**0.5)
        rows = self._rows(count, rng)
        columns = self._matrix.sample_columns(rows, rng)
        values, weights = read_entries(self._matrix, rows, columns)
        return rows, columns, values * (self.squared_norm / weights)

    def _rows(self, count: int, rng: np.random.Generator) -> Indices:
        if self._subset is None:
            return self._matrix.sample_rows(count, rng)
        among, table = self._subset
        return among[table.draw(count, rng)]
