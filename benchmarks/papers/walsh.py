"""The problem of section 3.2: a matrix of dimension 2^bits whose singular vectors are Walsh functions."""

import numpy as np
from numpy.typing import ArrayLike

from lensq.algorithms import FormulaMatrix
from lensq.linalg.arrays import Floats, Indices


class WalshProblem:
    """A = Σ σ_l v_l v_lᵀ and b = Σ β_l v_l, with v_l(y) = (−1)^(x_l·y) / √N for distinct bit strings x_l.

    With `outside`, b gains a part outside A's range, of that many times its length.
    """

    def __init__(
        self,
        bits: int,
        singular_values: ArrayLike,
        betas: ArrayLike,
        rng: np.random.Generator,
        outside: float = 0.0,
    ) -> None:
        self.size = 2**bits
        self.singular_values = np.asarray(singular_values, float)
        self.betas = np.asarray(betas, float)
        self.lambdas = self.betas / self.singular_values
        self._strings = rng.choice(self.size, len(self.betas), replace=False)
        self._outside = outside * np.linalg.norm(self.betas)
        self._other = min(set(range(len(self.betas) + 1)) - set(self._strings.tolist()))
        self.matrix = FormulaMatrix(
            (self.size, self.size),
            self._entry,
            # All k signs can agree, so the bound is Σσ. The paper's √(Σσ²) is too small.
            bound=self.singular_values.sum() / self.size,
            row_norm=np.linalg.norm(self.singular_values) / np.sqrt(self.size),
        )

    def vectors(self, indices: Indices) -> Floats:
        """v_l(y), with l along a new last axis."""
        return self._walsh(indices[..., None] & self._strings)

    def b(self, indices: Indices) -> Floats:
        return self.vectors(indices) @ self.betas + self._outside * self._walsh(indices & self._other)

    def _walsh(self, common_bits: Indices) -> Floats:
        return (1.0 - 2.0 * (np.bitwise_count(common_bits) & 1)) / np.sqrt(self.size)

    def solution(self, indices: Indices) -> Floats:
        return self.vectors(indices) @ self.lambdas

    def _entry(self, rows: Indices, columns: Indices) -> Floats:
        left, right = self.vectors(rows) * self.singular_values, self.vectors(columns)
        return np.einsum("...l,...l->...", left, right, optimize=rows.ndim == 2)
