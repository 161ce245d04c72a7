"""Products with tall blocks of vectors, shared among a bounded pool of threads.

BLAS threads spin while they wait for each other, which on busy cores can make a fit many times slower. So
BLAS is held to one thread, and the work is cut into pieces for threads that sleep. The pieces do not depend
on the number of threads, so neither does the result.
"""

import math
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from functools import cache
from typing import Any

import numpy as np
from scipy import sparse
from threadpoolctl import ThreadpoolController

from lensq.arrays import Array, Sparse
from lensq.jit import simd_kernel

_MOST_THREADS = 8
_ROWS = 4096
# A sparse product visits the block's rows at random. A panel this narrow mostly stays in cache.
_LINE_BYTES, _PANEL_LINES = 64, 5
_STRIP_ROWS = 32_768


@cache
def _blas() -> Any:
    return ThreadpoolController().select(user_api="blas")


def one_blas_thread() -> AbstractContextManager[object]:
    limit: AbstractContextManager[object] = _blas().limit(limits=1)
    return limit


@contextmanager
def thread_pool() -> Iterator[Executor]:
    """As many threads as BLAS was allowed (so OMP_NUM_THREADS is obeyed), while BLAS itself has one."""
    allowed = min((library["num_threads"] for library in _blas().info()), default=1)
    with one_blas_thread(), ThreadPoolExecutor(min(allowed, _MOST_THREADS), "lensq-fit") as pool:
        yield pool


def pieces(length: int, size: int) -> list[slice]:
    return [slice(start, min(start + size, length)) for start in range(0, length, size)]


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


def gram_operator(matrix: Any, dtype: np.dtype[Any], pool: Executor) -> Callable[[Array], Array]:
    """The function block → AᴴA · block, for a dense or sparse matrix or a LinearOperator."""
    if not (sparse.issparse(matrix) and dtype.kind == "f"):
        return lambda block: np.asarray((matrix.T @ (matrix @ block).conj()).conj(), dtype)
    # AᵀA is a sum over strips of rows. Each is kept by rows and by columns, so that both of its products
    # gather, which is twice as fast as to scatter.
    by_rows = sparse.csr_array(matrix)
    strips = [_compact(by_rows[rows], dtype) for rows in pieces(matrix.shape[0], _STRIP_ROWS)]
    pairs = [(strip, strip.T.tocsr()) for strip in strips]

    def multiply(block: Array, out: Array) -> None:
        panel, product = (_aligned_zeros(len(block), block.shape[1], dtype) for _ in range(2))
        panel[:] = block
        for strip, transpose in pairs:
            middle = _aligned_zeros(strip.shape[0], block.shape[1], dtype)
            _add_product(strip.indptr, strip.indices, strip.data, panel, middle)
            _add_product(transpose.indptr, transpose.indices, transpose.data, middle, product)
        out[:] = product

    def apply(block: Array) -> Array:
        out = np.empty(block.shape, dtype)
        list(pool.map(lambda columns: multiply(block[:, columns], out[:, columns]), _panels(block)))
        return out

    return apply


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
