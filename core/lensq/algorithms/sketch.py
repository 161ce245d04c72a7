"""The implicit description of a low-rank approximation that FKV and ModFKV return."""

from dataclasses import dataclass, field, replace

from numpy.typing import ArrayLike

from lensq.algorithms.access import MatrixAccess
from lensq.algorithms.checks import check_indices, check_integer, check_numbers, check_positive
from lensq.algorithms.combination import LinearCombination, combine_rows, merge_rows
from lensq.algorithms.errors import RankError
from lensq.errors import InvalidInputError
from lensq.linalg.arrays import Array, Floats, Indices


@dataclass(frozen=True, eq=False)
class Sketch:
    """Row indices, Û and Σ̂. They describe V̂ = S†ÛΣ̂⁻¹ and D = AV̂V̂†, neither of which is formed.

    Row s of S (R in Gilyén, Lloyd and Tang) is `scales[s]` times row `rows[s]` of `matrix`.
    """

    matrix: MatrixAccess = field(repr=False)
    rows: Indices = field(repr=False)
    scales: Floats = field(repr=False)
    left_vectors: Array = field(repr=False)
    singular_values: Floats

    @property
    def rank(self) -> int:
        return len(self.singular_values)

    def right_vectors(self, columns: ArrayLike) -> Array:
        """The given rows of V̂: entry j of every approximate right singular vector, for each j."""
        columns = check_indices("columns", columns, self.matrix.shape[1])
        weights = self.scales[:, None] * self.left_vectors.conj() / self.singular_values
        return combine_rows(self.matrix, *merge_rows(self.rows, weights), columns).conj()

    def combine(self, coefficients: ArrayLike) -> "SketchVector":
        """Query and sample access to V̂ · coefficients."""
        return SketchVector(self, coefficients)

    def truncate(self, *, rank: int | None = None, sigma: float | None = None) -> "Sketch":
        """Keep the first `rank` singular values, and of those only the ones above `sigma`."""
        keep = self.rank if rank is None else check_integer("rank", rank)
        if keep > self.rank:
            raise RankError(f"rank is {keep}, but the sketch has rank {self.rank}: ask for no more than that")
        if sigma is not None:
            keep = min(keep, int((self.singular_values > check_positive("sigma", sigma)).sum()))
            if keep == 0:
                raise RankError(
                    f"sigma = {sigma:g} is above every singular value: "
                    f"lower it below the largest, about {self.singular_values[0]:.4g}"
                )
        return replace(
            self, left_vectors=self.left_vectors[:, :keep], singular_values=self.singular_values[:keep]
        )


class SketchVector(LinearCombination):
    """Σ_l coefficients[l] · v̂_l, as a combination of the sampled rows. With `row`, v̂_l† replaces v̂_l."""

    def __init__(self, sketch: Sketch, coefficients: ArrayLike, *, row: bool = False) -> None:
        self.sketch = sketch
        self.coefficients = check_numbers("coefficients", coefficients, ndim=1)
        if len(self.coefficients) != sketch.rank:
            raise InvalidInputError(
                f"coefficients must have {sketch.rank} entries, the rank, not {len(self.coefficients)}"
            )
        left = sketch.left_vectors.conj() if row else sketch.left_vectors
        weights = sketch.scales * (left @ (self.coefficients / sketch.singular_values))
        super().__init__(sketch.matrix, weights, rows=sketch.rows, conjugate=not row)
