"""The array types that cross module boundaries, and arrays that grow."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Indices: TypeAlias = NDArray[np.int64]
Floats: TypeAlias = NDArray[np.float64]
Floats32: TypeAlias = NDArray[np.float32]
Mask: TypeAlias = NDArray[np.bool_]
Array: TypeAlias = NDArray[Any]
# A scipy.sparse.csr_array. SciPy ships no type information.
Sparse: TypeAlias = Any


def with_room(array: Array, size: int, fill: float, axis: int = -1) -> Array:
    """The array itself if its axis holds `size` entries, or else a copy with some to spare."""
    if size <= array.shape[axis]:
        return array
    widths = [(0, 0)] * array.ndim
    widths[axis] = 0, size + size // 8 + 64 - array.shape[axis]
    return np.pad(array, widths, constant_values=fill)


def read_only(array: Array, dtype: type) -> Array:
    """A view of one fixed type. numba would compile a kernel again, in mid-request, for any other."""
    view = np.require(array, dtype, ("C", "A")).view()
    view.flags.writeable = False
    return view
