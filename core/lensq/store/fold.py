"""The kernel that folds events into leaves. What each op means for one rating is decided here."""

import numpy as np

from lensq.arrays import Array, Floats, Indices
from lensq.events.batch import Op
from lensq.jit import kernel
from lensq.store.layout import ADDED, FLOOR, SET

_ADD, _DELETE = int(Op.ADD), int(Op.DELETE)
_NEVER = np.iinfo(np.int64).min


@kernel
def fold(
    cells: Array,
    cell_spans: Indices,
    event_spans: Indices,
    items: Indices,
    ops: Array,
    values: Floats,
    times: Indices,
    largest: float,
    out: Array,
    out_bounds: Indices,
    effects: Array,
) -> None:
    """Merge each leaf's cells with its events, which are in order of item and then arrival, into `out`.

    Row e of `effects` gets event e's change to the number of ratings, its change to the number of positive
    ones, and 1 if it was refused for taking a sum beyond `largest`.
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
            kind, value, newest, floor = FLOOR, 0.0, _NEVER, _NEVER
            while cell < cell_end and cells[cell]["item"] == item:
                kind, value, newest = int(cells[cell]["kind"]), cells[cell]["value"], cells[cell]["time"]
                if kind != ADDED:
                    floor = newest
                cell += 1

            while event < event_end and items[event] == item:
                was_rated, was_positive, time = kind != FLOOR, value > 0, times[event]
                if ops[event] != _ADD:
                    if time >= newest:
                        kind, value = (FLOOR, 0.0) if ops[event] == _DELETE else (SET, values[event])
                        newest = floor = time
                elif time >= floor:
                    if abs(value + values[event]) <= largest:
                        kind, value, newest = ADDED, value + values[event], max(newest, time)
                    else:
                        effects[event, 2] = 1
                effects[event, 0] = int(kind != FLOOR) - int(was_rated)
                effects[event, 1] = int(value > 0) - int(was_positive)
                event += 1

            if kind != SET and floor != _NEVER:
                size = _put(out, size, item, FLOOR, 0.0, floor)
            if kind != FLOOR:
                size = _put(out, size, item, kind, value, newest)
        out_bounds[leaf + 1] = size


@kernel
def _put(out: Array, at: int, item: int, kind: int, value: float, time: int) -> int:
    out[at]["item"] = item
    out[at]["kind"] = kind
    out[at]["value"] = value
    out[at]["time"] = time
    return at + 1
