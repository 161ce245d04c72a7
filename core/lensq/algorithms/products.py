"""Products with tall blocks of vectors, shared among a bounded pool of threads.

BLAS threads spin while they wait for each other, which on busy cores can make a fit many times slower. So
BLAS is held to one thread, and the work is cut into pieces for threads that sleep. The pieces do not depend
on the number of threads, so neither does the result.
"""

from collections.abc import Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
from scipy import sparse
from threadpoolctl import ThreadpoolController

from lensq.arrays import Array
from lensq.jit import simd_kernel

_MOST_THREADS = 8
_ROWS = 4096
# A sparse product visits the block's rows at random. A panel this narrow mostly stays in cache.
_PANEL_BYTES = 256


@cache
def _blas() -> Any:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def thread_pool() -> Iterator[Executor]:
    """As many threads as BLAS was allowed (so OMP_NUM_THREADS is obeyed), while BLAS itself has one."""
    allowed = min((library["num_threads"] for library in _blas().info()), default=1)
    with _blas().limit(limits=1), ThreadPoolExecutor(min(allowed, _MOST_THREADS), "lensq-fit") as pool:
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


def gram_times(matrix: Any, block: Array, pool: Executor) -> Array:
    """AᴴA · block, for a dense or sparse matrix or a LinearOperator."""
    if not (sparse.issparse(matrix) and matrix.format == "csr" and block.dtype.kind == "f"):
        return np.asarray((matrix.T @ (matrix @ block).conj()).conj(), block.dtype)
    out = np.empty(block.shape, block.dtype)
    values = matrix.data.astype(block.dtype, copy=False)

    def multiply(columns: slice) -> None:
        panel = np.ascontiguousarray(block[:, columns])
        product = np.zeros_like(panel)
        _add_gram_times(matrix.indptr, matrix.indices, values, panel, product)
        out[:, columns] = product

    list(pool.map(multiply, pieces(block.shape[1], _PANEL_BYTES // block.itemsize)))
    return out


@simd_kernel
def _add_gram_times(starts: Array, columns: Array, values: Array, panel: Array, out: Array) -> None:
    # AᵀA·P = Σ_u A_uᵀ (A_u·P). Taking one row at a time, A·P is never stored.
    width = panel.shape[1]
    projection = np.empty(width, panel.dtype)
    for row in range(len(starts) - 1):
        for k in range(width):
            projection[k] = 0
        for entry in range(starts[row], starts[row + 1]):
            column, value = np.uint64(columns[entry]), values[entry]
            for k in range(width):
                projection[k] += value * panel[column, k]
        for entry in range(starts[row], starts[row + 1]):
            column, value = np.uint64(columns[entry]), values[entry]
            for k in range(width):
                out[column, k] += value * projection[k]
