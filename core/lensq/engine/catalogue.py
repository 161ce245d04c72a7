"""The store's catalogue, kept in memory: the one place where item ids meet item indices."""

import threading
from collections.abc import Iterable, Sequence
from typing import TypeAlias

import numpy as np

from lensq.answers import ScoredItem
from lensq.linalg.arrays import Floats, Indices, Mask
from lensq.options import Filters
from lensq.ranking.tags import NO_TAGS
from lensq.search.eligibility import Boost, Eligible
from lensq.search.kernels import smallest
from lensq.search.scoring import NO_ITEMS
from lensq.store import CatalogueItem, RewoundError, State, Store

_CACHED_SCOPES = 16
# Below this share of the catalogue, scoring every member beats searching for them.
_RARE = 1 / 32
# Keeps the square of a score finite, however many boosts multiply it.
_MOST_GAIN = 1e30

_Tags: TypeAlias = frozenset[str]
_Boosts: TypeAlias = tuple[tuple[str, float], ...]


class Catalogue:
    """The items of one era of the store. After a rewind the same indices may stand for other items.

    Requests read it without a lock: the lists only grow, and `visible` is replaced, never changed.
    """

    def __init__(self, store: Store, era: int) -> None:
        self.era = era
        self.ids: list[str] = []
        self.titles: list[str] = []
        self.visible = Eligible(np.zeros(0, np.bool_))
        self.tag_table = NO_TAGS
        self.revision = 0
        self._store = store
        self._indices: dict[str, int] = {}
        self._tags: dict[int, tuple[str, ...]] = {}
        self._tagged: dict[str, set[int]] = {}
        self._tagged_arrays: dict[str, Indices] = {}
        self._scopes: dict[tuple[_Tags, _Tags, _Tags, _Boosts], Eligible] = {}
        self._lock = threading.RLock()

    def follow(self, state: State) -> None:
        """Catch up with at least this state of the store, so that the indices read with it can be named."""
        if state.era != self.era:
            raise RewoundError("the database went back in time during the request: try it again")
        revision = state.catalogue
        if revision <= self.revision:
            return
        with self._lock:
            if revision > self.revision:
                changes = self._store.catalogue_since(self.revision, self.era)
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
        self.visible = Eligible(hidden)
        self._scopes = {}
        self.tag_table = self.tag_table.updated({each.index: (each.tags, each.title) for each in changes})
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

    def scored(self, pairs: Iterable[tuple[int, float]], drawn: bool = False) -> list[ScoredItem]:
        ids, titles = self.ids, self.titles
        return [ScoredItem(ids[item], score, titles[item], drawn) for item, score in pairs]

    def tags_of(self, item: int) -> tuple[str, ...]:
        return self._tags.get(item, ())

    def members(self, tag: str) -> Indices:
        with self._lock:
            if tag not in self._tagged:
                return NO_ITEMS
            if tag not in self._tagged_arrays:
                self._tagged_arrays[tag] = np.fromiter(self._tagged[tag], np.int64)
            return self._tagged_arrays[tag]

    def eligible(self, filters: Filters) -> Eligible:
        """Apply a request's checked filters. An id or a tag that the store has never met matches nothing."""
        tagged = filters["tags"] or filters["all_tags"] or filters["exclude_tags"] or filters["boost"]
        eligible = self._scope(filters) if tagged else self.visible
        if filters["exclude"]:
            excluded = self.indices(filters["exclude"])
            eligible = eligible.without(excluded[excluded >= 0])
        if filters["allow"] is not None:
            allowed = self.indices(filters["allow"])
            # Another request may have grown the catalogue meanwhile.
            allowed = allowed[(allowed >= 0) & (allowed < len(eligible.blocked))]
            eligible = eligible._replace(candidates=np.unique(allowed))
        return eligible

    def _scope(self, filters: Filters) -> Eligible:
        with self._lock:
            # Unknown tags all mean the same, and must not fill the cache with a caller's text.
            one_of, all_of, none_of = (
                frozenset(tag if tag in self._tagged else "" for tag in tags)
                for tags in (filters["tags"], filters["all_tags"], filters["exclude_tags"])
            )
            boosts = tuple(sorted(pair for pair in filters["boost"].items() if pair[0] in self._tagged))
            key = one_of, all_of, none_of, boosts
            scope = self._scopes.pop(key) if key in self._scopes else self._build_scope(*key)
            self._scopes[key] = scope
            if len(self._scopes) > _CACHED_SCOPES:
                del self._scopes[next(iter(self._scopes))]
            return scope

    def _build_scope(self, one_of: _Tags, all_of: _Tags, none_of: _Tags, boosts: _Boosts) -> Eligible:
        def having(tags: Iterable[str]) -> Mask:
            found = np.zeros(len(self.ids), np.bool_)
            for tag in tags:
                found[self.members(tag)] = True
            return found

        blocked = self.visible.blocked | having(none_of)
        for tags in filter(None, [one_of, *([tag] for tag in all_of)]):
            blocked |= ~having(tags)
        gains = np.ones(len(blocked) if boosts else 0)
        for tag, factor in boosts:
            gains[self.members(tag)] = np.minimum(gains[self.members(tag)] * factor, _MOST_GAIN)
        rare = len(blocked) - np.count_nonzero(blocked) <= _RARE * len(blocked)
        boost = Boost(gains, float(gains.max(initial=1)))
        return Eligible(blocked, NO_ITEMS, np.flatnonzero(~blocked) if rare else None, boost)
