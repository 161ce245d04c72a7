"""The item-item term: the strongest entries in each row of d_item^-β · ÂᵀÂ · d_item^β.

It stands in for the directions that the factors leave out, and so serves a niche that they miss.
"""

from functools import partial
from typing import Self

import numpy as np

from lensq.linalg.arrays import Floats32, Sparse
from lensq.ranking.link_sums import fill_products, summed_links
from lensq.ranking.links import Links, strongest
from lensq.ranking.rows import Rows
from lensq.ranking.terms.term import Evidence, Term

# A row costs the square of its length, and a very long one says little about any pair of its items.
_LONGEST_ROW = 500
_LINKS, _LINKS_AT_A_GIVEN_WEIGHT = 32, 100


class Neighbours(Term):
    name, prefix = "neighbours", "neighbour"
    reads = "latest"
    start = {"next": 0.05, "taste": 0.03, "together": 0.02}  # noqa: RUF012
    least = 0.004

    @classmethod
    def fit(cls, evidence: Evidence) -> Self | None:
        settings, decomposition = evidence.settings, evidence.decomposition
        given = settings.neighbour_weight
        if given == 0:
            return None
        scales = decomposition.item_scales
        count = settings.neighbours or (_LINKS if given is None else _LINKS_AT_A_GIVEN_WEIGHT)
        links = summed_links(
            decomposition.weighted, strongest_neighbours, scales * decomposition.shared, count
        )
        links.values[:] /= np.repeat(scales, np.diff(links.starts))
        if given is not None:
            return cls(links.scaled(decomposition.tail_gain(settings) / evidence.unit))
        return cls(links.scaled(1 / links.typical(decomposition.popularity)) if len(links.values) else links)


def strongest_neighbours(matrix: Sparse, column_weights: Floats32, count: int) -> Links:
    """The `count` largest positive entries off the diagonal in each row of matrixᵀ·matrix·diag(weights).

    The product is made one row at a time, so memory is items × count however dense it is. Users with
    more than 500 likes are left out.
    """
    rows = Rows.of(matrix)
    by_user = Links.of(rows.select(np.repeat(rows.lengths <= _LONGEST_ROW, rows.lengths)).matrix)
    by_item = Links.of(by_user.matrix.T.tocsr())
    return strongest(rows.width, count, partial(fill_products, by_item[:3], by_user[:3], column_weights))
