"""The store's catalogue, kept in memory: the one place where item ids meet item indices."""

import heapq
import threading
from collections import Counter
from collections.abc import Iterable, Sequence

import msgspec
import numpy as np

from lensq.answers import ScoredItem
from lensq.engine.groups import Groups
from lensq.engine.numbering import Numbering
from lensq.engine.numbers import NumberTable
from lensq.engine.tag_filters import TagFilter, TagRule
from lensq.events.event import NO_EXPIRY
from lensq.events.times import now_micros
from lensq.fitting import Description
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

    def __init__(self, store: Store, era: int, description: Description | None = None) -> None:
        self.era = era
        self.numbering = Numbering(store, era, description)
        self.ids: list[str] = []
        self.titles: list[str] = []
        self.visible = Eligible(np.zeros(0, np.bool_))
        self.content = NO_CONTENT
        self.revision = 0
        self._store = store
        self._indices: dict[str, int] = {}
        self._hidden: Mask = np.zeros(0, np.bool_)
        # Why each item that an event took out of the answers is out, and the items that no event describes.
        self._reasons: dict[int, str] = {}
        self._unlisted: Mask = np.zeros(0, np.bool_)
        self._groups = Groups()
        # As JSON, which takes half the memory of a dict.
        self._texts: dict[int, bytes] = {}
        self._text_uses: Counter[str] = Counter()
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
                        changes = self.numbering.changes(snapshot, self.revision)
                        vectors = self.content.vectors.updated(changes.vectors)
                    self._apply(changes.items, vectors)
                    self.numbering.admit(changes)
                    self.revision = max(revision, snapshot.state.catalogue)
        if self._expiries and self._due[0][0] <= now_micros():
            with self._lock:
                self._expire()

    def _apply(self, changes: Sequence[CatalogueItem], vectors: VectorTable) -> None:
        known, described = len(self.ids), {}
        size = max(known, max((change.index + 1 for change in changes), default=0))
        self.ids += [""] * (size - known)
        self.titles += [""] * (size - known)
        self._hidden = with_room(self._hidden, size, False)
        self._unlisted = with_room(self._unlisted, size, False)
        self._numbers.grow(size)
        for change in changes:
            item = change.index
            if (change.tags, change.title) != (self.tags_of(item), self.titles[item]):
                described[item] = change.tags, change.title
            self.ids[item], self.titles[item] = change.item, change.title
            self._unlisted[item] = not change.listed
            if change.deleted or change.hidden or not change.available:
                self._reasons[item] = (
                    "deleted" if change.deleted else "hidden" if change.hidden else "unavailable"
                )
            else:
                self._reasons.pop(item, None)
            if change.texts or item in self._texts:
                self._retext(item, change.texts or {})
            if change.expires != self._expiries.get(item, NO_EXPIRY):
                self._expiries[item] = change.expires
                heapq.heappush(self._due, (change.expires, item))
            if change.numbers or item < known:
                self._numbers.set(item, change.numbers or {}, item < known)
            if change.tags != self.tags_of(item):
                self._retag(item, change.tags)
        changed = self._regroup(changes, size)
        self._hidden[changed] = [self.why_hidden(item) is not None for item in changed]
        if described or vectors or self.content.vectors:
            self.content = Content(self.content.tags.updated(described), vectors, self.content.revision + 1)
        self.visible = Eligible(self._hidden[:size], products=self._groups.products)
        self._update_filters(changed)
        # Last, so that any index that a request can find is within the arrays.
        self._indices.update((change.item, change.index) for change in changes)

    def _retext(self, item: int, texts: dict[str, str]) -> None:
        for name in self._texts_of(item) if item in self._texts else ():
            self._text_uses[name] -= 1
        for name in texts:
            self._text_uses[name] += 1
        self._texts[item] = msgspec.json.encode(texts)

    def _regroup(self, changes: Sequence[CatalogueItem], size: int) -> list[int]:
        """Returns the changed items, and those whose ids have become or ceased to be a group's name."""
        names = [name for change in changes for name in self._groups.move(change.index, change.group)]
        changed = [change.index for change in changes]
        changed += {self._indices[name] for name in names if name in self._indices}.difference(changed)
        self._groups.grow(size)
        for item in changed:
            self._groups.place(item, self.ids[item])
        return changed

    def _expire(self) -> None:
        expired, now = [], now_micros()
        while self._due[0][0] <= now:
            time, item = heapq.heappop(self._due)
            if self._expiries.get(item) == time:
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

    def named(self, name: str) -> Indices:
        """The item with this id, if there is one, and the members of the group of this name."""
        own, members = self._indices.get(name), self._groups.members(name)
        # A member that is still being added is not within the arrays yet.
        known = [item for item in members if item != own and item < len(self.visible.blocked)]
        return np.array(known if own is None else [own, *known], np.int64)

    def why_hidden(self, item: int) -> str | None:
        """One of "deleted", "hidden", "unavailable", "expired" and "only a group's name", or None."""
        if item in self._reasons:
            return self._reasons[item]
        if item in self._expiries and self._expiries[item] <= now_micros():
            return "expired"
        return "only a group's name" if self.ids[item] in self._groups and self._unlisted[item] else None

    def numbers_of(self, item: int) -> dict[str, float]:
        with self._lock:
            return self._numbers.of(item)

    def fields_of(self, item: int, names: Iterable[str]) -> dict[str, float | str | list[str]]:
        """Those of the named numbers and texts that it has. A number comes first, and "tags" is its tags."""
        texts, fields = self._texts_of(item), {}
        for name in names:
            value = list(self.tags_of(item)) if name == "tags" else self._numbers.get(item, name)
            if value is not None or name in texts:
                fields[name] = texts[name] if value is None else value
        return fields

    def _texts_of(self, item: int) -> dict[str, str]:
        texts: dict[str, str] = msgspec.json.decode(self._texts.get(item, b"{}"))
        return texts

    def uses(self) -> tuple[dict[str, int], dict[str, int], dict[str, int]]:
        """How many items have each tag, each number and each text."""
        with self._lock:
            tagged, numbers, texts = self._tagged.copy(), self._numbers.counts(), dict(self._text_uses)
        return {tag: len(items) for tag, items in tagged.items()}, numbers, texts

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
            return found.eligible._replace(products=self._groups.products)
