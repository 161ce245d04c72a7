"""Bounds on bad recommendations from an approximate preference matrix (Tang, section 5.1)."""

import math
from typing import NamedTuple

import numpy as np

from lensq.algorithms.checks import check_cells, check_positive
from lensq.algorithms.drawing import require_scale
from lensq.algorithms.inputs import MatrixLike, as_matrix
from lensq.errors import InvalidInputError
from lensq.linalg.arrays import Indices


class RecommendationBounds(NamedTuple):
    """Upper bounds for draws from a row of the approximation. A bound of 1 says nothing.

    Attributes:
        mean_distance: The total variation from draws on T's own row, averaged over the typical users.
        users: The least share of all users for whom the next two hold.
        distance: The total variation for each of those users.
        bad: The chance of an item with T_ij = 0, averaged over those users, if T is binary.
    """

    mean_distance: float
    users: float
    distance: float
    bad: float


def typical_users(matrix: MatrixLike, gamma: float) -> Indices:
    """The rows whose squared norm is within a factor 1 + γ of the mean. ζ is the share of the others."""
    matrix, factor = as_matrix(matrix), 1 + check_positive("gamma", gamma)
    require_scale("the matrix", matrix.frobenius_norm())
    m = matrix.shape[0]
    check_cells("the list of row norms", 1, m, "estimate the share from uniform rows' row_norms")
    ratios = m * (matrix.row_norms(np.arange(m)) / matrix.frobenius_norm()) ** 2
    return np.flatnonzero((1 / factor <= ratios) & (ratios <= factor))


def recommendation_bounds(*, epsilon: float, gamma: float, zeta: float, psi: float) -> RecommendationBounds:
    """Theorems 5.1 and 5.2, for ‖T − T̃‖_F ≤ ε‖T‖_F and a (γ, ζ)-typical set of users.

    `psi` is the further share of users to give up on, for a tighter bound on the rest.
    """
    epsilon, psi = check_positive("epsilon", epsilon), check_positive("psi", psi)
    spread = math.sqrt(1 + check_positive("gamma", gamma))
    zeta = check_positive("zeta", zeta) if zeta != 0 else 0.0
    users = 1 - psi - zeta
    if users <= 0:
        raise InvalidInputError(f"psi + zeta must be below 1, or no user is left, not {psi + zeta:g}")
    # The least norm that such a user's row keeps in the approximation, in units of ‖T‖_F / √m.
    kept = 1 / spread - epsilon / math.sqrt(psi)
    bad = (epsilon * (1 + epsilon) / ((1 - epsilon) * kept)) ** 2 / users if kept > 0 else 1.0
    mean_distance, distance = 2 * epsilon * spread / (1 - zeta), 2 * epsilon * spread / math.sqrt(psi)
    return RecommendationBounds(min(mean_distance, 1.0), users, min(distance, 1.0), min(bad, 1.0))
