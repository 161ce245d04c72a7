"""Which items a request's tags allow, and how they boost them. Each result is cached, and kept up to date."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from lensq.linalg.arrays import Indices, Mask, with_room
from lensq.search.eligibility import RARE, Boost, Eligible

# Keeps the square of a score finite, however many boosts multiply it.
_MOST_GAIN = 1e30


class TagRule(NamedTuple):
    one_of: frozenset[str]
    all_of: frozenset[str]
    none_of: frozenset[str]
    boosts: tuple[tuple[str, float], ...]

    def allows(self, tags: Sequence[str]) -> bool:
        wanted = not (self.one_of and self.one_of.isdisjoint(tags))
        return wanted and self.all_of.issubset(tags) and self.none_of.isdisjoint(tags)

    def gain(self, tags: Sequence[str]) -> float:
        gain = 1.0
        for tag, factor in self.boosts:
            gain = min(gain * factor, _MOST_GAIN) if tag in tags else gain
        return gain


class TagFilter:
    """One rule, applied to every item. `members` gives the items that have a tag."""

    def __init__(self, rule: TagRule, hidden: Mask, members: Callable[[str], Indices]) -> None:
        def having(tags: Iterable[str]) -> Mask:
            found = np.zeros(size, np.bool_)
            for tag in tags:
                found[members(tag)] = True
            return found

        size, self._rule = len(hidden), rule
        blocked = hidden | having(rule.none_of)
        for tags in filter(None, [rule.one_of, *([tag] for tag in rule.all_of)]):
            blocked |= ~having(tags)
        gains = np.ones(size if rule.boosts else 0)
        for tag, factor in rule.boosts:
            gains[members(tag)] = np.minimum(gains[members(tag)] * factor, _MOST_GAIN)
        self._most = float(gains.max(initial=1))
        self._candidates = (
            np.flatnonzero(~blocked) if size - np.count_nonzero(blocked) <= RARE * size else None
        )
        self._blocked, self._gains = with_room(blocked, size + 1, True), with_room(gains, len(gains) + 1, 1)
        self.eligible = self._view(size)

    def update(self, size: int, changes: Iterable[tuple[int, bool, Sequence[str]]]) -> None:
        """Each change has an item, whether it is hidden, and its tags. They include every new item."""
        self._blocked = with_room(self._blocked, size, True)
        self._gains = with_room(self._gains, size if self._rule.boosts else 0, 1)
        for item, hidden, tags in changes:
            if self._rule.boosts:
                self._gains[item] = gain = self._rule.gain(tags)
                self._most = max(self._most, gain)
            self._blocked[item] = blocked = hidden or not self._rule.allows(tags)
            # A candidate that is now blocked may stay listed, since the mask is checked too.
            if self._candidates is not None and not blocked:
                place = self._candidates.searchsorted(item)
                if item not in self._candidates[place : place + 1]:
                    self._candidates = np.insert(self._candidates, place, item)
        if self._candidates is not None and len(self._candidates) > math.ceil(2 * RARE * size):
            self._candidates = None
        self.eligible = self._view(size)

    def _view(self, size: int) -> Eligible:
        boost = Boost(self._gains[: size if self._rule.boosts else 0], self._most)
        return Eligible(self._blocked[:size], candidates=self._candidates, boost=boost)
