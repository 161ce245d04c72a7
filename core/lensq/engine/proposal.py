"""The distribution that draws are proposed from. It is the same for every user, so it is built once.

For any positive definite M, Cauchy–Schwarz gives (F_j·z)² ≤ ℓ_j · zᵀMz, with the leverage ℓ_j = F_j M⁻¹ F_jᵀ.
With M = FᵀF the leverages sum to the rank k and zᵀMz is the sum of all squared scores. So proposing j by its
leverage, and accepting by the ratio of the two sides, takes k trials a draw whatever the catalogue's size.
"""

import numpy as np

from lensq.arrays import Array, Floats, Indices
from lensq.engine.index import MARGIN, ItemIndex
from lensq.jit import kernel

# Walker's alias table, by position in the index: a slot keeps itself with probability `keep`.
_SLOT = np.dtype([("keep", "f8"), ("alias", "i4"), ("leverage", "f4")])
_CHUNK_ROWS = 4096
# Makes M definite when the factors have dependent columns.
_RIDGE = 1e-9


class Proposal:
    def __init__(self, index: ItemIndex) -> None:
        factors = index.factors
        size, rank = factors.shape
        chunks = [slice(start, start + _CHUNK_ROWS) for start in range(0, size, _CHUNK_ROWS)]
        self._gram = np.zeros((rank, rank))
        for chunk in chunks:
            rows = factors[chunk].astype(np.float64)
            self._gram += rows.T @ rows
        self._gram += np.eye(rank) * (_RIDGE * np.trace(self._gram) or 1.0)
        whiten = np.linalg.inv(np.linalg.cholesky(self._gram)).T
        self.slots = np.zeros(size, _SLOT)
        for chunk in chunks:
            basis = factors[chunk].astype(np.float64) @ whiten
            self.slots["leverage"][index.positions[chunk]] = np.einsum("jd,jd->j", basis, basis) * MARGIN
        self.total = float(self.slots["leverage"].sum(dtype=np.float64))
        if self.total:
            self.slots["keep"] = self.slots["leverage"].astype(np.float64) * (size / self.total)
            _pair_slots(self.slots, np.empty(size, np.int64))

    def energy(self, vector: Floats) -> float:
        """zᵀMz: an item's leverage times this is at least its squared score."""
        return float(vector @ self._gram @ vector)


@kernel
def _pair_slots(slots: Array, stacks: Indices) -> None:
    """Vose's method. Underfull slots stack up from the start of `stacks`, the others down from its end."""
    under, over = 0, len(slots)
    for at in range(len(slots)):
        slots[at].alias = at
        if slots[at].keep < 1:
            stacks[under] = at
            under += 1
        else:
            over -= 1
            stacks[over] = at
    while under > 0 and over < len(slots):
        small, large = stacks[under - 1], stacks[over]
        slots[small].alias = large
        slots[large].keep -= 1 - slots[small].keep
        if slots[large].keep < 1:
            stacks[under - 1] = large
            over += 1
        else:
            under -= 1
