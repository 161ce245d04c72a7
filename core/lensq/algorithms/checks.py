"""Checks on arguments. Each returns its argument in the form that the algorithms compute with."""

import math
import numbers
from decimal import Decimal

import numpy as np

from lensq.errors import InvalidInputError, LimitError
from lensq.linalg.arrays import Array, Indices

# The most numbers held at once (2 GiB of float64), and the most indices drawn by one call.
MAX_CELLS = 2**28
MAX_DRAWS = 2**25
MAX_DIMENSION = 2**62


def check_numbers(name: str, values: object, ndim: int | None = None) -> Array:
    """A finite float64 or complex128 array."""
    try:
        array = np.asarray(values)
    except ValueError:
        raise InvalidInputError(f"{name} is ragged: give every row the same length") from None
    if array.dtype.kind == "O" and array.ndim:
        array = _unboxed(name, array)
    if array.dtype.kind not in "biufc":
        raise InvalidInputError(f"{name} must hold real or complex numbers, not {type(values).__name__}")
    if ndim is not None and array.ndim != ndim:
        raise InvalidInputError(f"{name} must be {ndim}-dimensional, but has shape {array.shape}")
    if not np.isfinite(array).all():
        raise InvalidInputError(f"{name} holds NaN or infinity: replace or drop those entries")
    return array.astype(np.complex128 if array.dtype.kind == "c" else np.float64, copy=False)


def _unboxed(name: str, array: Array) -> Array:
    """A DataFrame with nullable or mixed columns becomes an array of objects."""
    kinds = set(map(type, array.ravel()))
    for kind in kinds:
        if not issubclass(kind, numbers.Number | np.bool_):
            raise InvalidInputError(
                f"{name} must hold numbers, not {kind.__name__}: replace or drop those entries"
            )
    try:
        return array.astype(
            complex if any(issubclass(k, complex | np.complexfloating) for k in kinds) else float
        )
    except OverflowError:
        raise InvalidInputError(
            f"{name} holds a number too large for float64: scale the entries down"
        ) from None


def check_indices(name: str, indices: object, size: int) -> Indices:
    """A one-dimensional array of indices below `size`. Negative ones do not wrap."""
    array = np.atleast_1d(np.asarray(indices))
    if array.ndim != 1 or (array.size and array.dtype.kind not in "iu"):
        raise InvalidInputError(f"{name} must be a flat list of integers from 0 to {size - 1}")
    outside = (array < 0) | (array >= size)
    if outside.any():
        raise InvalidInputError(f"{name} must be from 0 to {size - 1}, not {array[outside][0]}")
    return array.astype(np.int64, copy=False)


def check_block(shape: tuple[int, int], rows: object, columns: object) -> tuple[Indices, Indices]:
    return check_indices("rows", rows, shape[0]), check_indices("columns", columns, shape[1])


def check_pairs(shape: tuple[int, int], rows: object, columns: object) -> tuple[Indices, Indices]:
    i, j = check_block(shape, rows, columns)
    if len(i) != len(j):
        raise InvalidInputError(f"rows and columns must pair up, but have lengths {len(i)} and {len(j)}")
    return i, j


def check_integer(name: str, value: object, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InvalidInputError(f"{name} must be an integer of at least {least}, not {value!r}")
    return int(value)


def check_draws(name: str, value: object, least: int = 0) -> int:
    count = check_integer(name, value, least)
    if count > MAX_DRAWS:
        raise LimitError(f"{name} = {spell(count)} does not fit in memory: use at most {MAX_DRAWS:,}")
    return count


def check_cells(what: str, rows: int, columns: int, advice: str) -> None:
    if rows * columns > MAX_CELLS:
        raise LimitError(
            f"{what} is {spell(rows)} × {spell(columns)} = {spell(rows * columns)} numbers, "
            f"and at most {MAX_CELLS:,} fit: {advice}"
        )


def check_shape(shape: object) -> tuple[int, int]:
    if not isinstance(shape, tuple | list) or len(shape) != 2:
        raise InvalidInputError(f"shape must be (rows, columns), not {shape!r}")
    return check_dimension("shape[0]", shape[0]), check_dimension("shape[1]", shape[1])


def check_dimension(name: str, value: object) -> int:
    size = check_integer(name, value)
    if size > MAX_DIMENSION:
        raise LimitError(f"{name} must be at most 2^62, not {spell(size)}")
    return size


def check_positive(name: str, value: object, most: float = math.inf) -> float:
    if not isinstance(value, numbers.Real) or not 0 < float(value) <= most or math.isinf(value):
        bound = "finite" if math.isinf(most) else f"at most {most:g}"
        raise InvalidInputError(f"{name} must be above 0 and {bound}, not {value!r}")
    return float(value)


def check_rng(rng: object) -> None:
    if not isinstance(rng, np.random.Generator):
        raise InvalidInputError(f"rng must be a Generator, such as numpy.random.default_rng(0), not {rng!r}")


def spell(number: int) -> str:
    """Digits for a number that a person can read, and a power of ten for the proofs' numbers."""
    return f"{number:,}" if number < 10**12 else f"{Decimal(number):.2e}"
