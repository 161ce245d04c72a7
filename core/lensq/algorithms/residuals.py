"""How well a solution solves Ax = b, judged on rows and columns that had no part in finding it."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from lensq.algorithms.access import MatrixAccess, SparseAccess
from lensq.algorithms.approximate import read_block
from lensq.algorithms.checks import check_numbers
from lensq.algorithms.drawing import squares
from lensq.algorithms.errors import ZeroNormError
from lensq.algorithms.inputs import Queryable, QueryLike, as_query, as_vector
from lensq.linalg.arrays import Array, Floats, Indices


class RightSide:
    """The b of a regression. `support` is where it is nonzero, if it is written out and has zeros."""

    def __init__(self, b: QueryLike, size: int) -> None:
        self.entries = as_query(b, size, "b")
        self.support: Indices | None = None
        self._size, self._written = size, None
        if not callable(b) and not isinstance(b, Queryable):
            stored = sparse.coo_array(b if sparse.issparse(b) else check_numbers("b", b)).reshape((1, -1))
            support = np.unique(stored.col[stored.data != 0]).astype(np.int64)
            if len(support) == 0:
                raise ZeroNormError("b is zero, so the solution is zero too: give it a nonzero entry")
            self.support = support if len(support) < size else None
            self._written = as_vector(stored / np.abs(stored.data).max())

    def sample(self, count: int, rng: np.random.Generator) -> Indices:
        """By length-squared if b is written out, and otherwise evenly."""
        return (
            rng.integers(self._size, size=count)
            if self._written is None
            else self._written.sample(count, rng)
        )

    def chances(self, rows: Indices) -> Floats:
        if self._written is None:
            return np.full(len(rows), 1 / self._size)
        return squares(self._written.entries(rows) / self._written.norm())


class RowBlock(NamedTuple):
    """Some rows at some columns. Those rows times x is about `values @ (weights * x[columns])`."""

    columns: Indices
    values: Any
    weights: Floats


def read_rows(matrix: MatrixAccess, rows: Indices, columns: int | None, rng: np.random.Generator) -> RowBlock:
    """The rows whole, or at about this many columns, drawn evenly from the rows that are not zero."""
    if columns is not None:
        norms = matrix.row_norms(rows)
        each = math.ceil(columns / np.count_nonzero(norms))
        drawn, copies = np.unique(
            matrix.sample_columns(rows[norms > 0].repeat(each), rng), return_counts=True
        )
        values, envelope = read_block(matrix, rows, drawn)
        return RowBlock(
            drawn, values, copies / (each * (1 / np.where(norms > 0, norms, np.inf) ** 2) @ envelope)
        )
    if isinstance(matrix, SparseAccess):
        whole = matrix.sparse_rows(rows)
        used, places = np.unique(whole.indices, return_inverse=True)
        values = sparse.csr_array((whole.data, places, whole.indptr), (len(rows), len(used)))
        return RowBlock(used.astype(np.int64), values, np.ones(len(used)))
    every = np.arange(matrix.shape[1])
    return RowBlock(every, matrix.submatrix(rows, every), np.ones(len(every)))


class Trial(NamedTuple):
    """Fresh rows of AV and of b, scaled so that their inner products estimate those of the whole vectors.

    There are two estimates of AV. If columns were drawn, their errors are independent.
    """

    first: Array
    second: Array
    b: Array

    def residual(self, coefficients: Array) -> float:
        """‖AVc − b‖ / ‖b‖. The product of two estimates is unbiased, where the square of one is not."""
        scale = np.abs(self.b).max()
        if not scale:
            return math.nan
        first, second = ((image @ coefficients - self.b) / scale for image in (self.first, self.second))
        return math.sqrt(max(np.vdot(first, second).real, 0.0) / squares(self.b / scale).sum())


def try_vectors(
    matrix: MatrixAccess,
    b: RightSide,
    vectors: Callable[[Indices], Array],
    rows: int,
    columns: int,
    rng: np.random.Generator,
) -> Trial:
    """`vectors(j)` gives rows j of V. Long, dense rows are read at twice `columns` drawn columns."""
    # Half the rows are drawn by A. That would miss a light row, however large b is there.
    drawn = np.append(matrix.sample_rows(rows // 2, rng), b.sample(rows // 2, rng))
    distinct, copies = np.unique(drawn, return_counts=True)
    chances = (matrix.row_norms(distinct) / matrix.frobenius_norm()) ** 2 + b.chances(distinct)
    scales = np.sqrt(copies / (rows // 2 * chances))

    def image(columns: int | None) -> Array:
        block = read_rows(matrix, distinct, columns, rng)
        return np.asarray(
            scales[:, None] * (block.values @ (block.weights[:, None] * vectors(block.columns)))
        )

    if isinstance(matrix, SparseAccess) or matrix.shape[1] <= 4 * columns:
        first = second = image(None)
    else:
        first, second = image(columns), image(columns)
    return Trial(first, second, scales * b.entries(distinct))
