"""Writes to the rows' tries. Each step handles one depth of every row at once."""

from typing import NamedTuple

import numpy as np

from lensq import limits
from lensq.arrays import Array, Floats, Indices, Mask
from lensq.store import pages, schema
from lensq.store.database import Session
from lensq.store.fold import fold
from lensq.store.layout import (
    CELL,
    CHILD,
    FANOUT,
    LEAF_CAPACITY,
    ROW_SHIFT,
    Pages,
    child_keys,
    digits,
    parent_keys,
    runs,
)

# Each event can bring a whole leaf into memory, so a large batch is applied some whole rows at a time.
_EVENTS_AT_ONCE = 16_384


class Events(NamedTuple):
    """Events whose ids have become indices, in order of arrival."""

    rows: Indices
    items: Indices
    ops: Array
    values: Floats
    times: Indices


class Sums(NamedTuple):
    """The sum of squares and the number of ratings under each of some pages."""

    keys: Indices
    weights: Floats
    counts: Indices


class Change(NamedTuple):
    """What a write did: the new sums at the roots, and the steps in counts, each for a row and an item."""

    roots: Sums
    rows: Indices
    items: Indices
    ratings: Array
    positive: Array


def apply_events(session: Session, events: Events) -> tuple[Change, Mask]:
    """Apply sets, adds and deletes. Also returns which adds were refused for passing the limit on values."""
    effects = np.zeros((len(events.ops), 3), np.int8)
    roots = events.rows << ROW_SHIFT
    order = np.argsort(roots | events.items, kind="stable")
    keys = roots[order]
    cuts = np.unique(keys.searchsorted(keys[::_EVENTS_AT_ONCE]))[1:]
    sums = _join(
        *(_descend(session, 0, roots[part], part, events, effects) for part in np.split(order, cuts))
    )
    return Change(sums, events.rows, events.items, effects[:, 0], effects[:, 1]), effects[:, 2] == 1


def erase_row(session: Session, row: int, time: int) -> Change:
    """Remove all in the row that is no newer than `time`."""
    stored = pages.read_whole_rows(session, row, row + 1)
    pages.delete_range(session, schema.row_pages, row << ROW_SHIFT, (row + 1) << ROW_SHIFT)
    cells = stored.cells
    kept = cells[(cells["kind"] != CHILD) & (cells["time"] > time)]
    kept = kept[np.argsort(kept["item"], kind="stable")]
    sums = _write_leaves(session, 0, Pages(np.array([row << ROW_SHIFT]), np.array([0, len(kept)]), kept))
    before = stored.ratings()
    gone = before.times <= time
    steps = np.full(np.count_nonzero(gone), -1)
    return Change(sums, before.users[gone], before.items[gone], steps, steps * (before.values[gone] > 0))


def _descend(
    session: Session, depth: int, keys: Indices, order: Indices, events: Events, effects: Array
) -> Sums:
    """Apply `events[order]`, which are bound for the pages `keys`, sorted by page, item and arrival."""
    distinct, bounds = runs(keys)
    stored = pages.read_row_pages(session, distinct)
    inner = stored.inner()
    items = events.items[order]

    cell_spans, event_spans = (np.stack([b[:-1], b[1:]], axis=1)[~inner] for b in (stored.bounds, bounds))
    cells = np.empty(len(stored.cells) + 2 * len(order), CELL)
    cell_bounds = np.zeros(len(cell_spans) + 1, np.int64)
    found = np.zeros((len(order), 3), np.int8)
    columns = items, events.ops[order], events.values[order], events.times[order]
    fold(stored.cells, cell_spans, event_spans, *columns, limits.VALUE_MAGNITUDE, cells, cell_bounds, found)
    effects[order] = found
    leaves = _write_leaves(session, depth, Pages(distinct[~inner], cell_bounds, cells[: cell_bounds[-1]]))
    if not inner.any():
        return leaves

    deeper = np.repeat(inner, np.diff(bounds))
    below = child_keys(keys[deeper], digits(items[deeper], depth))
    by_page = np.argsort(below, kind="stable")
    children = _descend(session, depth + 1, below[by_page], order[deeper][by_page], events, effects)
    return _join(leaves, _write_inner(session, distinct[inner], stored.children(inner), children))


def _write_leaves(session: Session, depth: int, leaves: Pages) -> Sums:
    """Store the leaves. One that is too large becomes an inner page, over new leaves."""
    keys, bounds, cells = leaves
    sizes = leaves.sizes
    fits = sizes <= LEAF_CAPACITY

    stored = fits & (sizes > 0)
    packed = cells.tobytes()
    starts, ends = ((edge[stored] * CELL.itemsize).tolist() for edge in (bounds[:-1], bounds[1:]))
    blobs = [packed[start:end] for start, end in zip(starts, ends, strict=True)]
    pages.write_blobs(session, schema.row_pages, keys[stored], blobs)
    sums = Sums(keys[fits], leaves.weights()[fits], leaves.counts()[fits])
    if fits.all():
        return sums

    owner = leaves.owners()
    moved = np.flatnonzero(~fits[owner])
    below = child_keys(keys[owner[moved]], digits(cells["item"][moved], depth))
    by_page = np.argsort(below, kind="stable")
    children = _write_leaves(session, depth + 1, Pages(*runs(below[by_page]), cells.take(moved[by_page])))
    blank = np.zeros((np.count_nonzero(~fits), FANOUT), CELL)
    blank["kind"], blank["item"] = CHILD, np.arange(FANOUT)
    return _join(sums, _write_inner(session, keys[~fits], blank, children))


def _write_inner(session: Session, keys: Indices, cells: Array, children: Sums) -> Sums:
    parents, digit = parent_keys(children.keys)
    places = keys.searchsorted(parents), digit
    cells["value"][places] = children.weights
    cells["time"][places] = children.counts
    pages.write_blobs(session, schema.row_pages, keys, [page.tobytes() for page in cells])
    return Sums(keys, cells["value"].sum(axis=1), cells["time"].sum(axis=1))


def _join(*parts: Sums) -> Sums:
    return Sums(*(np.concatenate(column) for column in zip(*parts, strict=True)))
