"""The linear factors of a description: top singular values and right vectors of the raw ratings."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from lensq.algorithms.access import SparseAccess
from lensq.algorithms.checks import check_integer
from lensq.algorithms.memory import SparseMatrix
from lensq.algorithms.products import one_blas_thread
from lensq.algorithms.projection import low_rank_row
from lensq.algorithms.refinement import PASSES, mixed_start, search_width
from lensq.algorithms.sketch import Sketch, SketchVector
from lensq.algorithms.sketching import plan_sketch, sample_columns_and_decompose, sample_scaled_rows
from lensq.algorithms.subspace import subspace_iteration
from lensq.arrays import Array, Floats, Indices, Sparse
from lensq.errors import NotReadyError


@dataclass(frozen=True, eq=False)
class LinearFactors:
    """`vectors` is n × k. A refined fit's are orthonormal; ModFKV's V̂ is only nearly so.

    `sketch` comes with ModFKV. It holds its own copy of the sampled rows, and so needs no store.
    """

    singular_values: Floats
    vectors: Floats
    sketch: Sketch | None = None

    def to_arrays(self) -> dict[str, Array]:
        arrays: dict[str, Array] = {"singular_values": self.singular_values, "vectors": self.vectors}
        if self.sketch is not None:
            assert isinstance(self.sketch.matrix, SparseAccess)
            sampled = self.sketch.matrix.sparse_rows()
            arrays |= {
                "sketch_rows": self.sketch.rows,
                "sketch_scales": self.sketch.scales,
                "sketch_left_vectors": self.sketch.left_vectors,
                "sketch_data": sampled.data,
                "sketch_indices": sampled.indices,
                "sketch_indptr": sampled.indptr,
            }
        return arrays

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array]) -> "LinearFactors":
        values, vectors = arrays["singular_values"], arrays["vectors"]
        if "sketch_rows" not in arrays:
            return cls(values, vectors)
        stored = arrays["sketch_data"], arrays["sketch_indices"], arrays["sketch_indptr"]
        sampled = SparseMatrix(sparse.csr_array(stored, shape=(len(stored[2]) - 1, len(vectors))))
        rows, scales, left = arrays["sketch_rows"], arrays["sketch_scales"], arrays["sketch_left_vectors"]
        return cls(values, vectors, Sketch(sampled, rows, scales, left, values))


def fit_modfkv(
    matrix: SparseAccess,
    rank: int,
    rng: np.random.Generator,
    *,
    rows: int | None = None,
    columns: int | None = None,
    sigma: float | None = None,
) -> LinearFactors:
    """Tang's Algorithm 2, which reads only the sampled rows. `rank` is a cap, with or without `sigma`."""
    plan = plan_sketch(matrix, rank, sigma, rows, columns)
    drawn, scales = sample_scaled_rows(matrix, plan.rows, rng)
    distinct, places = np.unique(drawn, return_inverse=True)
    sampled = SparseMatrix(matrix.sparse_rows(distinct))
    sketch = sample_columns_and_decompose(sampled, places, scales, plan, rng).truncate(sigma=sigma)
    # V̂ = SᵀÛΣ̂⁻¹
    vectors = sampled.sparse_rows(places).T @ (scales[:, None] * sketch.left_vectors / sketch.singular_values)
    return LinearFactors(sketch.singular_values, vectors, sketch)


def fit_refined(ratings: Sparse, rank: int, rng: np.random.Generator) -> LinearFactors:
    """Subspace iteration from a ModFKV start. `rank` is a cap. Empty columns are left out of the work."""
    rank = check_integer("rank", rank)
    n = ratings.shape[1]
    occupied = np.zeros(n, bool)
    occupied[ratings.indices] = True
    used = np.flatnonzero(occupied)
    renumbered = (np.cumsum(occupied, dtype=ratings.indices.dtype) - 1)[ratings.indices]
    matrix = SparseMatrix(
        sparse.csr_array((ratings.data, renumbered, ratings.indptr), shape=(ratings.shape[0], len(used)))
    )
    width = min(search_width(rank), *matrix.shape)
    with one_blas_thread():
        guess = fit_modfkv(matrix, rank, rng, rows=max(256, 2 * width), columns=max(1024, 4 * width))
        start = mixed_start(guess.vectors, width, rng)
    values, found = subspace_iteration(matrix.sparse_rows(), start, rank, PASSES)
    vectors = np.zeros((n, len(values)))
    vectors[used] = found
    return LinearFactors(values, vectors)


def algorithm3_row(
    factors: LinearFactors, items: Indices, values: Floats, rng: np.random.Generator
) -> SketchVector:
    """Tang's Algorithm 3 for one user's ratings: `.sample(count, rng)` draws items, `.entries(items)` scores.

    Items newer than the factors are ignored. It raises ZeroNormError if nothing is left of the row, and
    sampling raises ZeroNormError or CancellationError if the row has no part in the factors' span.
    """
    if factors.sketch is None:
        raise NotReadyError("Algorithm 3 needs a ModFKV description: refit with --method modfkv")
    n = len(factors.vectors)
    known = items < n
    row = sparse.coo_array((values[known], (items[known],)), shape=(n,))
    return low_rank_row(factors.sketch, row, rng=rng)
