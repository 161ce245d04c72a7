"""Principal component analysis (Tang, "An overview of quantum-inspired classical sampling")."""

from typing import NamedTuple, Unpack

import numpy as np

from lensq.algorithms.inputs import MatrixLike
from lensq.algorithms.sketch import Sketch, SketchVector
from lensq.algorithms.subsampling import SketchOptions, as_sketch
from lensq.linalg.arrays import Floats


class PrincipalComponents(NamedTuple):
    """The top singular values, and query and sample access to each right singular vector."""

    singular_values: Floats
    vectors: tuple[SketchVector, ...]


def pca(
    matrix: MatrixLike | Sketch, *, rng: np.random.Generator, **options: Unpack[SketchOptions]
) -> PrincipalComponents:
    """The principal components of the rows, by `rank` or by `sigma`. The rows are not centred.

    Each vector is known only up to sign or phase, and only as well as its singular value stands apart.
    """
    sketch = as_sketch(matrix, rng, **options)
    return PrincipalComponents(sketch.singular_values, tuple(map(sketch.combine, np.eye(sketch.rank))))
