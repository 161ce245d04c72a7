"""Items' tags as numbers, and the links through them by which tf-idf cosines are summed."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from lensq.linalg.arrays import Array, Floats, Floats32, Indices
from lensq.linalg.jit import kernel
from lensq.ranking.links import Links

_WORD = re.compile(r"\w\w+")
# A tag leads to at most this many ÷ the number of items, or else the fewest. So a small catalogue is
# matched in full, and in a large one a tag that half of the items share costs an answer little.
_REACH, _FEWEST_ITEMS = 4_000_000, 32


@dataclass(frozen=True, eq=False)
class TagTable:
    """Item j has `numbers[starts[j]:starts[j + 1]]`. One with no tags has the words of its title."""

    starts: Indices = field(default_factory=lambda: np.zeros(1, np.int64))
    numbers: Array = field(default_factory=lambda: np.zeros(0, np.int32))
    # It only grows, so a table can share it with those that it was made from.
    vocabulary: dict[str, int] = field(default_factory=dict)

    def __bool__(self) -> bool:
        return len(self.numbers) > 0

    def updated(self, changes: Mapping[int, tuple[Sequence[str], str]]) -> "TagTable":
        """With these tags and titles, by item. It is the same table if they change nothing."""
        size = len(self.starts) - 1
        items = sorted(item for item, (tags, title) in changes.items() if tags or title or item < size)
        if not items:
            return self
        known = self.vocabulary if self else {}
        lists = [
            dict.fromkeys(changes[item][0] or _WORD.findall(changes[item][1].casefold())) for item in items
        ]
        numbers = np.array([known.setdefault(tag, len(known)) for tags in lists for tag in tags], np.int32)
        starts = np.append(0, np.cumsum([len(tags) for tags in lists]))
        spliced = _splice(self.starts, self.numbers, np.array(items), starts, numbers)
        same = all(map(np.array_equal, spliced, (self.starts, self.numbers)))
        return self if same else TagTable(*spliced, known)


NO_TAGS = TagTable()


class TagLinks(NamedTuple):
    """From items to their tags, and from tags back to the items that had likes at the refit, and to the rest.

    Each item's tags are a unit vector, weighed by their rarity, so two steps give a cosine.
    """

    tags: Links
    liked: Links
    new: Links

    @classmethod
    def of(cls, table: TagTable, popularity: Indices) -> "TagLinks":
        """A tag with too many items leads to the most liked, and to the newest."""
        size, counts = len(table.starts) - 1, np.bincount(table.numbers)
        values = _unit_vectors(table.starts, table.numbers, np.log((size + 1) / np.maximum(counts, 1)))
        likes = np.pad(popularity[:size], (0, max(size - len(popularity), 0)))
        liked = np.flatnonzero(likes)
        orders = liked[np.argsort(-likes[liked], kind="stable")], np.flatnonzero(likes == 0)[::-1].copy()

        def back(items: Indices) -> Links:
            most = max(_REACH // max(len(items), 1), _FEWEST_ITEMS)
            return Links(*_turn(table.starts, table.numbers, values, items, len(counts), most), size)

        return cls(Links(table.starts, table.numbers, values, len(counts)), *map(back, orders))


@kernel
def _splice(
    starts: Indices, numbers: Array, items: Indices, new_starts: Indices, new_numbers: Array
) -> tuple[Indices, Array]:
    size = max(len(starts) - 1, items[-1] + 1)
    ends, spliced = np.zeros(size + 1, np.int64), np.empty(len(numbers) + len(new_numbers), np.int32)
    change = filled = 0
    for item in range(size):
        if change < len(items) and items[change] == item:
            for at in range(new_starts[change], new_starts[change + 1]):
                spliced[filled] = new_numbers[at]
                filled += 1
            change += 1
        elif item < len(starts) - 1:
            for at in range(starts[item], starts[item + 1]):
                spliced[filled] = numbers[at]
                filled += 1
        ends[item + 1] = filled
    return ends, spliced[:filled]


@kernel
def _unit_vectors(starts: Indices, numbers: Array, rarity: Floats) -> Floats32:
    values = np.empty(len(numbers), np.float32)
    for item in range(len(starts) - 1):
        square = 0.0
        for at in range(starts[item], starts[item + 1]):
            square += rarity[numbers[at]] ** 2
        for at in range(starts[item], starts[item + 1]):
            values[at] = rarity[numbers[at]] / np.sqrt(square)
    return values


@kernel
def _turn(
    starts: Indices, numbers: Array, values: Floats32, items: Indices, tags: int, most: int
) -> tuple[Indices, Array, Floats32]:
    """For each tag, the first `most` of `items` that have it."""
    ends = np.zeros(tags + 1, np.int64)
    for item in items:
        for at in range(starts[item], starts[item + 1]):
            ends[numbers[at] + 1] += ends[numbers[at] + 1] < most
    for tag in range(tags):
        ends[tag + 1] += ends[tag]
    filled, targets, turned = ends.copy(), np.empty(ends[-1], np.int32), np.empty(ends[-1], np.float32)
    for item in items:
        for at in range(starts[item], starts[item + 1]):
            tag = numbers[at]
            if filled[tag] < ends[tag + 1]:
                targets[filled[tag]], turned[filled[tag]] = item, values[at]
                filled[tag] += 1
    return ends, targets, turned
