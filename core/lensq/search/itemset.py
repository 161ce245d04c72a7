"""A hash set of item indices for kernels. It costs what it holds, however large the catalogue is."""

from typing import TypeAlias

import numpy as np

from lensq.linalg.arrays import Indices
from lensq.linalg.jit import kernel, subkernel

# Kernels widen 32-bit indices before passing them on, so that each callee is compiled only once.
Index: TypeAlias = int | np.int64

EMPTY = -1


@kernel
def set_of(items: Indices, room: int) -> Indices:
    """A table that holds `items`, and stays at most half full after `room` more."""
    size = 2
    while size < 2 * (len(items) + room):
        size *= 2
    table = np.empty(size, np.int64)
    for slot in range(size):
        table[slot] = EMPTY
    for item in items:
        table[slot_of(table, item)] = item
    return table


@subkernel
def slot_of(table: Indices, item: Index) -> Index:
    """Where `item` is, or the empty slot where it belongs."""
    last = len(table) - 1
    slot = (item * 0x1E3779B97F4A7C15 >> 32) & last
    while table[slot] != item and table[slot] != EMPTY:
        slot = (slot + 1) & last
    return slot


@kernel
def insert(table: Indices, item: Index) -> bool:
    """Add `item`, and say whether it is new."""
    slot = slot_of(table, item)
    new: bool = table[slot] == EMPTY
    table[slot] = item
    return new


@subkernel
def holds(table: Indices, item: Index) -> bool:
    return bool(table[slot_of(table, item)] == item)
