"""The kernel that folds events into leaves. What each op means for one rating is decided here."""

import math

import numpy as np

from lensq.events.event import Op
from lensq.linalg.arrays import Array, Floats, Indices
from lensq.linalg.jit import kernel, subkernel
from lensq.store.tree.page_format import ADDED, BLANK, DISLIKED, FLOOR, SET, UNSEEN

_ADD, _DELETE = int(Op.ADD), int(Op.DELETE)
_NEVER = np.iinfo(np.int64).min
# What became of an event that did not count. A set or a delete is BEHIND if only adds are newer than it: the
# sum cannot tell which of them came after it, but the log can.
REFUSED, LATE, BEHIND = 1, 2, 3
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
    marks: Array,
    largest: float,
    out: Array,
    out_bounds: Indices,
    effects: Array,
) -> None:
    """Merge each leaf's cells with its events, which are in order of item and then arrival, into `out`.

    Row e of `effects` gets event e's change to the number of ratings, its change to the number of positive
    ones, and LATE, BEHIND, or REFUSED if it would take a sum beyond `largest`.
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
            kind, value, newest, floor, seen, mark = FLOOR, 0.0, _NEVER, _NEVER, False, 0
            while cell < cell_end and cells[cell]["item"] == item:
                mark, value, newest = int(cells[cell]["kind"]), cells[cell]["value"], cells[cell]["time"]
                kind = mark % UNSEEN
                seen, mark = kind != FLOOR and not mark & UNSEEN, mark & (DISLIKED | BLANK)
                if kind != ADDED:
                    floor = newest
                cell += 1

            while event < event_end and items[event] == item:
                was_rated, was_positive, time, op = kind != FLOOR, value > 0, times[event], ops[event]
                sees = not marks[event] & UNSEEN
                if time < (floor if op == _ADD or (op != _DELETE and mark == BLANK) else newest):
                    effects[event, 2] = LATE if time < floor else BEHIND
                elif op != _ADD:
                    kind, value = (FLOOR, 0.0) if op == _DELETE else (SET, values[event])
                    seen = kind == SET and (sees or (seen and time < newest))
                    newest, floor, mark = time, time, 0
                elif marks[event] & BLANK:
                    if kind == FLOOR or mark == BLANK:
                        kind, newest, mark = ADDED, max(newest, time), BLANK
                    seen |= sees
                elif abs(value + values[event]) <= largest:
                    if mark == BLANK or time >= newest:
                        newest, mark = time, marks[event] & DISLIKED
                    kind, value, seen = ADDED, _sum(value, values[event]), seen or sees
                else:
                    effects[event, 2] = REFUSED
                effects[event, 0] = int(kind != FLOOR) - int(was_rated)
                effects[event, 1] = int(value > 0) - int(was_positive)
                event += 1

            if kind != SET and floor != _NEVER:
                size = _put(out, size, item, FLOOR, 0.0, floor)
            if kind != FLOOR:
                size = _put(out, size, item, kind + mark + (0 if seen else UNSEEN), value, newest)
        out_bounds[leaf + 1] = size


@subkernel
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


@subkernel
def _put(out: Array, at: int, item: int, kind: int, value: float, time: int) -> int:
    out[at]["item"] = item
    out[at]["kind"] = kind
    out[at]["value"] = value
    out[at]["time"] = time
    return at + 1
