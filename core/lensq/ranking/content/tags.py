"""Items' tags and title words as numbers, and the links through them by which tf-idf cosines are summed."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np

from lensq.linalg.arrays import Array, Floats, Indices
from lensq.ranking.content.editable import EditableLinks
from lensq.ranking.links import Links

_WORD = re.compile(r"\w\w+")
# A tag leads to at most this many ÷ the number of items, or else the fewest. So a small catalogue is
# matched in full, and in a large one a tag that half of the items share costs an answer little.
_REACH, _FEWEST_ITEMS = 4_000_000, 32
# A tag says nothing below the first idf (82% of the items have it), and enough from the second (37%).
_SAYS_NOTHING, _SAYS_ENOUGH = 0.2, 1.0
# Up to this many items, or once one in so many has changed, a change links the whole catalogue anew.
_SMALL, _STALE = 1024, 16

# Each item's tags and title.
Described: TypeAlias = Mapping[int, tuple[Sequence[str], str]]


@dataclass(frozen=True, eq=False)
class TagTable:
    """Item j has `numbers[starts[j]:starts[j + 1]]`: n for a tag, and ~n for a word of its title.

    Attributes:
        vocabulary: It only grows, so a table shares it with those that it was made from.
        changes: Items with their new numbers, which override the arrays. It only grows.
    """

    starts: Indices = field(default_factory=lambda: np.zeros(1, np.int64))
    numbers: Array = field(default_factory=lambda: np.zeros(0, np.int32))
    vocabulary: dict[str, int] = field(default_factory=dict)
    changes: list[tuple[int, list[int]]] = field(default_factory=list)

    def __bool__(self) -> bool:
        return len(self.numbers) > 0

    def updated(self, described: Described) -> "TagTable":
        """A few changes of a large table are appended to its own `changes`. Otherwise it is a new table."""
        size, known = len(self.starts) - 1, self.vocabulary if self else {}
        changes = [(item, _numbers(known, tags, title)) for item, (tags, title) in described.items()]
        if size > _SMALL and len(self.changes) + len(changes) <= size // _STALE:
            self.changes.extend(changes)
            return self
        return self.merged(self.changes + changes, known)

    def merged(self, changes: list[tuple[int, list[int]]], vocabulary: dict[str, int]) -> "TagTable":
        if not (latest := dict(changes)):
            return self
        items = np.fromiter(latest, np.int64)
        owners = _owners(self.starts)
        kept = np.isin(owners, items, invert=True, kind="table")
        owners = np.append(owners[kept], items.repeat([len(each) for each in latest.values()]))
        added = np.array([number for each in latest.values() for number in each], np.int32)
        numbers = np.append(self.numbers[kept], added)[np.argsort(owners, kind="stable")]
        return TagTable(np.append(0, np.bincount(owners).cumsum()), numbers, vocabulary)


def _numbers(known: dict[str, int], tags: Sequence[str], title: str) -> list[int]:
    words = dict.fromkeys(word for word in _WORD.findall(title.casefold()) if word not in tags)
    numbers = [known.setdefault(tag, len(known)) for tag in dict.fromkeys(tags)]
    return numbers + [~known.setdefault(word, len(known)) for word in words]


def _owners(starts: Indices) -> Indices:
    return np.arange(len(starts) - 1).repeat(np.diff(starts))


class TagLinks:
    """From items to their tags, and from tags back to the items that had likes at the refit, and to the rest.

    Each item's tags are a unit vector, weighted by their rarity, so two steps give a cosine. Its title
    counts as far as its tags say little. A tag with too many items leads to the most liked, and the newest.
    """

    def __init__(self, table: TagTable, popularity: Indices) -> None:
        self.table, self._popularity, self._read = table, popularity, len(table.changes)
        table = table.merged(table.changes[: self._read], table.vocabulary)
        self._weigh_tags(table)
        tags, size = self._unit_vectors(table.starts, table.numbers), len(table.starts) - 1
        likes = np.pad(popularity[:size], (0, max(size - len(popularity), 0)))
        liked = np.flatnonzero(likes)
        orders = liked[np.argsort(-likes[liked], kind="stable")], np.flatnonzero(likes == 0)[::-1]
        self._most = [max(_REACH // max(len(items), 1), _FEWEST_ITEMS) for items in orders]
        self.tags = EditableLinks(tags)
        self.liked, self.new = (
            EditableLinks(_turned(tags, *each)) for each in zip(orders, self._most, strict=True)
        )

    def catch_up(self) -> None:
        """Apply the table's newer changes. Each tag keeps the rarity that it had when all were linked."""
        for item, numbers in self.table.changes[self._read :]:
            self._read += 1
            _, tags, values, _ = self._unit_vectors(np.array([0, len(numbers)]), np.array(numbers, np.int32))
            old = dict(zip(*(column.tolist() for column in self.tags.row(item)), strict=True))
            new = dict(zip(tags.tolist(), values.tolist(), strict=True))
            if new != old:
                self.tags.set_row(item, tags, values)
                for tag in old.keys() | new.keys():
                    self._relist(tag, item, new.get(tag))

    def _relist(self, tag: int, item: int, value: float | None) -> None:
        is_new = item >= len(self._popularity) or not self._popularity[item]
        links = self.new if is_new else self.liked
        items, values = links.row(tag)
        if item in (listed := items.tolist()):
            place = listed.index(item)
        elif value is None:
            return
        elif len(listed) < self._most[is_new]:
            place = len(listed)
        else:
            merits = items if is_new else self._popularity[items]
            place = int(merits.argmin())
            if merits[place] >= (item if is_new else self._popularity[item]):
                return
        if value is None:
            links.set_row(tag, np.delete(items, place), np.delete(values, place))
        else:
            shares = values.tolist()
            listed[place : place + 1], shares[place : place + 1] = [item], [value]
            links.set_row(tag, np.array(listed), np.array(shares))

    def _weigh_tags(self, table: TagTable) -> None:
        """The last entry of each array is for the tags that appear later."""
        size, is_word = len(table.starts) - 1, table.numbers < 0
        width = int(np.maximum(table.numbers, ~table.numbers).max(initial=0)) + 2
        counts = np.bincount(table.numbers[~is_word], minlength=width)
        # A tag that all described items share says nothing, unless they are few, or there is no title to use.
        described = min(size, np.count_nonzero(np.diff(table.starts)) + 10) if is_word.any() else size
        idf = np.log(max(described, 1) / np.maximum(counts, 0.1))
        self._trust: Floats = np.interp(idf, (_SAYS_NOTHING, _SAYS_ENOUGH), (0, 1))
        owners = _owners(table.starts)
        used = is_word & (self._trust_in_tags(owners, table.numbers, size) < 1)[owners]
        counts += np.bincount(~table.numbers[used], minlength=width)
        self._rarity: Floats = np.log((size + 1) / np.clip(counts, 1, max(size, 1)))

    def _trust_in_tags(self, owners: Indices, numbers: Array, size: int) -> Floats:
        """For each item, from 0 to 1: how much its rarest tag says."""
        trust = np.zeros(size)
        np.maximum.at(trust, owners, self._trust.take(numbers, mode="clip") * (numbers >= 0))
        return trust

    def _unit_vectors(self, starts: Indices, numbers: Array) -> Links:
        size, owners, is_word = len(starts) - 1, _owners(starts), numbers < 0
        tags, trust = np.maximum(numbers, ~numbers), self._trust_in_tags(owners, numbers, size)[owners]
        shares = np.where(is_word, 1 - trust, trust * (self._trust.take(tags, mode="clip") > 0))
        kept = np.flatnonzero(shares)
        tags, owners, halves = tags[kept], owners[kept], (2 * owners + is_word)[kept]
        values = self._rarity.take(tags, mode="clip")
        values *= shares[kept] / np.sqrt(np.bincount(halves, values * values))[halves]
        values /= np.sqrt(np.bincount(owners, values * values))[owners]
        return Links(kept.searchsorted(starts), tags, values.astype(np.float32), len(self._rarity))


def _turned(tags: Links, items: Indices, most: int) -> Links:
    """For each tag, the first `most` of `items` that have it."""
    turned = Links.of(tags.matrix[items].T.tocsr())
    kept = np.flatnonzero(np.arange(len(turned.values)) - turned.starts[_owners(turned.starts)] < most)
    targets = items[turned.targets[kept]].astype(np.int32)
    return Links(kept.searchsorted(turned.starts), targets, turned.values[kept], len(tags.starts) - 1)
