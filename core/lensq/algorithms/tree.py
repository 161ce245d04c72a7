"""Vectors and matrices that change, in the binary tree of Tang's Lemma 3.1 and Proposition 3.2."""

import math

import numpy as np

from lensq.algorithms.checks import (
    check_block,
    check_dimension,
    check_draws,
    check_indices,
    check_numbers,
    check_pairs,
    check_shape,
)
from lensq.algorithms.drawing import require_nonzero, require_nonzero_rows
from lensq.errors import InvalidInputError
from lensq.linalg.arrays import Array, Floats, Indices

# 2^124 squares of this size still have a finite sum.
_LARGEST = 1e130


class _SumTree:
    """Leaf weights and their partial sums. Node t has children 2t and 2t + 1; zero nodes are not stored."""

    def __init__(self, size: int) -> None:
        self._first_leaf = 1 << (size - 1).bit_length()
        self._nodes: dict[int, float] = {}

    @property
    def total(self) -> float:
        return self._nodes.get(1, 0.0)

    def weight(self, leaf: int) -> float:
        return self._nodes.get(self._first_leaf + leaf, 0.0)

    def set(self, leaf: int, weight: float) -> None:
        node = self._first_leaf + leaf
        while node:
            if weight:
                self._nodes[node] = weight
            else:
                self._nodes.pop(node, None)
            # The parent is summed afresh from its children. Adding the difference would drift.
            weight += self._nodes.get(node ^ 1, 0.0)
            node //= 2

    def draw(self, count: int, rng: np.random.Generator) -> Indices:
        """All the draws walk down together, and a binomial splits them at each node."""
        drawn = np.empty(count, np.int64)
        filled = 0
        walks = [(1, count)]
        while walks:
            node, walkers = walks.pop()
            if walkers == 0:
                continue
            if node >= self._first_leaf:
                drawn[filled : filled + walkers] = node - self._first_leaf
                filled += walkers
            else:
                left = rng.binomial(walkers, self._nodes.get(2 * node, 0.0) / self._nodes[node])
                walks += [(2 * node, left), (2 * node + 1, walkers - left)]
        rng.shuffle(drawn)
        return drawn


class TreeVector:
    """A vector that starts at zero. `v[i] = x` and a draw take O(log n); w entries take O(w log n) space."""

    def __init__(self, size: int) -> None:
        self.size = check_dimension("size", size)
        self._values: dict[int, complex] = {}
        self._tree = _SumTree(self.size)

    def __getitem__(self, index: int) -> complex:
        return self._values.get(_check_index("index", index, self.size), 0.0)

    def __setitem__(self, index: int, value: complex) -> None:
        index = _check_index("index", index, self.size)
        value = check_numbers("value", value, ndim=0).item()
        if abs(value) > _LARGEST:
            raise InvalidInputError(
                f"value must be at most {_LARGEST:g} in magnitude: scale the entries down"
            )
        if value:
            self._values[index] = value
        else:
            self._values.pop(index, None)
        self._tree.set(index, abs(value) ** 2)

    def norm(self) -> float:
        return math.sqrt(self._tree.total)

    def entries(self, indices: Indices) -> Array:
        return np.array(
            [self._values.get(i, 0.0) for i in check_indices("indices", indices, self.size).tolist()]
        )

    def sample(self, count: int, rng: np.random.Generator) -> Indices:
        require_nonzero("the vector", self._tree.total)
        return self._tree.draw(check_draws("count", count), rng)


class TreeMatrix:
    """A matrix that starts at zero: a tree for each nonzero row, and one over the row norms.

    `A[i, j] = x` and a draw take O(log mn). A sketch reads the live rows, so make a new one after a change.
    """

    def __init__(self, shape: tuple[int, int]) -> None:
        self.shape = check_shape(shape)
        self._rows: dict[int, TreeVector] = {}
        self._zero_row = TreeVector(self.shape[1])
        self._tree = _SumTree(self.shape[0])

    def __getitem__(self, position: tuple[int, int]) -> complex:
        i, j = self._check_position(position)
        return self._rows.get(i, self._zero_row)[j]

    def __setitem__(self, position: tuple[int, int], value: complex) -> None:
        i, j = self._check_position(position)
        row = self._rows.get(i) or TreeVector(self.shape[1])
        row[j] = value
        if row._values:
            self._rows[i] = row
        else:
            self._rows.pop(i, None)
        self._tree.set(i, row._tree.total)

    def frobenius_norm(self) -> float:
        return math.sqrt(self._tree.total)

    def row_norms(self, rows: Indices) -> Floats:
        return np.sqrt([self._tree.weight(i) for i in check_indices("rows", rows, self.shape[0]).tolist()])

    def entries(self, rows: Indices, columns: Indices) -> Array:
        rows, columns = check_pairs(self.shape, rows, columns)
        pairs = zip(rows.tolist(), columns.tolist(), strict=True)
        return np.array([self._rows.get(i, self._zero_row)._values.get(j, 0.0) for i, j in pairs])

    def submatrix(self, rows: Indices, columns: Indices) -> Array:
        rows, columns = check_block(self.shape, rows, columns)
        block = [self._rows.get(i, self._zero_row).entries(columns) for i in rows.tolist()]
        return np.array(block).reshape(len(rows), len(columns))

    def sample_rows(self, count: int, rng: np.random.Generator) -> Indices:
        require_nonzero("the matrix", self._tree.total)
        return self._tree.draw(check_draws("count", count), rng)

    def sample_columns(self, rows: Indices, rng: np.random.Generator) -> Indices:
        rows = check_indices("rows", rows, self.shape[0])
        distinct, counts = np.unique(rows, return_counts=True)
        require_nonzero_rows(distinct, self.row_norms(distinct))
        columns = np.empty(len(rows), np.int64)
        slots = np.argsort(rows, kind="stable")
        for i, count, end in zip(distinct.tolist(), counts, np.cumsum(counts), strict=True):
            columns[slots[end - count : end]] = self._rows[i].sample(count, rng)
        return columns

    def _check_position(self, position: object) -> tuple[int, int]:
        if not isinstance(position, tuple) or len(position) != 2:
            raise InvalidInputError(f"index one entry at a time, as A[row, column], not with {position!r}")
        i, j = position
        return _check_index("row", i, self.shape[0]), _check_index("column", j, self.shape[1])


def _check_index(name: str, index: object, size: int) -> int:
    if not isinstance(index, int | np.integer) or not 0 <= int(index) < size:
        raise InvalidInputError(f"{name} must be an integer from 0 to {size - 1}, not {index!r}")
    return int(index)
