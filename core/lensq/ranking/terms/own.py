"""The `own` term: items in the row that do not count as seen, such as those viewed and not yet bought."""

from typing import Self

import numpy as np

from lensq.linalg.arrays import Floats, Indices, Mask
from lensq.linalg.jit import kernel
from lensq.ranking.profile import Profile
from lensq.ranking.rows import Rows
from lensq.ranking.terms.term import Evidence, OwnTerm

# An item's own rate counts half with this many likes.
_PRIOR_LIKES = 20


class Own(OwnTerm):
    """An item's rate is the share of its likes that end as seen, beside that of all items."""

    name = prefix = "own"
    start = {"next": 1.5, "taste": 1.5}  # noqa: RUF012

    @classmethod
    def fit(cls, evidence: Evidence) -> Self:
        counts, seen = evidence.decomposition.popularity, evidence.decomposition.likes.sum(_seen_likes)
        if seen.sum() in (0, counts.sum()):
            return cls()
        return cls.with_rates((seen * (counts.sum() / seen.sum()) + _PRIOR_LIKES) / (counts + _PRIOR_LIKES))

    def applies(self, profile: Profile) -> bool:
        return False in profile.seen.tobytes()

    def unrated(self, profile: Profile) -> Floats:
        return _unseen(profile.starts, profile.seen, profile.likes, profile.recent, profile.mass)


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
