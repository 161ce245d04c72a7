"""Which items one answer may hold, and how their scores are boosted."""

from typing import NamedTuple

import numpy as np

from lensq.linalg.arrays import Floats, Indices, Mask
from lensq.search.scoring import NO_ITEMS, NO_VALUES


class Boost(NamedTuple):
    """What multiplies each item's score, if that is positive. It may be empty. `most` is at least 1."""

    gains: Floats = NO_VALUES
    most: float = 1.0

    def apply(self, items: Indices, scores: Floats) -> Floats:
        return np.where(scores > 0, scores * self.gains[items], scores) if len(self.gains) else scores


class Eligible(NamedTuple):
    """Items that are neither `blocked` nor `banned`, and are among the sorted `candidates` if there are any.

    `blocked` spans the catalogue and is shared between requests. `banned` is this request's own short list.
    """

    blocked: Mask
    banned: Indices = NO_ITEMS
    candidates: Indices | None = None
    boost: Boost = Boost()

    def without(self, items: Indices) -> "Eligible":
        banned = np.concatenate((self.banned, items)) if len(self.banned) else items
        return Eligible(self.blocked, banned, self.candidates, self.boost)

    def blocking(self, items: Indices) -> "Eligible":
        """`without`, for a list that may be long."""
        blocked = self.blocked.copy()
        blocked[items[items < len(blocked)]] = True
        return self._replace(blocked=blocked)

    def among(self, items: Indices) -> Mask:
        """Whether each of `items` is eligible."""
        eligible = ~self.blocked[items] & np.isin(items, self.banned, invert=True)
        return eligible if self.candidates is None else eligible & np.isin(items, self.candidates)

    def items(self) -> Indices:
        """All of them, in order of index."""
        if self.candidates is None:
            return np.flatnonzero(~self.blocking(self.banned).blocked)
        return self.candidates[
            ~self.blocked[self.candidates] & np.isin(self.candidates, self.banned, invert=True)
        ]
