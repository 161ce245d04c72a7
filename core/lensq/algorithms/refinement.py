"""From a sketch to an accurate SVD, in a few passes over the matrix. This step is not in the papers."""

import warnings
from typing import NamedTuple, Unpack

import numpy as np
from numpy.typing import ArrayLike

from lensq.algorithms.checks import check_cells, check_integer, check_numbers
from lensq.algorithms.errors import AccuracyWarning
from lensq.algorithms.inputs import MatrixLike
from lensq.algorithms.memory import whole_matrix
from lensq.algorithms.sketch import Sketch
from lensq.algorithms.subsampling import SketchOptions, as_sketch
from lensq.errors import InvalidInputError
from lensq.linalg.arrays import Array, Floats
from lensq.linalg.svd import PASSES, search_width, truncated_svd

_CONVERGED = 0.01
_ADVICE = "it cannot be refined, so use the sketch as it is"


class TruncatedSVD(NamedTuple):
    """A ≈ left · diag(singular_values) · right†, with the vectors as columns."""

    left: Array
    singular_values: Floats
    right: Array

    def solve(self, b: ArrayLike) -> Array:
        """The truncated pseudoinverse's solution A_k⁺b."""
        b = check_numbers("b", b, ndim=1)
        if len(b) != len(self.left):
            raise InvalidInputError(f"b must have {len(self.left):,} entries, not {len(b):,}")
        return np.asarray(self.right @ (self.left.conj().T @ b / self.singular_values))


def refine(
    matrix: MatrixLike | Sketch,
    *,
    rng: np.random.Generator,
    passes: int = PASSES,
    **options: Unpack[SketchOptions],
) -> TruncatedSVD:
    """Subspace iteration and Rayleigh–Ritz, started from a sketch's V̂. Each pass reads the whole matrix.

    Raise `passes` when the singular values past the rank fall slowly. It gives an `AccuracyWarning` if a
    vector seems more than 1% off.
    """
    passes = check_integer("passes", passes, least=0)
    sketch = as_sketch(matrix, rng, **options)
    m, n = sketch.matrix.shape
    width = min(search_width(sketch.rank), m, n)
    check_cells("a block of singular vectors", max(m, n), width, _ADVICE)
    whole = whole_matrix(sketch.matrix, _ADVICE)
    guess = sketch.right_vectors(np.arange(n))
    values, right = truncated_svd(whole, width, rng, passes=passes, width=width, guess=guess)
    beyond = values[-1] if len(values) == width < min(m, n) else 0.0
    values, right = values[: sketch.rank], right[:, : sketch.rank]
    left = whole @ right / values
    # What A†A adds to v_l lies outside the space searched, so the angle left is about its size over this gap.
    misses = np.linalg.norm((whole.T @ left.conj()).conj() / values - right, axis=0)
    error = (misses / np.maximum(1 - (beyond / values) ** 2, 1e-6)).max()
    if error > _CONVERGED:
        warnings.warn(
            f"refine has not converged in {passes} passes: a singular vector may be off by {error:.2g}, "
            "since the spectrum falls slowly past the rank; raise passes",
            AccuracyWarning,
            stacklevel=2,
        )
    return TruncatedSVD(left, values, right)
