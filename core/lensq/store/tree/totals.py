"""Collects a write's changes to what all writers share: the norms, the items' counts and the counters."""

from collections import Counter
from typing import TYPE_CHECKING, SupportsInt

import numpy as np

from lensq.linalg.arrays import Array, Floats, Indices
from lensq.sql.session import Session
from lensq.store.state import State
from lensq.store.tree import counts, norms
from lensq.store.tree.page_format import ROW_SHIFT

if TYPE_CHECKING:
    from lensq.store.tree.rows import TreeChange

_LOOSE_PARTS = 32


class Totals:
    """Gathered while only the users are locked, so that little is left to do under the common lock."""

    def __init__(self) -> None:
        self.steps: Counter[str] = Counter()
        self._norms: list[tuple[Indices, Floats]] = []
        self._counts: list[tuple[Indices, Array, Array]] = []

    def __bool__(self) -> bool:
        return bool(self.steps)

    def count(self, **steps: SupportsInt) -> None:
        self.steps.update({name: int(step) for name, step in steps.items()})

    def add(self, change: "TreeChange") -> None:
        if not len(change.roots.keys):
            return
        order = np.argsort(change.roots.keys)
        rows, after = change.roots.keys[order] >> ROW_SHIFT, change.roots.counts[order]
        before = after - np.bincount(rows.searchsorted(change.rows), change.ratings, len(rows))
        gained = np.count_nonzero(after) - np.count_nonzero(before)
        self.count(users=gained, ratings=change.ratings.sum(dtype=np.int64))
        self._norms.append((rows, change.roots.weights[order]))
        self._counts.append(_by_item(change.items, change.ratings, change.positive))
        if len(self._norms) > _LOOSE_PARTS:
            self.compact()

    def compact(self) -> None:
        if len(self._norms) > 1:
            rows, weights = map(np.concatenate, zip(*reversed(self._norms), strict=True))
            rows, latest = np.unique(rows, return_index=True)
            self._norms = [(rows, weights[latest])]
            self._counts = [_by_item(*map(np.concatenate, zip(*self._counts, strict=True)))]

    def write(self, session: Session, state: State) -> State:
        """Needs the common lock. Returns the new counters."""
        self.compact()
        for rows, weights in self._norms:
            norms.write(session, rows, weights)
        for steps in self._counts:
            state = state.plus(items=counts.change(session, *steps))
        return state.plus(**self.steps)


def _by_item(items: Indices, ratings: Array, positive: Array) -> tuple[Indices, Array, Array]:
    # Counting into every item spares a large batch the sort.
    if items.max(initial=0) < 4 * len(items):
        distinct = np.flatnonzero(np.bincount(items))
        return distinct, np.bincount(items, ratings)[distinct], np.bincount(items, positive)[distinct]
    distinct, which = np.unique(items, return_inverse=True)
    return distinct, np.bincount(which, ratings), np.bincount(which, positive)
