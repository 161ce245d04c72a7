"""The `own` term: items in the row that do not count as seen, such as those viewed and not yet bought."""

import numpy as np

from lensq.arrays import Floats, Indices, Mask
from lensq.jit import kernel
from lensq.ranking.links import Links
from lensq.ranking.profile import Profile
from lensq.ranking.tags import TagLinks
from lensq.ranking.terms.term import Term


class Own(Term):
    """The store sums a view and the purchase after it into one rating, so validation cannot judge this."""

    name = "own"
    start = {"next": 1.0, "taste": 1.0}  # noqa: RUF012
    least = None

    def applies(self, profile: Profile) -> bool:
        return np.count_nonzero(profile.seen) < len(profile.seen)

    def amounts(self, profile: Profile) -> Floats:
        return _unseen(profile.starts, profile.seen, profile.likes, profile.recent, profile.mass)

    def path(self, tags: TagLinks | None) -> tuple[Links, ...]:
        # A path of no steps leaves the feed on the row's own items.
        return ()


@kernel
def _unseen(starts: Indices, seen: Mask, likes: Floats, recent: Floats, mass: Floats) -> Floats:
    amounts = np.zeros(len(likes))
    for row in range(len(mass)):
        for at in range(starts[row], starts[row + 1]):
            if not seen[at]:
                # The roots let an old view fade, but more slowly than it does as a sign of taste.
                amounts[at] = np.copysign(np.sqrt(abs(likes[at] * recent[at])), likes[at]) * mass[row]
    return amounts
