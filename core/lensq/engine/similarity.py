"""Items that are like an item: the cosine of their factors, discounted where few ratings stand behind it."""

from functools import cached_property

import numpy as np

from lensq.arrays import Floats
from lensq.engine.index import row_norms
from lensq.engine.model import Model
from lensq.engine.ranker import Ranker
from lensq.engine.scoring import Taste

# Factors this much shorter than the longest have no meaningful direction.
_NOISE = 1e-5


class Similarity:
    """Its index is built on first use, so that a one-off recommendation does not pay for it."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._factors = model.personal.ranker.index.factors

    @cached_property
    def ranker(self) -> Ranker:
        norms = row_norms(self._factors)
        directed = norms > _NOISE * norms.max(initial=0)
        return Ranker(self._factors, np.divide(1, norms, out=np.zeros(len(norms)), where=directed))

    def taste(self, item: int) -> Taste | None:
        """None if nothing is known of the item."""
        scales = self.ranker.index.scales
        if item >= len(scales) or not scales[item]:
            return None
        direction: Floats = self._factors[item].astype(np.float64) * scales[item]
        return Taste(direction)
