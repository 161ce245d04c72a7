"""The `two_steps` term: the items that `next` and `neighbours` reach by way of one other item."""

from functools import partial
from typing import Self

import numpy as np

from lensq.ranking.link_sums import fill_products, strongest_of
from lensq.ranking.links import strongest
from lensq.ranking.terms.neighbours import Neighbours
from lensq.ranking.terms.next_item import Next
from lensq.ranking.terms.term import Evidence, Term

_STEP_LINKS, _LINKS = 32, 64
# Walks end at popular items, so a link is divided by this power of its target's likes.
_TO_POWER = 0.3
# The items that only this term reaches have few likes, so fewer show that one is rising than for `next`.
_PRIOR_LIKES = 0.5


class TwoSteps(Term):
    """It fills in for an item with few likes, whose own links are too few to fill an answer."""

    name = prefix = "two_steps"
    reads = "latest"
    start = {"next": 0.0}  # noqa: RUF012
    derived = True

    @classmethod
    def fit(cls, evidence: Evidence) -> Self | None:
        if Next.name not in evidence.links:
            return None
        each = [evidence.links[name] for name in (Next.name, Neighbours.name) if name in evidence.links]
        step = strongest_of(each, _STEP_LINKS)
        # Each step is a chance, so that an item with strong links does not draw every walk through it.
        step.values[:] /= np.repeat(step.matrix.sum(axis=1), np.diff(step.starts))
        popularity = evidence.decomposition.popularity
        weights = np.sqrt(evidence.rising(_PRIOR_LIKES)) * np.maximum(popularity, 1) ** -_TO_POWER
        fill = partial(fill_products, step[:3], step[:3], weights.astype(np.float32))
        links = strongest(step.width, _LINKS, fill)
        return cls(links.scaled(1 / links.typical(popularity))) if len(links.values) else None
