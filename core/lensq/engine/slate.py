"""One answer as it fills, slot by slot, with one item of a group at most, and within `max_per_tag`."""

from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from typing import TypeAlias

import numpy as np

from lensq.engine.catalogue import Catalogue
from lensq.linalg.arrays import Floats, Indices
from lensq.search.eligibility import Eligible
from lensq.search.ranker import Picks

# Gives so many eligible items in some order, or fewer if it has no more.
Source: TypeAlias = Callable[[Eligible, int], Picks]
Stream: TypeAlias = Iterator[tuple[int, float]]


class Slate:
    """`scores` holds the items in order. Each takes its group out of play, and so does a tag at its cap."""

    def __init__(self, catalogue: Catalogue, eligible: Eligible, caps: Sequence[tuple[str, int]]) -> None:
        self.scores: dict[int, float] = {}
        self._catalogue, self._eligible, self._caps = catalogue, eligible, caps
        self._prefixes = tuple(prefix for prefix, _ in caps)
        # The item that stands for each product.
        self._products: dict[int, int] = {}
        self._uses: dict[str, int] = {}
        # The slot that used up each full tag.
        self._full: dict[str, int] = {}

    def __len__(self) -> int:
        return len(self.scores)

    def eligible(self) -> Eligible:
        """What the next slot may hold."""
        eligible = self._eligible
        if self.scores:
            eligible = eligible.without(np.array([*self.scores, *self._products]))
        if self._full:
            return eligible.blocking(np.concatenate([self._catalogue.members(tag) for tag in self._full]))
        return eligible

    def stream(self, source: Source, wanted: int) -> Stream:
        """The source's items, less any that the slate has ruled out by the time their turn comes.

        Passing over those leaves a top list in order, and draws in proportion among the items left.
        """
        size = wanted
        if self._caps or len(self._eligible.products):
            size *= 4 if self._eligible.is_mostly_grouped() else 2
        while True:
            items, scores = source(self.eligible(), size)
            products = self._eligible.products_of(items).tolist()
            for item, product, score in zip(items.tolist(), products, scores.tolist(), strict=True):
                if product not in self._products and not (self._full and self.full_tag(item)):
                    yield item, score
            if len(items) < size:
                return
            size *= 2

    def fill(self, stream: Stream, most: int) -> None:
        for item, score in islice(stream, most):
            self.add(item, score)

    def extend(self, source: Source, size: int) -> None:
        """Fill it from the source, until it has `size` items."""
        if size > len(self):
            self.fill(self.stream(source, size - len(self)), size - len(self))

    def add(self, item: int, score: float) -> None:
        if self._caps:
            self._count_tags(item)
        self.scores[item] = score
        self._products[self._eligible.product_of(item)] = item

    def admits(self, item: int) -> bool:
        """Whether the items so far leave room for this one."""
        return self.sibling(item) is None and self.full_tag(item) is None

    def sibling(self, item: int) -> int | None:
        """The item of the same product that the slate has, if any."""
        return self._products.get(self._eligible.product_of(item))

    def full_tag(self, item: int) -> str | None:
        for tag in self._catalogue.tags_of(item) if self._full else ():
            if tag in self._full:
                return tag
        return None

    def cap_of(self, tag: str) -> int:
        return min([most for prefix, most in self._caps if tag.startswith(prefix)])

    def shares(self, first: int, items: Indices, weights: Floats) -> Floats:
        """For each slot from `first`, its item's share of the weight still in play, or NaN if none was.

        `items`, in order of index, were eligible for slot `first`. Their `weights` are used up.
        """
        leaving = [[np.array([item])] for item in islice(self.scores, first, None)]
        for tag, slot in self._full.items():
            if slot >= first:
                leaving[slot - first].append(self._catalogue.members(tag))
        if len(self._eligible.products):
            slots = {
                self._eligible.product_of(item): at
                for at, item in enumerate(islice(self.scores, first, None))
            }
            products = self._eligible.products[items]
            for place in np.flatnonzero(np.isin(products, list(slots))):
                leaving[slots[products[place]]].append(items[place : place + 1])
        parts = np.zeros((2, len(leaving)))
        for slot, groups in enumerate(leaving if len(items) else ()):
            for number, group in enumerate(groups):
                places = items.searchsorted(group).clip(max=len(items) - 1)
                places = places[items[places] == group]
                parts[min(number, 1), slot] += weights[places].sum()
                weights[places] = 0
        # Summing from the last slot back avoids subtracting a heavy item from a total that it dominates.
        totals = weights.sum() + np.cumsum(parts.sum(axis=0)[::-1])[::-1]
        shares: Floats = np.divide(parts[0], totals, out=np.full(len(totals), np.nan), where=totals > 0)
        return shares

    def _count_tags(self, item: int) -> None:
        for tag in set(self._catalogue.tags_of(item)):
            if tag.startswith(self._prefixes):
                uses = self._uses[tag] = self._uses.get(tag, 0) + 1
                if uses >= self.cap_of(tag):
                    self._full[tag] = len(self.scores)
