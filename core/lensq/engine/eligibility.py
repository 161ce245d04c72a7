"""Which items one answer may hold."""

from typing import NamedTuple

import numpy as np

from lensq.arrays import Indices, Mask
from lensq.engine.catalogue import Catalogue
from lensq.engine.scoring import NO_ITEMS
from lensq.requests import Restrictions


class Eligible(NamedTuple):
    """Items that are neither `blocked` nor `banned`, and are among the sorted `candidates` if there are any.

    `blocked` spans the catalogue and is shared between requests. `banned` is this request's own short list.
    """

    blocked: Mask
    banned: Indices = NO_ITEMS
    candidates: Indices | None = None

    def without(self, items: Indices) -> "Eligible":
        return Eligible(self.blocked, np.concatenate((self.banned, items)), self.candidates)

    def among(self, items: Indices) -> Mask:
        """Whether each of `items` is eligible."""
        eligible = ~self.blocked[items] & np.isin(items, self.banned, invert=True)
        return eligible if self.candidates is None else eligible & np.isin(items, self.candidates)

    def items(self) -> Indices:
        """All of them, in order of index."""
        if self.candidates is not None:
            return self.candidates[np.isin(self.candidates, self.banned, invert=True)]
        eligible = ~self.blocked
        eligible[self.banned[self.banned < len(eligible)]] = False
        return np.flatnonzero(eligible)


def eligible_items(catalogue: Catalogue, restrictions: Restrictions) -> Eligible:
    """Apply a request's filters. Ids that the store has never met match nothing."""
    blocked, candidates = catalogue.scope(restrictions.tags, restrictions.exclude_tags)
    banned = NO_ITEMS
    if restrictions.exclude:
        banned = _known(catalogue.indices(restrictions.exclude), blocked)
    if restrictions.allow is not None:
        allowed = _known(catalogue.indices(restrictions.allow), blocked)
        candidates = np.unique(allowed[~blocked[allowed]])
    return Eligible(blocked, banned, candidates)


def _known(items: Indices, blocked: Mask) -> Indices:
    # Another request may have grown the catalogue since `blocked` was taken.
    return items[(items >= 0) & (items < len(blocked))]
