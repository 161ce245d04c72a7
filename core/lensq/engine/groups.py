"""Which items are sizes or colours of one product."""

import numpy as np

from lensq.linalg.arrays import Indices
from lensq.search.scoring import NO_ITEMS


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

    def place(self, item: int, item_id: str) -> None:
        """Set its product. A group's name belongs to that group, unless the item names another."""
        if self._numbers:
            name = self.name_of(item) or (item_id if item_id in self else "")
            self.products[item] = self._numbers[name] if name else item
