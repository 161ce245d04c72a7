"""Products with tall blocks of vectors, shared among a pool of threads."""

import math
from concurrent.futures import Executor
from typing import Any

import numpy as np
from scipy import sparse

from lensq.arrays import Array, Sparse
from lensq.jit import simd_kernel
from lensq.linalg.threads import pieces, thread_pool

_ROWS = 4096
# A sparse product visits the block's rows at random. A panel this narrow mostly stays in cache.
_LINE_BYTES, _PANEL_LINES = 64, 5
_STRIP_ROWS = 32_768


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

    def multiply(self, block: Array, out: Array) -> None:
        panel, product = (_aligned_zeros(len(block), block.shape[1], block.dtype) for _ in range(2))
        panel[:] = block
        for strip, transpose in self._pairs:
            middle = _aligned_zeros(strip.shape[0], block.shape[1], block.dtype)
            _add_product(strip.indptr, strip.indices, strip.data, panel, middle)
            _add_product(transpose.indptr, transpose.indices, transpose.data, middle, product)
        out[:] = product


def gram_product(matrix: Any, block: Array) -> Array:
    """AᴴA · block, for `Strips`, a dense or sparse matrix, or a LinearOperator."""
    with thread_pool() as pool:
        if not isinstance(matrix, Strips):
            return np.asarray((matrix.T @ (matrix @ block).conj()).conj(), block.dtype)
        out = np.empty(block.shape, block.dtype)
        list(pool.map(lambda columns: matrix.multiply(block[:, columns], out[:, columns]), _panels(block)))
        return out


def _compact(strip: Sparse, dtype: np.dtype[Any]) -> Sparse:
    index_type = sparse.get_index_dtype(maxval=max(strip.nnz, *strip.shape))
    indices = (part.astype(index_type, copy=False) for part in (strip.indices, strip.indptr))
    return sparse.csr_array((strip.data.astype(dtype, copy=False), *indices), strip.shape)


def _panels(block: Array) -> list[slice]:
    """An even number of panels, so that two threads finish together, each a whole number of cache lines."""
    per_line = _LINE_BYTES // block.itemsize
    lines = math.ceil(block.shape[1] / per_line)
    panels = 2 * math.ceil(lines / (2 * _PANEL_LINES))
    return pieces(block.shape[1], per_line * math.ceil(lines / panels))


def _aligned_zeros(rows: int, columns: int, dtype: np.dtype[Any]) -> Array:
    """Rows that start on a cache line touch fewer of them."""
    spare = np.zeros(rows * columns + _LINE_BYTES // dtype.itemsize, dtype)
    skip = -spare.ctypes.data % _LINE_BYTES // dtype.itemsize
    return spare[skip : skip + rows * columns].reshape(rows, columns)


@simd_kernel
def _add_product(starts: Array, columns: Array, values: Array, panel: Array, out: Array) -> None:
    """out += A · panel. Four entries are taken at a time, so that their cache misses overlap."""
    # An unsigned index needs no check for a negative value.
    width, index = panel.shape[1], np.uint64
    for row in range(index(len(out))):
        first, last = starts[row], starts[row + index(1)]
        rest = last - (last - first) % 4
        for at in range(first, rest, 4):
            a, b = index(columns[at]), index(columns[at + 1])
            c, d = index(columns[at + 2]), index(columns[at + 3])
            p, q, r, s = values[at], values[at + 1], values[at + 2], values[at + 3]
            for k in range(width):
                out[row, k] += p * panel[a, k] + q * panel[b, k] + r * panel[c, k] + s * panel[d, k]
        for at in range(rest, last):
            a, p = index(columns[at]), values[at]
            for k in range(width):
                out[row, k] += p * panel[a, k]
