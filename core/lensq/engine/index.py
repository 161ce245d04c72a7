"""Item factors arranged so that most items can be ruled out without being scored.

Items stand in order of falling norm, each with its factors rounded to one byte apiece. The rounded copy is
a quarter of the size and gives an upper bound on a score. Only an item whose bound is high enough has its
real factors read, so rounding never changes an answer.
"""

import math

import numpy as np

from lensq.arrays import Array, Floats, Floats32
from lensq.engine.itemset import Index
from lensq.jit import kernel, simd_kernel

# F_item = step · codes + e, and `slack` bounds what e and the rounding of a unit vector add to a product.
_ENTRY = np.dtype([("item", "i4"), ("norm", "f4"), ("step", "f4"), ("slack", "f4")])
_CODE_LIMIT = 127
_VECTOR_LIMIT = 32_000
_CACHE_LINE = 64
# Factors this much shorter than the longest have no meaningful direction.
_NOISE = 1e-5
# Keeps a bound above the truth after it is rounded to float32.
MARGIN = 1 + 1e-6


class ItemIndex:
    """`entries` and `codes` are by position in the order of norms. `positions` is by item."""

    def __init__(self, factors: Array) -> None:
        self.factors: Floats32 = read_only(factors, np.float32)
        size, rank = self.factors.shape
        norms = np.sqrt(np.einsum("jd,jd->j", self.factors, self.factors, dtype=np.float64))
        order = np.argsort(-norms, kind="stable")
        self.positions = np.empty(size, np.int32)
        self.positions[order] = np.arange(size)
        self.entries = np.empty(size, _ENTRY)
        self.entries["item"] = order
        self.entries["norm"] = norms[order] * MARGIN
        self.codes = _aligned_bytes(size * rank).reshape(size, rank)
        _encode(self.factors, self.entries, self.codes)

    def __len__(self) -> int:
        return len(self.factors)

    def direction(self, item: int) -> Floats | None:
        """The item's factors at unit length, or None if they are absent or no more than rounding noise."""
        if item >= len(self):
            return None
        vector = self.factors[item].astype(np.float64)
        length = float(np.linalg.norm(vector))
        return vector / length if length > _NOISE * self.entries["norm"][0] else None


def read_only(array: Array, dtype: type[np.number]) -> Array:
    """A view of one fixed type. numba would compile a kernel again, in mid-request, for any other."""
    view = np.require(array, dtype, ("C", "A")).view()
    view.flags.writeable = False
    return view


def _aligned_bytes(size: int) -> Array:
    """A row of 64 codes then costs a draw one cache miss, not two."""
    buffer = np.empty(size + _CACHE_LINE, np.int8)
    start = -buffer.ctypes.data % _CACHE_LINE
    return buffer[start : start + size]


@simd_kernel
def _encode(factors: Floats32, entries: Array, codes: Array) -> None:
    rank = factors.shape[1]
    vector_error = 0.5 * math.sqrt(rank) / _VECTOR_LIMIT
    for position in range(len(entries)):
        entry = entries[position]
        largest = 0.0
        for d in range(rank):
            largest = max(largest, abs(factors[entry.item, d]))
        entry.step = max(largest / _CODE_LIMIT, 1e-37)
        step = np.float64(entry.step)
        square = 0.0
        for d in range(rank):
            code = np.rint(factors[entry.item, d] / step)
            codes[position, d] = code
            square += (factors[entry.item, d] - code * step) ** 2
        error = math.sqrt(square)
        entry.slack = (error + (entry.norm + error) * vector_error) * MARGIN


@kernel
def inverse_norm(entries: Array, position: Index) -> float:
    """What turns a product with this item into a cosine: 1 / ‖F_j‖, or 0 if it has no direction."""
    norm = entries[position].norm
    return MARGIN / norm if norm > _NOISE * entries[0].norm else 0.0


@kernel
def round_vector(vector: Floats) -> tuple[Array, float]:
    """The direction of `vector` in 16-bit integers, and its length."""
    square = 0.0
    for entry in vector:
        square += entry * entry
    length = math.sqrt(square)
    scale = _VECTOR_LIMIT / length if length else 0.0
    rounded = np.empty(len(vector), np.int16)
    for d in range(len(vector)):
        rounded[d] = np.rint(vector[d] * scale)
    return rounded, length


@simd_kernel
def upper_bound(entries: Array, codes: Array, position: Index, rounded: Array) -> float:
    """At least F_j·z / ‖z‖, for the item j at `position` and the z that was rounded."""
    total = np.int32(0)
    for d in range(codes.shape[1]):
        # Without the cast the sum widens to 64 bits, and loses the CPU's 16-bit multiply-add.
        total = np.int32(total + codes[position, d] * rounded[d])
    bound: float = total * (1 / _VECTOR_LIMIT) * entries[position].step + entries[position].slack
    return bound
