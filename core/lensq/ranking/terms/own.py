"""The `own` term: items in the row that do not count as seen, such as those viewed and not yet bought."""

from typing import Self

import numpy as np

from lensq.arrays import Floats, Indices, Mask
from lensq.jit import kernel
from lensq.ranking.links import Links
from lensq.ranking.profile import Profile
from lensq.ranking.tags import TagLinks
from lensq.ranking.terms.term import Evidence, Term

# An item's own rate counts half with this many likes.
_PRIOR_LIKES = 20


class Own(Term):
    """Its links are a diagonal: the share of each item's likes that end as seen, beside that of all items.

    The store sums a view and the purchase after it into one rating, so validation cannot judge its weight.
    """

    name = prefix = "own"
    start = {"next": 1.5, "taste": 1.5}  # noqa: RUF012
    least, sampled, needs_links = None, True, False

    @classmethod
    def fit(cls, evidence: Evidence) -> Self:
        likes = evidence.likes.select(evidence.likes.values > 0)
        if likes.seen.all() or not likes.seen.any():
            return cls()
        counts, seen = (np.bincount(likes.items, each, likes.width) for each in (None, likes.seen))
        rates = (seen / likes.seen.mean() + _PRIOR_LIKES) / (counts + _PRIOR_LIKES)
        items = np.arange(likes.width + 1)
        return cls(Links(items, items[:-1].astype(np.int32), rates.astype(np.float32), likes.width))

    def applies(self, profile: Profile) -> bool:
        return np.count_nonzero(profile.seen) < len(profile.seen)

    def amounts(self, profile: Profile) -> Floats:
        amounts = _unseen(profile.starts, profile.seen, profile.likes, profile.recent, profile.mass)
        if self.links is not None:
            known = profile.items < self.links.width
            amounts[known] *= self.links.values[profile.items[known]]
        return amounts

    def path(self, tags: TagLinks | None) -> tuple[Links, ...]:
        # A path of no steps leaves the feed on the row's own items, even those newer than the description.
        return ()


@kernel
def _unseen(starts: Indices, seen: Mask, likes: Floats, recent: Floats, mass: Floats) -> Floats:
    amounts = np.zeros(len(likes))
    for row in range(len(mass)):
        for at in range(starts[row], starts[row + 1]):
            if not seen[at]:
                # The root lets an old view fade, but more slowly than it does as a sign of taste.
                amounts[at] = np.copysign(np.sqrt(abs(likes[at] * recent[at])), likes[at]) * mass[row]
    return amounts
