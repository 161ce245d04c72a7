"""Writes to the rows' tries. Each step handles one depth of every row at once."""

from functools import cache
from typing import NamedTuple

import numpy as np

from lensq import limits
from lensq.events.event import Op
from lensq.linalg.arrays import Array, Floats, Indices, Mask
from lensq.sql.session import Session
from lensq.store import schema
from lensq.store.tree import pages
from lensq.store.tree.fold import fold
from lensq.store.tree.page_format import (
    CELL,
    CHILD,
    FANOUT,
    LEAF_CAPACITY,
    ROW_SHIFT,
    UNSEEN,
    Events,
    Pages,
    child_keys,
    digits,
    parent_keys,
    runs,
)

# Each event can bring a whole leaf into memory, so a large batch is applied some whole rows at a time.
_EVENTS_AT_ONCE = 16_384
# For SET, ADDED and FLOOR.
_OP_OF_KIND = np.array([Op.SET, Op.ADD, Op.DELETE], np.uint8)


class Sums(NamedTuple):
    """The sum of squares and the number of ratings under each of some pages."""

    keys: Indices
    weights: Floats
    counts: Indices


class TreeChange(NamedTuple):
    """What a write did: the new sums at the roots, and the steps in counts, each for a row and an item."""

    roots: Sums
    rows: Indices
    items: Indices
    ratings: Array
    positive: Array


def apply_events(session: Session, events: Events) -> tuple[TreeChange, Array]:
    """Apply sets, adds and deletes. Also returns what became of each: 0, LATE, BEHIND or REFUSED."""
    effects = np.zeros((len(events.ops), 3), np.int8)
    roots = events.rows << ROW_SHIFT
    order = np.argsort(roots | events.items, kind="stable")
    keys = roots[order]
    cuts = np.unique(keys.searchsorted(keys[::_EVENTS_AT_ONCE]))[1:]
    sums = _join(
        *(_descend(session, 0, roots[part], part, events, effects) for part in np.split(order, cuts))
    )
    return TreeChange(sums, events.rows, events.items, effects[:, 0], effects[:, 1]), effects[:, 2]


def read_rows(session: Session, rows: Indices, sequence: int) -> Events:
    """The events that would build these distinct, sorted rows again."""
    return _as_events(_read_tries(session, rows), sequence)


def take_rows(session: Session, rows: Indices, sequence: int) -> tuple[TreeChange, Events]:
    """Empty these distinct, sorted rows. Also returns the events that would build them again."""
    levels = _read_tries(session, rows)
    for level in levels:
        session.delete_by(schema.row_pages, "key", level.keys[level.sizes > 0].tolist())
    gone = _as_events(levels, sequence)
    steps = -(gone.ops != Op.DELETE).astype(np.int8)
    sums = Sums(rows << ROW_SHIFT, np.zeros(len(rows)), np.zeros(len(rows), np.int64))
    return TreeChange(sums, gone.rows, gone.items, steps, steps * (gone.values > 0)), gone


def _read_tries(session: Session, rows: Indices) -> list[Pages]:
    keys = rows << ROW_SHIFT
    levels = [Pages.unpack(keys[:0], [])]
    while len(keys):
        levels.append(level := pages.read_row_pages(session, keys))
        keys = child_keys(keys[level.inner(), None], np.arange(FANOUT)).ravel()
    return levels


def _as_events(levels: list[Pages], sequence: int) -> Events:
    cells = np.concatenate([level.cells for level in levels])
    owners = np.concatenate([np.repeat(level.keys >> ROW_SHIFT, level.sizes) for level in levels])
    order = np.argsort((owners << ROW_SHIFT) | cells["item"], kind="stable")
    order = order[cells["kind"][order] != CHILD]
    cells, owners = cells[order], owners[order]
    items, kinds = cells["item"].astype(np.int64), cells["kind"]
    ops, marks = _OP_OF_KIND[kinds % UNSEEN], kinds - kinds % UNSEEN
    return Events(owners, items, ops, cells["value"], cells["time"], marks, np.full(len(ops), sequence))


@cache
def warm_kernel() -> None:
    """Compiling takes seconds, which are better spent before a lock is taken."""
    none = np.empty(0, np.int64)
    events = Events(none, none, np.empty(0, np.uint8), np.empty(0), none, np.empty(0, np.uint8), none)
    _fold(Pages.unpack(none, []), np.empty(0, np.bool_), np.zeros(1, np.int64), events)


def _fold(stored: Pages, leaf: Mask, bounds: Indices, events: Events) -> tuple[Pages, Array]:
    """The leaves once their events are applied, and the effects of each event."""
    cell_spans, event_spans = (np.stack([b[:-1], b[1:]], axis=1)[leaf] for b in (stored.bounds, bounds))
    cells = np.empty(len(stored.cells) + 2 * len(events.ops), CELL)
    cell_bounds = np.zeros(len(cell_spans) + 1, np.int64)
    effects = np.zeros((len(events.ops), 3), np.int8)
    fold(
        stored.cells,
        cell_spans,
        event_spans,
        *events[1:6],
        limits.VALUE_MAGNITUDE,
        cells,
        cell_bounds,
        effects,
    )
    return Pages(stored.keys[leaf], cell_bounds, cells[: cell_bounds[-1]]), effects


def _descend(
    session: Session, depth: int, keys: Indices, order: Indices, events: Events, effects: Array
) -> Sums:
    """Apply `events[order]`, which are bound for the pages `keys`, sorted by page, item and arrival."""
    distinct, bounds = runs(keys)
    stored = pages.read_row_pages(session, distinct)
    inner = stored.inner()
    folded, effects[order] = _fold(stored, ~inner, bounds, events.take(order))
    leaves = _write_leaves(session, depth, folded)
    if not inner.any():
        return leaves

    deeper = np.repeat(inner, np.diff(bounds))
    below = child_keys(keys[deeper], digits(events.items[order[deeper]], depth))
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
