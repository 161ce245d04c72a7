"""The one truncated SVD. All that it asks of a matrix is AᴴA·V, summed over ranges of rows."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from lensq.linalg.arrays import Array, Floats, Indices
from lensq.linalg.parts import as_parts
from lensq.linalg.products import Strips, gram_product
from lensq.linalg.subspace import subspace_iteration

PASSES = 5
# This makes the random part of a start about a tenth as long as a guess of length 1.
_NOISE = 0.3


class _Census(NamedTuple):
    rows: int
    # The stored entries in each column.
    counts: Indices
    dtypes: list[np.dtype[Any]]


def truncated_svd(
    matrix: Any,
    rank: int,
    rng: np.random.Generator,
    *,
    passes: int = PASSES,
    width: int | None = None,
    guess: Array | None = None,
) -> tuple[Floats, Array]:
    """At most `rank` singular values, in falling order, and the right singular vectors as columns.

    Args:
        matrix: An array, a LinearOperator, a sparse matrix, or `Parts` that are ranges of a sparse one's
            rows. It is real or complex, and the vectors have its precision. An empty column gets zeros.
        passes: The matrix is multiplied this often, and once more.
        width: How many vectors to iterate. A pass shrinks the error in vector l by (σ_{width+1} / σ_l)².
        guess: Columns to start from, such as a sketch's. Without one the start is random. It may lack the
            rows of the matrix's last columns.
    """
    parts = as_parts(matrix)
    rows, counts, dtypes = parts.sum(_survey)
    dtype = np.result_type(
        *dtypes, np.complex64 if guess is not None and guess.dtype.kind == "c" else np.float32
    )
    # Empty columns are left out, and the fullest come first, so that their rows share the cache.
    order = np.argsort(-counts, kind="stable")
    used = order[: np.count_nonzero(counts)]
    width = min(width or search_width(rank), rows, len(used))
    if guess is not None and len(guess) < len(counts):
        guess = np.pad(guess, ((0, len(counts) - len(guess)), (0, 0)))
    packed = parts.keep(_pack, np.argsort(order), len(used), dtype)
    values, found = subspace_iteration(
        lambda block: packed.sum(gram_product, block), _start(guess, used, width, dtype, rng), rank, passes
    )
    vectors = np.zeros((len(counts), len(values)), dtype)
    vectors[used] = found
    return values, vectors


def search_width(rank: int) -> int:
    return max(48, rank + max(16, rank // 4))


def _survey(part: Any) -> _Census:
    m, n = part.shape
    counts = np.bincount(part.tocsr().indices, minlength=n) if sparse.issparse(part) else np.full(n, m)
    return _Census(m, counts, [part.dtype])


def _pack(part: Any, places: Indices, columns: int, dtype: np.dtype[Any]) -> Any:
    if not sparse.issparse(part):
        return part
    part = part.tocsr()
    indices = places.astype(part.indices.dtype)[part.indices]
    packed = sparse.csr_array((part.data, indices, part.indptr), (part.shape[0], columns))
    return Strips(packed, dtype) if dtype.kind == "f" else packed


def _start(
    guess: Array | None, used: Indices, width: int, dtype: np.dtype[Any], rng: np.random.Generator
) -> Array:
    """A guess that fills the width, or else random directions with the guess added to the first of them.

    A sketch of sparse data is zero on most columns, and iteration cannot find what the start lacks.
    """
    if guess is not None and guess.shape[1] >= width:
        return guess[used, :width].astype(dtype, copy=False)
    start: Array = rng.random((len(used), width), np.finfo(dtype).dtype).astype(dtype, copy=False)
    start -= 0.5
    if guess is not None:
        start *= _NOISE / np.sqrt(max(len(used), 1))
        start[:, : guess.shape[1]] += guess[used]
    return start
