"""Item factors arranged so that most items can be ruled out without being scored.

Items stand in order of falling norm, each with its factors rounded to four bits apiece. The rounded copy is
an eighth of the size and gives an upper bound on a score. Only an item whose bound is high enough has its
real factors read, so rounding never changes an answer.
"""

import math
from typing import TypeAlias

import numpy as np

from lensq.linalg.arrays import Array, Floats, Floats32, read_only
from lensq.linalg.jit import kernel, simd_kernel, simd_subkernel, subkernel
from lensq.search.itemset import Index

# Codes are stored across a block of this many items, so that one instruction serves many items.
BLOCK = 256
# The rows of `sizes`. An item's scaled factors are step · codes + e, and its slack is at least ‖e‖.
NORM, STEP, SLACK = range(3)
# A code is from -8 to 7. It is stored plus 8, four to a word.
_ZERO = 8
# The best step for 16 levels of a normal variable, in standard deviations.
_STEP = 0.335
# Keeps a bound above the truth after it is rounded to float32.
_MARGIN = 1e-6

# A rounded vector: its words, where their sum starts, the worth of 1 in it, and its error's length.
Rounded: TypeAlias = tuple[Array, int, float, float]


class ItemIndex:
    """Item j stands for scales[j] · factors[j]. `order`, `sizes` and the codes are by position."""

    def __init__(self, factors: Array, scales: Array | None = None) -> None:
        self.factors: Floats32 = read_only(factors, np.float32)
        size, rank = self.factors.shape
        self.scales: Floats32 = read_only(np.ones(size) if scales is None else scales, np.float32)
        norms = row_norms(self.factors) * self.scales
        self.order = np.argsort(-norms, kind="stable").astype(np.int32)
        self.positions = np.empty(size, np.int32)
        self.positions[self.order] = np.arange(size)
        blocks, words = -(-size // BLOCK), -(-rank // 4)
        self.sizes = np.zeros((3, blocks * BLOCK), np.float32)
        self.sizes[NORM, :size] = norms[self.order] * (1 + _MARGIN)
        self.codes = _aligned_words((blocks, words, BLOCK))
        self.longest_code = _encode(self.factors, self.scales, self.order, self.sizes, self.codes)
        # The same codes an item at a time, for a search that jumps.
        self.code_rows = _aligned_words((blocks * BLOCK, words))
        self.code_rows.reshape(blocks, BLOCK, words)[:] = self.codes.transpose(0, 2, 1)

    def __len__(self) -> int:
        return len(self.factors)


def row_norms(factors: Floats32) -> Floats:
    norms: Floats = np.sqrt(np.einsum("jd,jd->j", factors, factors, dtype=np.float64))
    return norms


def _aligned_words(shape: tuple[int, ...]) -> Array:
    """No load then straddles two cache lines."""
    buffer = np.zeros(math.prod(shape) + 32, np.uint16)
    start = -buffer.ctypes.data % 64 // 2
    return buffer[start : start + math.prod(shape)].reshape(shape)


@simd_kernel
def _encode(factors: Floats32, scales: Floats32, order: Array, sizes: Floats32, codes: Array) -> float:
    """Fill in the steps, slacks and codes, and return the greatest length of an item's codes."""
    rank, longest = factors.shape[1], 1.0
    columns, steps = np.zeros((rank, BLOCK)), np.empty(BLOCK)
    for block in range(len(codes) if rank else 0):
        first = block * BLOCK
        for at in range(min(BLOCK, len(order) - first)):
            for d in range(rank):
                columns[d, at] = factors[order[first + at], d] * np.float64(scales[order[first + at]])
        _spread(columns.reshape(-1), BLOCK)
        for at in range(BLOCK):
            sizes[STEP, first + at] = max(_STEP * sizes[NORM, first + at] / math.sqrt(rank), 1e-37)
            steps[at] = sizes[STEP, first + at]
        errors, lengths = np.zeros(BLOCK), np.zeros(BLOCK)
        for d in range(rank):
            for at in range(BLOCK):
                code = min(max(np.rint(columns[d, at] / steps[at]), -8.0), 7.0)
                errors[at] += (columns[d, at] - code * steps[at]) ** 2
                lengths[at] += code * code
                codes[block, d // 4, at] |= (np.int32(code) + _ZERO) << d % 4 * 4
                columns[d, at] = 0
        for at in range(BLOCK):
            sizes[SLACK, first + at] = math.sqrt(errors[at]) * (1 + _MARGIN)
            longest = max(longest, math.sqrt(lengths[at]))
    return longest


@simd_subkernel
def _spread(flat: Floats, width: int) -> None:
    """Rotate each column of a matrix by Hadamard transforms. No entry then stands out, so it rounds well."""
    span, half = width, math.sqrt(0.5)
    while 2 * span <= len(flat):
        span *= 2
    # If the height is no power of two, one transform takes the first rows and another the last.
    for first in range(0, len(flat) - span + 1, max(len(flat) - span, 1)):
        gap = width
        while gap < span:
            for start in range(first, first + span, 2 * gap):
                for at in range(start, start + gap):
                    upper, lower = np.uint64(at), np.uint64(at + gap)
                    flat[upper], flat[lower] = (
                        (flat[upper] + flat[lower]) * half,
                        (flat[upper] - flat[lower]) * half,
                    )
            gap *= 2


@kernel
def round_vector(vector: Floats, length: float, longest_code: float) -> Rounded:
    """`vector` in whole numbers so small that its product with any item's codes fits 16 bits."""
    room = 32_767 / longest_code - math.sqrt(len(vector)) / 2
    unit = length / room if length and room > 0 else length * 2 + 1
    vector = vector.copy()
    _spread(vector, 1)
    words = np.zeros((5, (len(vector) + 3) // 4), np.int16)
    square, total, before = 0.0, 0, 0
    for d in range(4 * words.shape[1]):
        entry = vector[d] if d < len(vector) else 0.0
        whole = int(np.rint(entry / unit))
        square += (entry - whole * unit) ** 2
        # A shifted word still holds 16 times the codes above, which the next entry takes out again.
        words[d % 4, d // 4] = whole - (16 * before if d % 4 else 0)
        total, before = total + whole, whole
    return words, -_ZERO * total, unit, math.sqrt(square) + _MARGIN * length


@simd_kernel
def bound_block(
    sizes: Floats32, codes: Array, block: int, rounded: Rounded, length: float, sums: Array, bounds: Floats
) -> None:
    """Set `bounds` to at least the vector's product with each item of a block. `sums` is int16 scratch."""
    words, start, unit, error = rounded
    for at in range(BLOCK):
        sums[at] = start
    for word in range(codes.shape[1]):
        a, b, c, d = words[0, word], words[1, word], words[2, word], words[3, word]
        for at in range(BLOCK):
            sums[at] += _product(codes[block, word, at], a, b, c, d)
    for at in range(BLOCK):
        bounds[at] = _bound(sizes, np.uint64(block * BLOCK + at), sums[at] * unit, length, error)


@simd_kernel
def bound_one(sizes: Floats32, code_rows: Array, position: Index, rounded: Rounded, length: float) -> float:
    """The same for one item."""
    words, start, unit, error = rounded
    # Two loops, with the last row of `words` between them, are vectorised where one is not.
    for word in range(code_rows.shape[1]):
        a, b, c, d = words[0, word], words[1, word], words[2, word], words[3, word]
        words[4, word] = _product(code_rows[position, word], a, b, c, d)
    total = start
    for word in range(code_rows.shape[1]):
        total += words[4, word]
    return _bound(sizes, np.uint64(position), np.int16(total) * unit, length, error)


@subkernel
def _product(code: int, a: int, b: int, c: int, d: int) -> int:
    """In 16 bits a sum of these wraps around on the way, but the whole sum fits, and so comes out right."""
    return code * a + (code >> 4) * b + (code >> 8) * c + (code >> 12) * d


@simd_subkernel
def _bound(sizes: Floats32, position: np.uint64, product: float, length: float, error: float) -> float:
    norm, slack = sizes[NORM, position], sizes[SLACK, position]
    bound: float = min(
        product * sizes[STEP, position] + slack * (length + error) + norm * error, norm * length
    )
    return bound
