"""The linear factors of a description: top singular values and right vectors of the raw ratings."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from lensq.algorithms.access import SparseAccess
from lensq.algorithms.checks import check_integer
from lensq.algorithms.memory import SparseMatrix
from lensq.algorithms.projection import low_rank_row
from lensq.algorithms.sketch import Sketch, SketchVector
from lensq.algorithms.subsampling import plan_sketch, sample_columns_and_decompose, sample_scaled_rows
from lensq.errors import NotReadyError
from lensq.linalg.arrays import Array, Floats, Indices, Sparse
from lensq.linalg.parts import Parts
from lensq.linalg.svd import search_width, truncated_svd
from lensq.linalg.threads import one_blas_thread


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


def fit_refined(
    sample: Sparse, rank: int, rng: np.random.Generator, ratings: Parts[Sparse] | None = None
) -> LinearFactors:
    """The SVD of `ratings`, or else of `sample`, started from ModFKV on the sample. `rank` is a cap.

    An earlier fit is no short cut: one pass from it left solutions 3% off when 1% of the ratings were new.
    """
    matrix = sample.astype(np.float64, copy=False) if ratings is None else ratings
    width = min(search_width(check_integer("rank", rank)), *sample.shape)
    with one_blas_thread():
        guess = fit_modfkv(
            SparseMatrix(sample), rank, rng, rows=max(256, 2 * width), columns=max(1024, 4 * width)
        )
    return LinearFactors(*truncated_svd(matrix, rank, rng, guess=guess.vectors))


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
