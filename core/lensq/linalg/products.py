"""Products with tall blocks of vectors, shared among a pool of threads."""

import math
from concurrent.futures import Executor
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from lensq.linalg.arrays import Array, Sparse
from lensq.linalg.jit import kernel, prefetch
from lensq.linalg.threads import pieces, thread_count, thread_pool

_ROWS = 4096
# A sparse product visits the block's rows at random. So it takes a narrow panel of them at a time, and asks
# for each some entries ahead.
_LINE_BYTES, _PANEL_LINES, _AHEAD = 64, 10, 12
_STRIP_ROWS = 16_384


def inner(left: Array, right: Array, pool: Executor) -> Array:
    """leftᴴ · right, summed in double precision."""
    total = np.zeros((left.shape[1], right.shape[1]), np.result_type(left, right, np.float64))
    for part in pool.map(lambda rows: left[rows].conj().T @ right[rows], pieces(len(left), _ROWS)):
        total += part
    return total


def times(block: Array, small: Array, pool: Executor) -> Array:
    """block · small, in the block's precision."""
    small = np.ascontiguousarray(small, block.dtype)
    out = np.empty((len(block), small.shape[1]), block.dtype)
    list(pool.map(lambda rows: np.matmul(block[rows], small, out=out[rows]), pieces(len(block), _ROWS)))
    return out


class Strips:
    """A real CSR matrix made ready for AᵀA·V, which is a sum over strips of rows.

    Each is kept by rows and by columns, so that both of its products gather, which is twice as fast as to
    scatter.
    """

    def __init__(self, matrix: Sparse, dtype: np.dtype[Any]) -> None:
        strips = (_compact(matrix[rows], dtype) for rows in pieces(matrix.shape[0], _STRIP_ROWS))
        self._pairs = [(strip, strip.T.tocsr()) for strip in strips]

    def __sizeof__(self) -> int:
        """By this Dask decides what to move and what to spill."""
        matrices = (matrix for pair in self._pairs for matrix in pair)
        return sum(each.data.nbytes + each.indices.nbytes + each.indptr.nbytes for each in matrices)

    def add_product(self, block: Array, out: Array, columns: slice) -> None:
        """out += AᵀA · block, in these columns."""
        first, width = columns.start, columns.stop - columns.start
        for strip, transpose in self._pairs:
            middle = _aligned_zeros(strip.shape[0], width, block.dtype)
            _add_product(strip.indptr, strip.indices, strip.data, block, first, middle, 0, width)
            _add_product(transpose.indptr, transpose.indices, transpose.data, middle, 0, out, first, width)


def gram_product(matrix: Any, block: Array) -> Array:
    """AᴴA · block, for `Strips`, a dense or sparse matrix, or a LinearOperator."""
    panels = _panels(block, thread_count())
    with thread_pool() as pool:
        if not isinstance(matrix, Strips):
            return np.asarray((matrix.T @ (matrix @ block).conj()).conj(), block.dtype)
        out = _aligned_zeros(len(block), block.shape[1], block.dtype)
        list(pool.map(partial(matrix.add_product, np.ascontiguousarray(block), out), panels))
        return out


def _compact(strip: Sparse, dtype: np.dtype[Any]) -> Sparse:
    index_type = sparse.get_index_dtype(maxval=max(strip.nnz, *strip.shape))
    indices = (part.astype(index_type, copy=False) for part in (strip.indices, strip.indptr))
    return sparse.csr_array((strip.data.astype(dtype, copy=False), *indices), strip.shape)


def _panels(block: Array, threads: int) -> list[slice]:
    """As many for each thread, and each a whole number of cache lines. No column's sum depends on them."""
    per_line = _LINE_BYTES // block.itemsize
    lines = math.ceil(block.shape[1] / per_line)
    panels = threads * math.ceil(lines / (threads * _PANEL_LINES))
    return pieces(block.shape[1], per_line * math.ceil(lines / panels))


def _aligned_zeros(rows: int, columns: int, dtype: np.dtype[Any]) -> Array:
    """Rows that start on a cache line touch fewer of them."""
    spare = np.zeros(rows * columns + _LINE_BYTES // dtype.itemsize, dtype)
    skip = -spare.ctypes.data % _LINE_BYTES // dtype.itemsize
    return spare[skip : skip + rows * columns].reshape(rows, columns)


@kernel
def _add_product(
    starts: Array,
    columns: Array,
    values: Array,
    block: Array,
    source: int,
    out: Array,
    target: int,
    width: int,
) -> None:
    """out += A · block, in `width` columns of each, from `target` and `source` on."""
    # An unsigned index needs no check for a negative value.
    index, end = np.uint64, len(columns) - 1
    left, right = index(target), index(source)
    for row in range(index(len(out))):
        first, last = starts[row], starts[row + index(1)]
        rest = last - (last - first) % 4
        for at in range(first, rest, 4):
            for later in range(at + _AHEAD, at + _AHEAD + 4):
                prefetch(block, columns[index(min(later, end))], source, width)
            a, b = index(columns[at]), index(columns[at + 1])
            c, d = index(columns[at + 2]), index(columns[at + 3])
            p, q, r, s = values[at], values[at + 1], values[at + 2], values[at + 3]
            for k in range(index(width)):
                j = right + k
                out[row, left + k] += (p * block[a, j] + q * block[b, j]) + (
                    r * block[c, j] + s * block[d, j]
                )
        for at in range(rest, last):
            prefetch(block, columns[index(min(at + _AHEAD, end))], source, width)
            a, p = index(columns[at]), values[at]
            for k in range(index(width)):
                out[row, left + k] += p * block[a, right + k]
