"""Finds rows that name the same user and item, by a 64-bit hash of each pair."""

from typing import IO

import numpy as np
from numpy.typing import NDArray

from lensq.files.table import CHUNK_ROWS, Cells
from lensq.linalg.arrays import Array, Mask
from lensq.linalg.jit import kernel

_PRIME, _SHIFT, _ONE = np.uint64(0x9E3779B97F4A7C15), np.uint64(29), np.uint64(1)


def hash_pairs(users: Cells, items: Cells, sets: Mask) -> Array:
    """The last bit of each hash tells a set from an add."""
    hashes = np.ones(len(users), np.uint64)
    for ids in (users, items):
        _, offsets, content = ids.buffers()
        _mix(hashes, np.frombuffer(offsets, np.int32)[ids.offset :], np.frombuffer(content or b"", np.uint8))
    return (hashes & ~_ONE) | sets


def count_repeats(file: IO[bytes]) -> tuple[int, int]:
    """How many pairs a file of their hashes has, and how many sets repeat the pair of another set."""
    if not file.tell():
        return 0, 0
    hashes = np.memmap(file, np.uint64, "r+")
    hashes.sort()
    pairs, replaced = 1, 0
    for part in (hashes[at : at + CHUNK_ROWS + 1] for at in range(0, len(hashes), CHUNK_ROWS)):
        changed = part[1:] ^ part[:-1]
        pairs += int(np.count_nonzero(changed > 1))
        replaced += int(np.count_nonzero(part[1:][changed == 0] & _ONE))
    return pairs, replaced


def checksum(hashes: Array, *columns: Array) -> int:
    """A sum over the rows. Modulo 2⁶⁴, it does not depend on how they were cut into chunks."""
    for column in columns:
        hashes = (hashes ^ column.astype(np.uint64)) * _PRIME
        hashes ^= hashes >> _SHIFT
    return int(hashes.sum())


@kernel
def _mix(hashes: NDArray[np.uint64], offsets: NDArray[np.int32], content: NDArray[np.uint8]) -> None:
    for row in range(len(hashes)):
        mixed = hashes[row]
        for at in range(offsets[row], offsets[row + 1]):
            mixed = (mixed ^ np.uint64(content[at])) * _PRIME
            mixed ^= mixed >> _SHIFT
        # One more round, so that ("ab", "c") is not ("a", "bc").
        mixed *= _PRIME
        hashes[row] = mixed ^ (mixed >> _SHIFT)
