"""Low-rank regression (Gilyén, Lloyd and Tang, Algorithm 1), with any function of the singular values."""

import math
import warnings
from collections.abc import Callable
from typing import Literal, Unpack

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from lensq.algorithms.approximate import closeness
from lensq.algorithms.checks import check_positive
from lensq.algorithms.errors import AccuracyWarning, ZeroNormError
from lensq.algorithms.estimates import MonteCarlo, estimate_mean
from lensq.algorithms.formula import evaluate
from lensq.algorithms.importance import MatrixDraws
from lensq.algorithms.inputs import MatrixLike, QueryLike
from lensq.algorithms.memory import whole_matrix
from lensq.algorithms.residuals import RightSide, try_vectors
from lensq.algorithms.sketch import Sketch, SketchVector
from lensq.algorithms.subsampling import SketchOptions, as_sketch
from lensq.errors import InvalidInputError
from lensq.linalg.arrays import Array, Floats, Indices

_DEFAULT = MonteCarlo()
_POOR = 0.25


def solve(
    matrix: MatrixLike | Sketch,
    b: QueryLike,
    *,
    rng: np.random.Generator,
    coefficients: MonteCarlo | Literal["sampled_rows", "exact"] = _DEFAULT,
    ridge: float = 0.0,
    function: Callable[[Floats], ArrayLike] | None = None,
    check: bool = True,
    **options: Unpack[SketchOptions],
) -> SketchVector:
    """Query and sample access to x = Σ_l f(σ_l) ⟨u_l, b⟩ v_l, which is A⁺b for the default f(σ) = 1/σ.

    Give a matrix or a sketch; `rank` and `sigma` truncate either. `ridge` makes f(σ) = σ / (σ² + ridge), and
    `function` is any other f. `b` is only read, so it may be a function of an array of indices.

    `coefficients` chooses how ⟨u_l, b⟩ is found:

    - a `MonteCarlo`, as in the paper. Its noise reaches x multiplied by ‖A‖_F / σ_l².
    - "sampled_rows" solves on the sketch's rows alone, x = R†(CC†)⁺b_R. It draws nothing more, and is far
      more accurate when b is near the span of the top left singular vectors.
    - "exact" computes ⟨v̂_l, A†b⟩ in one pass over the matrix.

    Unless `check` is off, it then tries x on fresh rows and columns. That sets `x.residual`, and gives an
    `AccuracyWarning` if x seems off by more than a quarter of its length.
    """
    if not isinstance(coefficients, MonteCarlo) and coefficients not in ("sampled_rows", "exact"):
        raise InvalidInputError(
            f'coefficients must be a MonteCarlo, "sampled_rows" or "exact", not {coefficients!r}'
        )
    if ridge != 0:
        check_positive("ridge", ridge)
        if function is not None:
            raise InvalidInputError("give ridge or function, not both")
    sketch = as_sketch(matrix, rng, **options)
    side = RightSide(b, sketch.matrix.shape[0])
    sigma = sketch.singular_values

    def gains_of(values: Floats) -> Array:
        return 1 / (values + ridge / values) if function is None else evaluate("function", function, values)

    gains = gains_of(sigma)
    if isinstance(coefficients, MonteCarlo):
        overlaps = _estimated_lambdas(sketch, side, coefficients, rng) / sigma
    elif coefficients == "exact":
        overlaps = _exact_lambdas(sketch, side.entries) / sigma
    else:
        overlaps = sketch.left_vectors.conj().T @ (sketch.scales * side.entries(sketch.rows))
    x = sketch.combine(gains * overlaps)
    if check:
        _check(x, side, gains_of, coefficients, rng)
    return x


def _check(
    x: SketchVector,
    b: RightSide,
    gains_of: Callable[[Floats], Array],
    method: object,
    rng: np.random.Generator,
) -> None:
    """Set the residual, and warn if x is far off. A small residual can hide an error κ times as large."""
    sketch, matrix = x.sketch, x.sketch.matrix
    rows = min(max(len(sketch.rows), 128), 1024)
    trial = try_vectors(matrix, b, sketch.right_vectors, rows, min(8 * rows, 4096), rng)
    x.residual = trial.residual(x.coefficients)
    # The fresh rows solve the same problem within V̂'s span, with no Monte Carlo for κ² to amplify.
    left, values, right = np.linalg.svd((trial.first + trial.second) / 2, full_matrices=False)
    real = values > 1e-9 * values[0]
    again = (gains_of(values[real]) * (trial.b @ left[:, real].conj())) @ right[real].conj()
    length = float(linalg.norm(again)) or float(linalg.norm(x.coefficients)) or 1.0
    within = float(linalg.norm(x.coefficients - again)) / length
    # With r rows, v̂_l leans out of the true span by √(‖A − A_k‖_F² / r) / σ_l, over the relative gap
    # to the values left out. A sketch does not know that gap, so it is taken as a half.
    shares = (sketch.singular_values / (closeness(matrix) * matrix.frobenius_norm())) ** 2
    leaning = 2 * np.sqrt(max(1 - shares.sum(), 0) / (len(sketch.rows) * shares))
    outside = float(linalg.norm(leaning * again)) / length
    if (error := math.hypot(within, outside)) <= _POOR:
        return
    if outside > min(within, _POOR):
        remedy = "the spectrum falls slowly, so sample more rows, lower the rank, or use refine"
    elif method == "sampled_rows":
        remedy = "sample more rows and columns, add a ridge, or use kaczmarz"
    else:
        remedy = 'use coefficients="sampled_rows" or kaczmarz, sample more rows and columns, or add a ridge'
    warnings.warn(
        f"x may be off by {error:.2g} times its length (the residual is {x.residual:.2g}, and the condition "
        f"number {sketch.singular_values[0] / sketch.singular_values[-1]:.3g}): {remedy}",
        AccuracyWarning,
        stacklevel=3,
    )


def _estimated_lambdas(sketch: Sketch, b: RightSide, plan: MonteCarlo, rng: np.random.Generator) -> Array:
    """λ_l = Tr[A† b v̂_l†] by Lemma 11. All l share their draws, which a union bound allows.

    Rows where b is zero add nothing to the trace, so they are not drawn. For a b with one entry, that is the
    estimator that Arrazola et al. use for the portfolio.
    """
    source = MatrixDraws(sketch.matrix, b.support)
    if source.squared_norm == 0:
        raise ZeroNormError("b is nonzero only on zero rows, so the solution is zero: label other rows")

    def draw(count: int) -> Array:
        i, j, ratios = source.draw(count, rng)
        return np.asarray((ratios.conj() * b.entries(i))[:, None] * sketch.right_vectors(j).conj())

    return estimate_mean(plan, draw)


def _exact_lambdas(sketch: Sketch, b: Callable[[Indices], Array]) -> Array:
    """λ_l = ⟨v̂_l, A†b⟩."""
    whole = whole_matrix(sketch.matrix, 'use coefficients="sampled_rows" or a MonteCarlo')
    product = (whole.T @ b(np.arange(whole.shape[0])).conj()).conj()
    columns = np.flatnonzero(product)
    return np.asarray(sketch.right_vectors(columns).conj().T @ product[columns])
