"""The kernel that folds events into leaves. What each op means for one rating is decided here."""

import math

import numpy as np

from lensq.events.event import Op
from lensq.linalg.arrays import Array, Floats, Indices, Mask
from lensq.linalg.jit import kernel
from lensq.store.tree.page_format import ADDED, FLOOR, SET, UNSEEN

_ADD, _DELETE = int(Op.ADD), int(Op.DELETE)
_NEVER = np.iinfo(np.int64).min
# What became of an event that did not count.
REFUSED, LATE = 1, 2
# The powers of ten that a float64 holds exactly.
_POWERS = np.array([float(10**power) for power in range(23)])
_DIGITS = 15
_RESIDUE = 1e-12


@kernel
def fold(
    cells: Array,
    cell_spans: Indices,
    event_spans: Indices,
    items: Indices,
    ops: Array,
    values: Floats,
    times: Indices,
    unseen: Mask,
    largest: float,
    out: Array,
    out_bounds: Indices,
    effects: Array,
) -> None:
    """Merge each leaf's cells with its events, which are in order of item and then arrival, into `out`.

    Row e of `effects` gets event e's change to the number of ratings, its change to the number of positive
    ones, and LATE, or REFUSED if it would take a sum beyond `largest`.
    """
    size = 0
    for leaf in range(len(cell_spans)):
        cell, cell_end = cell_spans[leaf, 0], cell_spans[leaf, 1]
        event, event_end = event_spans[leaf, 0], event_spans[leaf, 1]
        while cell < cell_end or event < event_end:
            if event == event_end or (cell < cell_end and cells[cell]["item"] < items[event]):
                out[size] = cells[cell]
                size += 1
                cell += 1
                continue

            item = items[event]
            kind, value, newest, floor, seen = FLOOR, 0.0, _NEVER, _NEVER, False
            while cell < cell_end and cells[cell]["item"] == item:
                kind, value, newest = int(cells[cell]["kind"]), cells[cell]["value"], cells[cell]["time"]
                kind, seen = kind % UNSEEN, kind < FLOOR
                if kind != ADDED:
                    floor = newest
                cell += 1

            while event < event_end and items[event] == item:
                was_rated, was_positive, time = kind != FLOOR, value > 0, times[event]
                if time < (floor if ops[event] == _ADD else newest):
                    effects[event, 2] = LATE
                elif ops[event] != _ADD:
                    kind, value = (FLOOR, 0.0) if ops[event] == _DELETE else (SET, values[event])
                    newest = floor = time
                    seen = kind == SET and not unseen[event]
                elif abs(value + values[event]) <= largest:
                    kind, value, newest = ADDED, _sum(value, values[event]), max(newest, time)
                    seen |= not unseen[event]
                else:
                    effects[event, 2] = REFUSED
                effects[event, 0] = int(kind != FLOOR) - int(was_rated)
                effects[event, 1] = int(value > 0) - int(was_positive)
                event += 1

            if kind != SET and floor != _NEVER:
                size = _put(out, size, item, FLOOR, 0.0, floor)
            if kind != FLOOR:
                size = _put(out, size, item, kind if seen else kind + UNSEEN, value, newest)
        out_bounds[leaf + 1] = size


@kernel
def _sum(a: float, b: float) -> float:
    """Decimals of up to 15 digits sum exactly, so in any order, and 0.1 + 0.2 − 0.3 is zero.

    Other numbers sum as floats, and what little is left when they cancel is dropped.
    """
    if a == 0 or b == 0:
        return a + b
    larger = max(abs(a), abs(b))
    scale = _POWERS[min(max(_DIGITS - 1 - math.floor(math.log10(larger)), 0), len(_POWERS) - 1)]
    whole_a, whole_b = np.rint(a * scale), np.rint(b * scale)
    if whole_a / scale == a and whole_b / scale == b:
        return float((whole_a + whole_b) / scale)
    return a + b if abs(a + b) > _RESIDUE * larger else 0.0


@kernel
def _put(out: Array, at: int, item: int, kind: int, value: float, time: int) -> int:
    out[at]["item"] = item
    out[at]["kind"] = kind
    out[at]["value"] = value
    out[at]["time"] = time
    return at + 1
