"""The store's catalogue, kept in memory: the one place where item ids meet item indices."""

import heapq
import threading
from collections.abc import Iterable, Sequence

import numpy as np

from lensq.answers import ScoredItem
from lensq.engine.numbers import NumberTable
from lensq.engine.tag_filters import TagFilter, TagRule
from lensq.events.event import NO_EXPIRY
from lensq.events.times import now_micros
from lensq.linalg.arrays import Floats, Indices, Mask, with_room
from lensq.ranking.content import NO_CONTENT, Content
from lensq.ranking.content.vectors import VectorTable
from lensq.requests.options import Filters
from lensq.search.eligibility import Eligible
from lensq.search.kernels import smallest
from lensq.search.scoring import NO_ITEMS
from lensq.store import CatalogueItem, RewoundError, State, Store

_CACHED_FILTERS = 16
# With more changed items than this, the cached filters are quicker made anew than updated.
_FEW_CHANGES = 1024


class Catalogue:
    """The items of one era of the store. After a rewind the same indices may stand for other items.

    A change of one item costs the same however many there are. Requests read the lists and arrays without
    a lock: they only grow, and an entry is changed in one step.
    """

    def __init__(self, store: Store, era: int) -> None:
        self.era = era
        self.ids: list[str] = []
        self.titles: list[str] = []
        self.visible = Eligible(np.zeros(0, np.bool_))
        self.content = NO_CONTENT
        self.revision = 0
        self._store = store
        self._indices: dict[str, int] = {}
        self._hidden: Mask = np.zeros(0, np.bool_)
        self._products: Indices = NO_ITEMS
        self._groups: dict[str, int] = {}
        self._numbers = NumberTable()
        # Each item's expiry, and the same in a heap, which also holds those that have since been changed.
        self._expiries: dict[int, int] = {}
        self._due = [(NO_EXPIRY, -1)]
        self._tags: dict[int, tuple[str, ...]] = {}
        self._tagged: dict[str, set[int]] = {}
        self._tagged_arrays: dict[str, Indices] = {}
        self._filters: dict[TagRule, TagFilter] = {}
        self._lock = threading.RLock()

    def follow(self, state: State) -> None:
        """Catch up with the clock, and with at least this state of the store."""
        if state.era != self.era:
            raise RewoundError("the database went back in time during the request: try it again")
        revision = state.catalogue
        if revision > self.revision:
            with self._lock:
                if revision > self.revision:
                    with self._store.snapshot(era=self.era) as snapshot:
                        changes = snapshot.items_since(self.revision)
                        vectors = self.content.vectors.updated(snapshot.vectors_since(self.revision))
                    self._apply(changes, vectors)
                    self.revision = max(revision, snapshot.state.catalogue)
        if self._expiries and self._due[0][0] <= now_micros():
            with self._lock:
                self._expire()

    def _apply(self, changes: Sequence[CatalogueItem], vectors: VectorTable) -> None:
        known, now, described = len(self.ids), now_micros(), {}
        size = max(known, max((change.index + 1 for change in changes), default=0))
        self.ids += [""] * (size - known)
        self.titles += [""] * (size - known)
        self._hidden = with_room(self._hidden, size, False)
        self._numbers.grow(size)
        for change in changes:
            item = change.index
            if (change.tags, change.title) != (self.tags_of(item), self.titles[item]):
                described[item] = change.tags, change.title
            self.ids[item], self.titles[item] = change.item, change.title
            self._hidden[item] = change.hidden or change.expires <= now
            if change.expires != self._expiries.get(item, NO_EXPIRY):
                self._expiries[item] = change.expires
                heapq.heappush(self._due, (change.expires, item))
            if change.numbers or item < known:
                self._numbers.set(item, change.numbers or {}, item < known)
            if change.tags != self.tags_of(item):
                self._retag(item, change.tags)
        self._regroup(changes, size)
        if described or vectors or self.content.vectors:
            self.content = Content(self.content.tags.updated(described), vectors, self.content.revision + 1)
        self.visible = Eligible(self._hidden[:size], products=self._products)
        self._update_filters([change.index for change in changes])
        # Last, so that any index that a request can find is within the arrays.
        self._indices.update((change.item, change.index) for change in changes)

    def _regroup(self, changes: Sequence[CatalogueItem], size: int) -> None:
        if self._groups or any(change.group for change in changes):
            if size > len(self._products):
                self._products = np.append(self._products, np.arange(len(self._products), size + size // 8))
            for change in changes:
                group = change.group and self._groups.setdefault(change.group, -2 - len(self._groups))
                self._products[change.index] = group or change.index

    def _expire(self) -> None:
        expired, now = [], now_micros()
        while self._due[0][0] <= now:
            time, item = heapq.heappop(self._due)
            if self._expiries[item] == time:
                expired.append(item)
        self._hidden[expired] = True
        self._update_filters(expired)

    def _update_filters(self, items: list[int]) -> None:
        if len(items) > _FEW_CHANGES:
            self._filters = {}
        for each in self._filters.values():
            each.update(len(self.ids), ((item, self._hidden[item], self.tags_of(item)) for item in items))

    def _retag(self, item: int, tags: tuple[str, ...]) -> None:
        old, new = set(self.tags_of(item)), set(tags)
        for tag in old - new:
            self._tagged_arrays.pop(tag, None)
            self._tagged[tag].discard(item)
            if not self._tagged[tag]:
                del self._tagged[tag]
        for tag in new - old:
            self._tagged_arrays.pop(tag, None)
            self._tagged.setdefault(tag, set()).add(item)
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
        eligible = self._filter(filters) if tagged else self.visible
        if filters["exclude"]:
            excluded = self.indices(filters["exclude"])
            eligible = eligible.without(excluded[excluded >= 0])
        if filters["allow"] is not None:
            allowed = self.indices(filters["allow"])
            # Another request may have grown the catalogue meanwhile.
            allowed = allowed[(allowed >= 0) & (allowed < len(eligible.blocked))]
            eligible = eligible._replace(candidates=np.unique(allowed))
        if filters["ranges"]:
            with self._lock:
                ranges = self._numbers.ranges(filters["ranges"])
            eligible = eligible.within(ranges)
        return eligible

    def _filter(self, filters: Filters) -> Eligible:
        with self._lock:
            # Unknown tags all mean the same, and must not fill the cache with a caller's text.
            one_of, all_of, none_of = (
                frozenset(tag if tag in self._tagged else "" for tag in tags)
                for tags in (filters["tags"], filters["all_tags"], filters["exclude_tags"])
            )
            boosts = tuple(sorted(pair for pair in filters["boost"].items() if pair[0] in self._tagged))
            rule = TagRule(one_of, all_of, none_of, boosts)
            found = self._filters.pop(rule, None) or TagFilter(rule, self.visible.blocked, self.members)
            self._filters[rule] = found
            if len(self._filters) > _CACHED_FILTERS:
                del self._filters[next(iter(self._filters))]
            return found.eligible._replace(products=self._products) if self._groups else found.eligible
