"""The store's catalogue, kept in memory: the one place where item ids meet item indices."""

import threading
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from lensq.answers import ScoredItem
from lensq.arrays import Floats, Indices, Mask
from lensq.engine.search import smallest
from lensq.store import CatalogueItem, Store

_CACHED_SCOPES = 16
# Below this share of the catalogue, scoring every member beats searching for them.
_RARE = 1 / 32


class Scope(NamedTuple):
    """The items that tags and hiding leave. `members` lists them, if they are few."""

    blocked: Mask
    members: Indices | None = None


class Catalogue:
    """Requests read it without a lock: the lists only grow, and `visible` is replaced, never changed."""

    def __init__(self, store: Store) -> None:
        self.ids: list[str] = []
        self.titles: list[str] = []
        self.visible = Scope(np.zeros(0, np.bool_))
        self.revision = 0
        self._store = store
        self._indices: dict[str, int] = {}
        self._tags: dict[int, tuple[str, ...]] = {}
        self._tagged: dict[str, set[int]] = {}
        self._tagged_arrays: dict[str, Indices] = {}
        self._scopes: dict[tuple[frozenset[str], frozenset[str]], Scope] = {}
        self._lock = threading.Lock()

    def follow(self, revision: int) -> None:
        """Catch up with at least this revision of the store's catalogue."""
        if revision <= self.revision:
            return
        with self._lock:
            if revision > self.revision:
                changes = self._store.catalogue_since(self.revision)
                self._apply(changes)
                self.revision = max(revision, max((change.revision for change in changes), default=0))

    def _apply(self, changes: Sequence[CatalogueItem]) -> None:
        growth = max((change.index + 1 for change in changes), default=0) - len(self.ids)
        self.ids += [""] * growth
        self.titles += [""] * growth
        hidden = np.pad(self.visible.blocked, (0, max(growth, 0)))
        for change in changes:
            self.ids[change.index] = change.item
            self.titles[change.index] = change.title
            hidden[change.index] = change.hidden
            if change.tags or change.index in self._tags:
                self._retag(change.index, tuple(change.tags))
        self.visible = Scope(hidden)
        self._scopes = {}
        # Last, so that any index that a request can find is within the arrays.
        self._indices.update((change.item, change.index) for change in changes)

    def _retag(self, item: int, tags: tuple[str, ...]) -> None:
        for tag in self._tags.pop(item, ()):
            self._tagged_arrays.pop(tag, None)
            self._tagged[tag].discard(item)
            if not self._tagged[tag]:
                del self._tagged[tag]
        for tag in tags:
            self._tagged_arrays.pop(tag, None)
            self._tagged.setdefault(tag, set()).add(item)
        if tags:
            self._tags[item] = tags

    def indices(self, ids: Iterable[str]) -> Indices:
        """The index of each id, or -1 for one that the store has never met."""
        find = self._indices.get
        return np.array([find(item, -1) for item in ids], np.int64)

    def largest(self, by_item: Floats, count: int) -> Indices:
        """The visible items whose entries have the greatest magnitude, in order."""
        shown = self.shown(len(by_item))
        return shown[smallest(-np.abs(by_item[shown]), count)]

    def shown(self, size: int) -> Indices:
        """Those of the first `size` items that are not hidden."""
        return np.flatnonzero(~self.visible.blocked[:size])

    def scored(self, items: Indices, scores: Floats, drawn: bool = False) -> list[ScoredItem]:
        ids, titles = self.ids, self.titles
        pairs = zip(items.tolist(), scores.tolist(), strict=True)
        return [ScoredItem(ids[item], score, titles[item], drawn) for item, score in pairs]

    def scope(self, tags: Sequence[str], exclude_tags: Sequence[str]) -> Scope:
        """Visible items with one of `tags`, if any are given, and none of `exclude_tags`."""
        if not tags and not exclude_tags:
            return self.visible
        with self._lock:
            # Unknown tags all mean the same, and must not fill the cache with a caller's text.
            wanted = frozenset(tag if tag in self._tagged else "" for tag in tags)
            unwanted = frozenset(tag for tag in exclude_tags if tag in self._tagged)
            scope = self._scopes.pop((wanted, unwanted), None) or self._build_scope(wanted, unwanted)
            self._scopes[wanted, unwanted] = scope
            if len(self._scopes) > _CACHED_SCOPES:
                del self._scopes[next(iter(self._scopes))]
            return scope

    def _build_scope(self, wanted: frozenset[str], unwanted: frozenset[str]) -> Scope:
        blocked = np.full(len(self.ids), bool(wanted))
        for tag in wanted & self._tagged.keys():
            blocked[self._members(tag)] = False
        for tag in unwanted:
            blocked[self._members(tag)] = True
        blocked |= self.visible.blocked
        rare = len(blocked) - np.count_nonzero(blocked) <= _RARE * len(blocked)
        return Scope(blocked, np.flatnonzero(~blocked) if rare else None)

    def _members(self, tag: str) -> Indices:
        if tag not in self._tagged_arrays:
            self._tagged_arrays[tag] = np.fromiter(self._tagged[tag], np.int64)
        return self._tagged_arrays[tag]
