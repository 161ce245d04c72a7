"""The `last` term: what users liked directly after the row's newest item."""

from typing import Self

import numpy as np
from scipy import sparse

from lensq.ranking.link_sums import strongest_of
from lensq.ranking.links import Links
from lensq.ranking.terms.term import Evidence, Term

_LINKS = 32
# An item's links count half until it has been followed this often.
_PRIOR_STEPS = 10


class Last(Term):
    """A link is the chance of one step. It is counted on events, so a return to an earlier item is a step."""

    name = prefix = "last"
    reads = "newest"
    start = {"next": 0.0}  # noqa: RUF012

    @classmethod
    def fit(cls, evidence: Evidence) -> Self | None:
        events, width = evidence.events, evidence.events.width
        same_user = np.diff(events.users) == 0
        # Events of one moment have no order, so a step is between two that each have their moment alone.
        tied = np.pad(same_user & (np.diff(events.times) == 0), 1)
        steps = np.flatnonzero(
            same_user & ~(tied[:-2] | tied[1:-1] | tied[2:]) & (np.diff(events.items) != 0)
        )
        if not len(steps):
            return None
        sources, targets = events.items[steps], events.items[steps + 1]
        chances = 1 / (np.bincount(sources)[sources] + _PRIOR_STEPS)
        links = strongest_of(
            [Links.of(sparse.csr_array((chances, (sources, targets)), (width, width)))], _LINKS
        )
        return cls(links.scaled(1 / links.typical(evidence.decomposition.popularity)))
