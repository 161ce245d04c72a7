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


class TwoSteps(Term):
    """It fills in for an item with few likes, whose own links are too few to fill an answer."""

    name = prefix = "two_steps"
    reads = "latest"
    start = {"next": 0.1}  # noqa: RUF012
    derived = True

    @classmethod
    def fit(cls, evidence: Evidence) -> Self | None:
        if Next.name not in evidence.links:
            return None
        each = [evidence.links[name] for name in (Next.name, Neighbours.name) if name in evidence.links]
        step = strongest_of(each, _STEP_LINKS)
        weights = np.ones(step.width, np.float32)
        links = strongest(step.width, _LINKS, partial(fill_products, step[:3], step[:3], weights))
        return (
            cls(links.scaled(1 / links.typical(evidence.decomposition.popularity)))
            if len(links.values)
            else None
        )
