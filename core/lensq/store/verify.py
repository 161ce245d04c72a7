"""Recomputes every sum and count from the leaves, and reports where the stored one differs."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from lensq.errors import StoreError
from lensq.linalg.arrays import Array, Floats, Indices, Mask
from lensq.sql.session import Session
from lensq.store import descriptions, documents, event_log, item_table, placement_table, revenue, schema
from lensq.store.people import personal, tables
from lensq.store.people.lives import FOREVER, Lives, UserChange, row_of
from lensq.store.people.ownership import Ownership
from lensq.store.state import State
from lensq.store.store import Store
from lensq.store.tree import counts, norms, pages
from lensq.store.tree.page_format import CELL, CHILD, FANOUT, NODE_MASK, ROW_SHIFT, Pages, child_keys, digits
from lensq.store.tree.pages import DensePages

_ROWS_AT_ONCE = 16_384
_MOST_PROBLEMS = 20
_COUNTING_SECONDS = 600


def verify(store: Store) -> list[str]:
    """The first few mismatches in the tree, the counters, the other tables and the descriptions."""
    with store.snapshot() as snapshot:
        try:
            return list(islice(_problems(snapshot.session, snapshot.state), _MOST_PROBLEMS))
        except StoreError as error:
            return [str(error)]


def _problems(session: Session, state: State) -> Iterator[str]:
    rated, positive = np.zeros((2, state.item_slots), np.int64)
    users = 0
    for first in range(0, state.user_slots, _ROWS_AT_ONCE):
        end = min(first + _ROWS_AT_ONCE, state.user_slots)
        keys, blobs = pages.read_range(session, schema.row_pages, first << ROW_SHIFT, end << ROW_SHIFT)
        torn = np.array([not blob or len(blob) % CELL.itemsize > 0 for blob in blobs], np.bool_)
        if torn.any():
            yield from _name(keys[torn], "is not a whole number of cells")
            return
        stored = Pages.unpack(keys, blobs)
        ratings = stored.ratings()
        if len(ratings.items) and ratings.items.max() >= state.item_slots:
            yield f"row {ratings.users[ratings.items.argmax()]} rates an item that does not exist"
            return
        yield from _check_tries(stored)
        squares = np.bincount(ratings.users - first, np.square(ratings.values), end - first)
        for row in first + np.flatnonzero(_differ(norms.read_level(session, 0, first, end), squares)):
            yield f"the stored norm of row {row} is not that of its ratings"
        users += len(np.unique(ratings.users))
        rated += np.bincount(ratings.items, minlength=state.item_slots)
        positive += np.bincount(ratings.items[ratings.values > 0], minlength=state.item_slots)

    yield from _check_norm_sums(session, state.user_slots)
    tallies = counts.read(session, state.item_slots)
    for item in np.flatnonzero((tallies["ratings"] != rated) | (tallies["positive"] != positive)):
        yield f"the stored counts of item {item} are not those of its ratings"
    counted = {"users": users, "items": np.count_nonzero(rated), "ratings": rated.sum()}
    session.allow(_COUNTING_SECONDS)
    for name, table in (("user_slots", schema.users), ("item_slots", schema.items)):
        counted[name] = session.fetch(f"SELECT count(*) FROM {table.name}")[0][0]
    for name, count in counted.items():
        if getattr(state, name) != count:
            yield f"the counter of {name} says {getattr(state, name)}, but there are {count}"
    if state.version >= 4:
        yield from _check_people(session)
        yield from personal.problems(session, state.user_slots)
        yield from revenue.problems(session, state.user_slots, state.item_slots)
        yield from item_table.problems(session, state.item_slots)
        yield from _check_placements(session, state)
    if not state.outdated:
        yield from event_log.problems(session, state)
    for info in descriptions.infos(session, state.description):
        try:
            descriptions.read(session, info.version, state.description)
        except StoreError as error:
            yield str(error)


def _check_people(session: Session) -> Iterator[str]:
    played, wrong = Lives(), set()
    for *change, target in sorted(
        session.fetch(f"SELECT time, sequence, slot, member, target FROM {schema.user_changes.name}")
    ):
        if played.play(UserChange._make(change)).target != target:
            wrong.add(change[2])
    periods = set(session.fetch(f"SELECT slot, time, sequence, life FROM {schema.owners.name}"))
    ends = set(session.fetch(f"SELECT life, time, sequence, next FROM {schema.ends.name}"))
    wrong |= {row_of(each[0]) for each in (periods ^ played.periods) | (ends ^ set(played.ends.values()))}
    for row in sorted(wrong):
        yield f"the stored owners of row {row} do not follow from its merges and erasures"

    linked = session.fetch(f"SELECT slot FROM {schema.links.name}")
    users = np.array(sorted({row_of(each[0]) for each in (*periods, *ends, *linked)}), np.int64)
    owners = Ownership(periods, ends).owners_at(users, np.full(len(users), FOREVER))
    for row in sorted(set(users[tables.members(session, users) != owners].tolist()) - wrong):
        yield f"the link of row {row} does not lead to its present member"
    links = f"SELECT l.slot FROM {schema.links.name} l"
    for (guest,) in session.fetch(f"{links} JOIN {schema.row_pages.name} p ON p.key = l.slot << {ROW_SHIFT}"):
        yield f"row {guest} is merged into another, but still has ratings"


def _check_placements(session: Session, state: State) -> Iterator[str]:
    saved = {each.name: each.source for each in placement_table.read(session, state)}
    texts = {name: text.source for name, text in documents.newest(session, state).items()}
    for name in sorted((saved.keys() | texts.keys()) - {documents.SHOP}):
        if saved.get(name) != texts.get(name):
            yield f"placement {name!r} is not its newest revision"


def _check_tries(stored: Pages) -> Iterator[str]:
    keys, _, cells = stored
    owner, is_child = stored.owners(), cells["kind"] == CHILD
    weights, sizes = stored.weights(), stored.counts()

    inner = stored.inner()
    claims = stored.children(inner).ravel()
    below = child_keys(keys[inner, None], np.arange(FANOUT)).ravel()
    at = np.minimum(keys.searchsorted(below), len(keys) - 1)
    exists = keys[at] == below
    wrong = _differ(claims["value"], weights[at] * exists) | (claims["time"] != sizes[at] * exists)
    yield from _name(below[wrong], "does not match the sums in its parent")
    yield from _name(keys[(keys & NODE_MASK > 0) & ~np.isin(keys, below)], "has no parent")

    owner, items = owner[~is_child], cells["item"][~is_child].astype(np.int64)
    unsorted = (np.diff(owner) == 0) & (np.diff(items) < 0)
    yield from _name(np.unique(keys[owner[1:][unsorted]]), "is out of order")
    yield from _name(np.unique(keys[owner[_misplaced(keys[owner], items)]]), "holds another page's item")


def _misplaced(keys: Indices, items: Indices) -> Mask:
    path, depth = keys & ~NODE_MASK, 0
    while (above := path < keys).any():
        path = np.where(above, child_keys(path, digits(items, depth)), path)
        depth += 1
    return np.asarray(path != keys)


def _check_norm_sums(session: Session, rows: int) -> Iterator[str]:
    width = DensePages.WIDTH
    for level in range(1, norms.LEVELS):
        rows = -(-rows // width)
        sums = norms.read_level(session, level - 1, 0, rows * width).reshape(rows, width).sum(axis=1)
        for node in np.flatnonzero(_differ(norms.read_level(session, level, 0, rows), sums)):
            yield f"node {node} at level {level} of the norm tree is not the sum of its children"


def _differ(stored: Floats, computed: Array) -> Mask:
    # The two sums take their terms in different orders.
    return ~np.isclose(stored, computed, rtol=1e-9, atol=1e-300)


def _name(keys: Indices, problem: str) -> Iterator[str]:
    for key in keys.tolist():
        yield f"page {key & NODE_MASK} of row {key >> ROW_SHIFT} {problem}"
