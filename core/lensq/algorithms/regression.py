"""Low-rank regression (Gilyén, Lloyd and Tang, Algorithm 1), with any function of the singular values."""

from collections.abc import Callable
from typing import Literal, Unpack

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from lensq.algorithms.checks import check_positive
from lensq.algorithms.errors import ZeroNormError
from lensq.algorithms.estimates import MonteCarlo, estimate_mean
from lensq.algorithms.formula import evaluate
from lensq.algorithms.importance import MatrixDraws
from lensq.algorithms.inputs import MatrixLike, Queryable, QueryLike, as_query
from lensq.algorithms.operators import whole_matrix
from lensq.algorithms.sketch import Sketch, SketchVector
from lensq.algorithms.subsampling import SketchOptions, as_sketch
from lensq.arrays import Array, Floats, Indices
from lensq.errors import InvalidInputError

_DEFAULT = MonteCarlo()


def solve(
    matrix: MatrixLike | Sketch,
    b: QueryLike,
    *,
    rng: np.random.Generator,
    coefficients: MonteCarlo | Literal["sampled_rows", "exact"] = _DEFAULT,
    ridge: float = 0.0,
    function: Callable[[Floats], ArrayLike] | None = None,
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
    query = as_query(b, sketch.matrix.shape[0], "b")
    support = _support(b)
    sigma = sketch.singular_values
    gains = 1 / (sigma + ridge / sigma) if function is None else evaluate("function", function, sigma)

    if isinstance(coefficients, MonteCarlo):
        overlaps = _estimated_lambdas(sketch, query, support, coefficients, rng) / sigma
    elif coefficients == "exact":
        overlaps = _exact_lambdas(sketch, query) / sigma
    else:
        overlaps = sketch.left_vectors.conj().T @ (sketch.scales * query(sketch.rows))
    return sketch.combine(gains * overlaps)


def _support(b: QueryLike) -> Indices | None:
    """Where b is nonzero, if it is written out and has zeros."""
    if callable(b) or isinstance(b, Queryable):
        return None
    stored = sparse.coo_array(b if sparse.issparse(b) else np.asarray(b) != 0).reshape((1, -1))
    support = np.unique(stored.col[stored.data != 0]).astype(np.int64)
    if len(support) == 0:
        raise ZeroNormError("b is zero, so the solution is zero too: give it a nonzero entry")
    return support if len(support) < stored.shape[1] else None


def _estimated_lambdas(
    sketch: Sketch,
    b: Callable[[Indices], Array],
    support: Indices | None,
    plan: MonteCarlo,
    rng: np.random.Generator,
) -> Array:
    """λ_l = Tr[A† b v̂_l†] by Lemma 11. All l share their draws, which a union bound allows.

    Rows where b is zero add nothing to the trace, so they are not drawn. For a b with one entry, that is the
    estimator that Arrazola et al. use for the portfolio.
    """
    source = MatrixDraws(sketch.matrix, support)
    if source.squared_norm == 0:
        raise ZeroNormError("b is nonzero only on zero rows, so the solution is zero: label other rows")

    def draw(count: int) -> Array:
        i, j, ratios = source.draw(count, rng)
        return np.asarray((ratios.conj() * b(i))[:, None] * sketch.right_vectors(j).conj())

    return estimate_mean(plan, draw)


def _exact_lambdas(sketch: Sketch, b: Callable[[Indices], Array]) -> Array:
    """λ_l = ⟨v̂_l, A†b⟩."""
    whole = whole_matrix(sketch.matrix, 'use coefficients="sampled_rows" or a MonteCarlo')
    product = (whole.T @ b(np.arange(whole.shape[0])).conj()).conj()
    columns = np.flatnonzero(product)
    return np.asarray(sketch.right_vectors(columns).conj().T @ product[columns])
