"""The store's catalogue, kept in memory: the one place where item ids meet item indices."""

import heapq
import math
import threading
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence

import msgspec
import numpy as np

from lensq.answers import ScoredItem
from lensq.engine.groups import Groups
from lensq.engine.numbering import Numbering
from lensq.engine.numbers import NumberTable
from lensq.engine.selections import Selections
from lensq.events.event import NO_EXPIRY
from lensq.events.times import now_micros
from lensq.fitting import Description
from lensq.linalg.arrays import Floats, Indices, Mask, with_room
from lensq.ranking.content import NO_CONTENT, Content
from lensq.ranking.content.vectors import VectorTable
from lensq.requests.options import Range
from lensq.requests.rules import Facts
from lensq.search.eligibility import Eligible, Ranges
from lensq.search.kernels import smallest
from lensq.search.scoring import NO_ITEMS
from lensq.store import CatalogueItem, RewoundError, State, Store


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
        self.groups = Groups()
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
        self._lock = threading.RLock()
        self.selections = Selections(self, self._lock)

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
        self.visible = Eligible(self._hidden[:size], products=self.groups.products)
        self.selections.note(changed)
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
        names = [name for change in changes for name in self.groups.move(change.index, change.group)]
        changed = [change.index for change in changes]
        changed += {self._indices[name] for name in names if name in self._indices}.difference(changed)
        self.groups.grow(size)
        for item in changed:
            self.groups.place(item, self.ids[item], not self._unlisted[item])
        return changed

    def _expire(self) -> None:
        expired, now = [], now_micros()
        while self._due[0][0] <= now:
            time, item = heapq.heappop(self._due)
            if self._expiries.get(item) == time:
                expired.append(item)
        self._hidden[expired] = True
        self.selections.note(expired)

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
        own, members = self._indices.get(name), self.groups.members(name)
        # A member that is still being added is not within the arrays yet.
        known = [item for item in members if item != own and item < len(self.visible.blocked)]
        return np.array(known if own is None else [own, *known], np.int64)

    def __contains__(self, name: object) -> bool:
        """Whether an item or a group has this name."""
        return isinstance(name, str) and (name in self._indices or name in self.groups)

    def item(self, name: str) -> int | None:
        """The item with this id, unless that is only a group's name."""
        own = self._indices.get(name)
        return None if own is None or (name in self.groups and self._unlisted[own]) else own

    def described(self, name: str) -> Indices:
        """The item with this id. If the name is only a group's, its members."""
        if (own := self.item(name)) is not None:
            return np.array([own])
        return self.named(name)[name in self._indices :]

    def facts(self, item: int) -> Facts:
        def number(name: str) -> float:
            return math.nan if (value := self._numbers.get(item, name)) is None else value

        return Facts((self.ids[item], self.groups.name_of(item)), self.tags_of(item), number)

    def facts_of(self, name: str) -> list[Facts]:
        """Those of the items that a name describes. Of an unknown one, only the name is known."""
        return list(map(self.facts, self.described(name).tolist())) or [Facts([name])]

    def why_hidden(self, item: int) -> str | None:
        """One of "deleted", "hidden", "unavailable", "expired" and "only a group's name", or None."""
        if item in self._reasons:
            return self._reasons[item]
        if item in self._expiries and self._expiries[item] <= now_micros():
            return "expired"
        return "only a group's name" if self.ids[item] in self.groups and self._unlisted[item] else None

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

    def has_tag(self, tag: str) -> bool:
        return tag in self._tagged

    def ranges(self, wanted: Mapping[str, Range]) -> Ranges:
        with self._lock:
            return self._numbers.ranges(wanted)

    def column(self, name: str) -> Floats:
        """Every item's number of this name, or NaN. It may be longer than the catalogue."""
        numbers, bounds = self.ranges({name: (None, None)})
        column: Floats = numbers[int(bounds[0, 0])]
        return column

    def expired_by(self, time: int) -> Indices:
        with self._lock:
            return np.array([item for item, expiry in self._expiries.items() if expiry <= time], np.int64)
