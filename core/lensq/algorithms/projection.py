"""A row of the low-rank approximation, to read or to draw from (Tang, Algorithm 3)."""

import numbers
from typing import Unpack

import numpy as np
from scipy import sparse

from lensq.algorithms.combination import column_slices
from lensq.algorithms.drawing import require_nonzero
from lensq.algorithms.estimates import MonteCarlo, median_of_means
from lensq.algorithms.importance import VectorDraws
from lensq.algorithms.inputs import MatrixLike, MatrixRow, VectorLike
from lensq.algorithms.sketch import Sketch, SketchVector
from lensq.algorithms.subsampling import SketchOptions, as_sketch
from lensq.errors import InvalidInputError
from lensq.linalg.arrays import Array

_DEFAULT = MonteCarlo()


def low_rank_row(
    matrix: MatrixLike | Sketch,
    row: int | VectorLike,
    *,
    rng: np.random.Generator,
    coefficients: MonteCarlo = _DEFAULT,
    **options: Unpack[SketchOptions],
) -> SketchVector:
    """Row i of D = AV̂V̂†. Its `.sample(count, rng)` is the last step of Algorithm 3.

    Give a matrix with `sigma` or `rank`, or a sketch to share among many rows. `row` is an index, or any
    vector of length n to project. No step touches a vector of length m or n.

    The draws are within O(ε‖A_i‖ / ‖D_i‖) of D_i's distribution in total variation when `coefficients` is
    `MonteCarlo.for_error(ε / √K, δ / q)`, for K = ‖A‖_F² / σ² and q sampled rows.
    """
    if not isinstance(coefficients, MonteCarlo):
        raise InvalidInputError(f"coefficients must be a MonteCarlo, not {coefficients!r}")
    sketch = as_sketch(matrix, rng, **options)
    vector, name = (
        (MatrixRow(sketch.matrix, int(row)), f"row {row}")
        if isinstance(row, numbers.Integral)
        else (row, "row")
    )
    # This is the error of the overlaps themselves, by Lemma 11.
    source = VectorDraws(vector, name, 3 / coefficients.samples**0.5, 0.01, rng)
    if source.vector.size != (n := sketch.matrix.shape[1]):
        raise InvalidInputError(f"row must have {n:,} entries, not {source.vector.size:,}")
    require_nonzero(name, source.norm)
    estimate = _estimate_overlaps(sketch, source, coefficients, rng)
    # est·ÛΣ̂⁻¹ approximates A_i V̂. The vector applies the remaining Σ̂⁻¹Û†S.
    return SketchVector(sketch, estimate @ sketch.left_vectors / sketch.singular_values, row=True)


def _estimate_overlaps(
    sketch: Sketch, source: VectorDraws, plan: MonteCarlo, rng: np.random.Generator
) -> Array:
    """A_i S†, each entry by Proposition 4.2. They share their draws, which a union bound allows."""
    rows, places = np.unique(sketch.rows, return_inverse=True)

    def group_sums(size: int) -> Array:
        drawn, ratios = source.draw(plan.groups * size, rng)
        columns, slots = np.unique(drawn, return_inverse=True)
        # One line for each group: the total of A_ij / D(j) over its draws of column j.
        totals = sparse.csc_array((ratios, (np.repeat(np.arange(plan.groups), size), slots)))
        parts = column_slices(len(rows), len(columns))
        return np.asarray(
            sum(totals[:, part] @ sketch.matrix.submatrix(rows, columns[part]).conj().T for part in parts)
        )

    return np.asarray(median_of_means(plan, group_sums)[places] * sketch.scales)
