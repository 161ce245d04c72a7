"""Which items one answer may hold, and what their scores are multiplied by."""

from typing import NamedTuple

import numpy as np

from lensq.linalg.arrays import Floats, Indices, Mask
from lensq.search.scoring import NO_ITEMS, NO_VALUES

# Below this share of the catalogue, scoring every eligible item beats searching for them.
RARE = 1 / 32
_SAMPLED_ITEMS = 256
_FEW_ITEMS = 2048


class Boost(NamedTuple):
    """What multiplies each item's score, if that is positive.

    Attributes:
        gains: One for each item, or none at all. `most` is at least 1, and no gain exceeds it.
        tired: The products, in order, whose scores are multiplied by their `fatigue` too, which is at most 1.
    """

    gains: Floats = NO_VALUES
    most: float = 1.0
    tired: Indices = NO_ITEMS
    fatigue: Floats = NO_VALUES


class Ranges(NamedTuple):
    """Each row of `bounds` holds a row of `numbers`, and the least and most that an item may have in it."""

    numbers: Floats = np.empty((0, 0))
    bounds: Floats = np.empty((0, 3))

    def admit(self, items: Indices | slice) -> Mask:
        """A missing number is NaN, which is in no range."""
        admitted: Mask | None = None
        for row, least, most in self.bounds.tolist():
            values = self.numbers[int(row), items]
            within = (values >= least) & (values <= most)
            admitted = within if admitted is None else admitted & within
        assert admitted is not None
        return admitted


class Eligible(NamedTuple):
    """Items that pass `ranges`, are not `blocked` or `banned`, and are among any sorted `candidates`.

    `blocked`, `products` and the numbers span the catalogue, and are shared between requests.

    Attributes:
        banned: This request's own short list of items and products.
        products: Each item's product: a number below -1 that its group shares, or else its own index.
            It is empty if no item has a group.
    """

    blocked: Mask
    banned: Indices = NO_ITEMS
    candidates: Indices | None = None
    boost: Boost = Boost()
    products: Indices = NO_ITEMS
    ranges: Ranges = Ranges()

    def products_of(self, items: Indices) -> Indices:
        return self.products.take(items, mode="clip") if len(self.products) else items

    def product_of(self, item: int) -> int:
        return int(self.products[item]) if len(self.products) else item

    def is_mostly_grouped(self) -> bool:
        """Whether a list of items is likely to have many of one product, as far as a sample shows."""
        sample = self.products[: len(self.blocked) : len(self.blocked) // _SAMPLED_ITEMS | 1]
        return 2 * int(np.count_nonzero(sample < -1)) > len(sample)

    def only(self, items: Indices) -> "Eligible":
        """Those among these items, which may repeat or be unknown."""
        # Another request may have grown the catalogue meanwhile.
        items = np.unique(items[(items >= 0) & (items < len(self.blocked))])
        if self.candidates is not None:
            items = np.intersect1d(items, self.candidates, assume_unique=True)
        return self._replace(candidates=items)

    def without(self, items: Indices) -> "Eligible":
        if not len(items):
            return self
        banned = np.concatenate((self.banned, items)) if len(self.banned) else items
        return Eligible(self.blocked, banned, *self[2:])

    def blocking(self, items: Indices) -> "Eligible":
        """`without`, for a list that may be long."""
        blocked = self.blocked.copy()
        blocked[items[items < len(blocked)]] = True
        return self._replace(blocked=blocked)

    def within(self, ranges: Ranges) -> "Eligible":
        """The search checks ranges as it goes. If a sample shows that hardly any pass, they are listed."""
        size = len(self.blocked)
        if self.candidates is None:
            sample = ranges.admit(slice(0, size, size // _SAMPLED_ITEMS | 1))
            if np.count_nonzero(sample) <= 1:
                return self._replace(candidates=np.flatnonzero(ranges.admit(slice(size))))
        return self._replace(ranges=ranges)

    def frozen(self) -> "Eligible":
        """The same, but deaf to later changes of the catalogue. It costs a pass over all items."""
        blocked = self.blocked.copy()
        if len(self.ranges.bounds):
            blocked |= ~self.ranges.admit(slice(len(blocked)))
        boost = self.boost._replace(gains=self.boost.gains.copy())
        return Eligible(blocked, self.banned, self.candidates, boost, self.products.copy())

    def has(self, item: int) -> bool:
        """`among`, for one item."""
        if item >= len(self.blocked) or self.blocked[item]:
            return False
        if len(self.banned) and (item in self.banned or self.product_of(item) in self.banned):
            return False
        numbers, bounds = self.ranges
        within = all(least <= numbers[int(row), item] <= most for row, least, most in bounds.tolist())
        return within and (self.candidates is None or item in self.candidates)

    def among(self, items: Indices) -> Mask:
        """Whether each of `items` is eligible."""
        eligible = self._passes(items)
        return eligible if self.candidates is None else eligible & _listed(items, self.candidates)

    def items(self) -> Indices:
        """All of them, in order of index."""
        if self.candidates is not None:
            return self.candidates[self._passes(self.candidates)]
        items = np.flatnonzero(~self.blocking(self.banned[self.banned >= 0]).blocked)
        return items[self._passes(items)] if len(self.products) or len(self.ranges.bounds) else items

    def gains(self, items: Indices) -> dict[str, Floats]:
        """The factors of these items' scores, by the name of the rule that sets them."""
        boost, gains = self.boost, {}
        if len(boost.gains):
            gains["boost"] = boost.gains[items]
        if len(boost.tired):
            products = self.products_of(items)
            places = boost.tired.searchsorted(products).clip(max=len(boost.tired) - 1)
            gains["fatigue"] = np.where(boost.tired[places] == products, boost.fatigue[places], 1.0)
        return gains

    def boosted(self, items: Indices, scores: Floats) -> Floats:
        for gains in self.gains(items).values():
            scores = np.where(scores > 0, scores * gains, scores)
        return scores

    def _passes(self, items: Indices) -> Mask:
        passes, banned = ~self.blocked[items], np.sort(self.banned)
        if len(banned):
            passes &= ~_listed(items, banned)
        if len(banned) and len(self.products):
            passes &= ~_listed(self.products[items], banned)
        return passes & self.ranges.admit(items) if len(self.ranges.bounds) else passes


def _listed(items: Indices, ordered: Indices) -> Mask:
    """`np.isin`, which takes longer to set up than a few binary searches take."""
    if len(items) > _FEW_ITEMS or not len(ordered):
        return np.isin(items, ordered)
    return np.asarray(ordered.take(ordered.searchsorted(items), mode="clip") == items)
