"""Inner products by median of means (Tang, Proposition 4.2; Gilyén, Lloyd and Tang, Lemma 11)."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from lensq.algorithms.checks import check_integer, check_positive, check_rng, spell
from lensq.algorithms.formula import evaluate
from lensq.algorithms.importance import MatrixDraws, VectorDraws
from lensq.algorithms.inputs import MatrixLike, QueryLike, VectorLike, as_matrix, as_query
from lensq.errors import InvalidInputError, LimitError
from lensq.linalg.arrays import Array, Indices

_MAX_SAMPLES = 10**10
_SAMPLES_AT_ONCE = 2**18


@dataclass(frozen=True)
class MonteCarlo:
    """The median of `groups` means, each of `samples` draws. The defaults are those of Arrazola et al."""

    samples: int = 10_000
    groups: int = 10

    def __post_init__(self) -> None:
        check_integer("samples", self.samples)
        check_integer("groups", self.groups)

    @classmethod
    def for_error(cls, epsilon: float, delta: float) -> "MonteCarlo":
        """Enough to come within ε standard deviations of one draw, with probability at least 1 − δ.

        These are Lemma 11's constants, which cover complex values too.
        """
        epsilon, delta = check_positive("epsilon", epsilon), check_positive("delta", delta, most=1)
        return cls(math.ceil(9 / Fraction(epsilon) ** 2), math.ceil(6 * (math.log(2) - math.log(delta))))


def median_of_means(plan: MonteCarlo, group_sums: Callable[[int], Array]) -> Array:
    """`group_sums(size)` makes `size` new draws for each group, and returns their sums along axis 0."""
    if plan.samples * plan.groups > _MAX_SAMPLES:
        raise LimitError(
            f"the estimate needs {spell(plan.samples * plan.groups)} draws, and at most {_MAX_SAMPLES:,} "
            "are made: raise epsilon, or lower samples"
        )
    step = max(1, _SAMPLES_AT_ONCE // plan.groups)
    sums = sum(group_sums(min(step, plan.samples - done)) for done in range(0, plan.samples, step))
    means = np.asarray(sums) / plan.samples
    if means.dtype.kind == "c":
        return np.asarray(np.median(means.real, axis=0) + 1j * np.median(means.imag, axis=0))
    return np.asarray(np.median(means, axis=0))


def estimate_mean(plan: MonteCarlo, draw: Callable[[int], Array]) -> Array:
    """The mean of a random variable, where `draw(count)` stacks independent copies along axis 0."""

    def group_sums(size: int) -> Array:
        copies = draw(plan.groups * size)
        return np.asarray(copies.reshape(plan.groups, size, *copies.shape[1:]).sum(axis=1))

    return median_of_means(plan, group_sums)


def plan_for(epsilon: float, delta: float, variance: float) -> MonteCarlo:
    """The plan for error ε when one draw has at most this variance."""
    return MonteCarlo.for_error(check_positive("epsilon", epsilon) / math.sqrt(variance), delta)


def inner_product(
    x: VectorLike, y: QueryLike, *, epsilon: float, delta: float, rng: np.random.Generator
) -> float | complex:
    """⟨x, y⟩ = Σ x̄_i y_i, within ε‖x‖‖y‖ with probability at least 1 − δ (Tang, Proposition 4.2).

    Only x is sampled; y is only read. It takes about 54 ln(2/δ) / ε² draws, whatever the dimension.
    """
    check_rng(rng)
    source = VectorDraws(x, "x", epsilon, delta, rng)
    query = as_query(y, source.vector.size, "y")

    def draw(count: int) -> Array:
        i, ratios = source.draw(count, rng)
        return np.asarray(ratios.conj() * query(i))  # Z = ‖x‖² y_i / x_i

    return _scalar(estimate_mean(plan_for(epsilon, source.delta, source.slack), draw))


def trace_inner_product(
    a: MatrixLike,
    b: MatrixLike | Callable[[Indices, Indices], ArrayLike],
    *,
    epsilon: float,
    delta: float,
    rng: np.random.Generator,
) -> float | complex:
    """Tr[A†B], within ε‖A‖_F‖B‖_F with probability at least 1 − δ (Gilyén, Lloyd and Tang, Lemma 11).

    Only A is sampled. B is only read, so it may be a function of arrays of rows and columns.
    """
    check_rng(rng)
    matrix = as_matrix(a, "a")
    query: Callable[[Indices, Indices], Array]
    if callable(b):
        query = partial(evaluate, "b", b)
    else:
        other = as_matrix(b, "b")
        if other.shape != matrix.shape:
            raise InvalidInputError(f"b must have the shape of a, {matrix.shape}, not {other.shape}")
        query = other.entries
    source = MatrixDraws(matrix)

    def draw(count: int) -> Array:
        i, j, ratios = source.draw(count, rng)
        return np.asarray(ratios.conj() * query(i, j))  # X = ‖A‖_F² B_ij / A_ij

    return _scalar(estimate_mean(plan_for(epsilon, delta, source.slack), draw))


def _scalar(value: Array) -> float | complex:
    return complex(value) if value.dtype.kind == "c" else float(value)
