"""The `own` term: items in the row that do not count as seen, such as those viewed and not yet bought."""

from typing import Self

import numpy as np

from lensq.linalg.arrays import Floats, Indices, Mask
from lensq.linalg.jit import kernel
from lensq.ranking.links import Links
from lensq.ranking.profile import Profile
from lensq.ranking.rows import Rows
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
    least, needs_links = None, False

    @classmethod
    def fit(cls, evidence: Evidence) -> Self:
        counts, seen = evidence.decomposition.popularity, evidence.decomposition.likes.sum(_seen_likes)
        if seen.sum() in (0, counts.sum()):
            return cls()
        rates = (seen * (counts.sum() / seen.sum()) + _PRIOR_LIKES) / (counts + _PRIOR_LIKES)
        items = np.arange(len(seen) + 1)
        return cls(Links(items, items[:-1].astype(np.int32), rates.astype(np.float32), len(seen)))

    def applies(self, profile: Profile) -> bool:
        return False in profile.seen.tobytes()

    def amounts(self, profile: Profile) -> Floats:
        amounts = _unseen(profile.starts, profile.seen, profile.likes, profile.recent, profile.mass)
        if self.links is not None:
            known = profile.items < self.links.width
            amounts[known] *= self.links.values[profile.items[known]]
        return amounts

    def path(self, tags: TagLinks | None) -> tuple[Links, ...]:
        # A path of no steps leaves the feed on the row's own items, even those newer than the description.
        return ()


def _seen_likes(likes: Rows) -> Indices:
    return np.bincount(likes.items[likes.seen & (likes.values > 0)], minlength=likes.width)


@kernel
def _unseen(starts: Indices, seen: Mask, likes: Floats, recent: Floats, mass: Floats) -> Floats:
    amounts = np.zeros(len(likes))
    for row in range(len(mass)):
        for at in range(starts[row], starts[row + 1]):
            if not seen[at]:
                # The root lets an old view fade, but more slowly than it does as a sign of taste.
                amounts[at] = np.copysign(np.sqrt(abs(likes[at] * recent[at])), likes[at]) * mass[row]
    return amounts
