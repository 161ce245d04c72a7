"""Which items are sizes or colours of one product."""

from itertools import chain

import numpy as np

from lensq.linalg.arrays import Indices, Mask, with_room
from lensq.search.eligibility import RARE, Eligible
from lensq.search.ranker import Ranker
from lensq.search.scoring import NO_ITEMS, Query

# The most names of groups that lend their scores to one answer.
_LENDERS = 256


class Groups:
    """One thread changes it, and any may read it.

    Attributes:
        products: Each item's product: a number below -1 that its group shares, or else its own index. It is
            empty until some item has a group, and may be longer than the catalogue.
    """

    def __init__(self) -> None:
        self.products: Indices = NO_ITEMS
        self._numbers: dict[str, int] = {}
        self._members: dict[str, list[int]] = {}
        self._names: dict[int, str] = {}
        # The items that are only a group's name, each with that name. The mask is true for all others.
        self._lenders: dict[int, str] = {}
        self._others: Mask = np.zeros(0, np.bool_)

    def __contains__(self, name: str) -> bool:
        return name in self._members

    def members(self, name: str) -> list[int]:
        """The items that name this group."""
        return list(self._members.get(name, ()))

    def name_of(self, item: int) -> str:
        """The group that the item names, if any."""
        return self._names.get(item, "")

    def move(self, item: int, name: str) -> list[str]:
        """Put the item in a group, or with no name in none. Returns the groups that this begins or ends."""
        former, changed = self.name_of(item), []
        if former and former != name:
            del self._names[item]
            self._members[former].remove(item)
            if not self._members[former]:
                del self._members[former]
                changed.append(former)
        if name and former != name:
            changed += [] if name in self else [name]
            self._members.setdefault(name, []).append(item)
            self._names[item] = name
            self._numbers.setdefault(name, -2 - len(self._numbers))
        return changed

    def grow(self, size: int) -> None:
        if self._numbers and size > len(self.products):
            self.products = np.append(self.products, np.arange(len(self.products), size + size // 8))
        self._others = with_room(self._others, size, True)

    def place(self, item: int, item_id: str, listed: bool) -> None:
        """Set its product. A group's name belongs to that group, unless the item names another."""
        if self._numbers:
            name = self.name_of(item) or (item_id if item_id in self else "")
            self.products[item] = self._numbers[name] if name else item
            self._others[item] = listed or item_id not in self
            if self._others[item]:
                self._lenders.pop(item, None)
            else:
                self._lenders[item] = item_id

    def lend(self, ranker: Ranker, taste: Query, eligible: Eligible) -> Query:
        """The taste with the scores of the best groups' names added to those of their items.

        Where views name the product, its name has most of the evidence, but cannot be recommended.
        """
        if not self._lenders:
            return taste
        size = len(eligible.blocked)
        lenders = Eligible(self._others[:size])
        if len(self._lenders) <= RARE * size:
            lenders = lenders.only(np.array(list(self._lenders), np.int64))
        names, scores = ranker.top(taste, lenders, _LENDERS)
        names, scores = names[scores > 0], scores[scores > 0]
        members = [self.members(self._lenders.get(name, "")) for name in names.tolist()]
        items = np.fromiter(chain.from_iterable(members), np.int64)
        lent = scores.repeat(list(map(len, members)))
        return taste.plus(items[items < size], lent[items < size]) if len(items) else taste
