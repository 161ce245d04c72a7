"""From a sketch to an accurate SVD, in a few passes over the matrix. This step is not in the papers."""

from typing import NamedTuple, Unpack

import numpy as np
from numpy.typing import ArrayLike

from lensq.algorithms.checks import check_cells, check_integer, check_numbers
from lensq.algorithms.inputs import MatrixLike
from lensq.algorithms.operators import whole_matrix
from lensq.algorithms.sketch import Sketch
from lensq.algorithms.subsampling import SketchOptions, as_sketch
from lensq.arrays import Array, Floats
from lensq.errors import InvalidInputError
from lensq.linalg.svd import PASSES, search_width, truncated_svd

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

    Raise `passes` when the singular values past the rank fall slowly.
    """
    passes = check_integer("passes", passes, least=0)
    sketch = as_sketch(matrix, rng, **options)
    m, n = sketch.matrix.shape
    width = min(search_width(sketch.rank), m, n)
    check_cells("a block of singular vectors", max(m, n), width, _ADVICE)
    whole = whole_matrix(sketch.matrix, _ADVICE)
    guess = sketch.right_vectors(np.arange(n))
    values, right = truncated_svd(whole, sketch.rank, rng, passes=passes, guess=guess)
    return TruncatedSVD(whole @ right / values, values, right)
