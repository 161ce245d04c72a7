"""The distance to a cluster's centroid (Tang, "An overview of quantum-inspired classical sampling")."""

import math

import numpy as np
from numpy.typing import ArrayLike

from lensq.algorithms.checks import check_indices, check_rng
from lensq.algorithms.estimates import estimate_mean, plan_for
from lensq.algorithms.importance import MatrixDraws, VectorDraws
from lensq.algorithms.inputs import MatrixLike, VectorLike, as_matrix
from lensq.errors import InvalidInputError
from lensq.linalg.arrays import Array


def centroid_distance(
    point: VectorLike,
    cluster: MatrixLike,
    *,
    members: ArrayLike | None = None,
    epsilon: float,
    delta: float,
    rng: np.random.Generator,
) -> float:
    """‖p − (q_1 + … + q_m) / m‖, where the q are the rows of `cluster`, or only its rows `members`.

    With probability at least 1 − δ, its square is within εZ of the truth, for Z = ‖p‖² + Σ‖q_t‖² / m.
    The error is additive, so a distance that is small beside the points' norms is lost in it.
    With approximate access, Z is made of the upper bounds that it reports as norms.
    """
    check_rng(rng)
    from_point = VectorDraws(point, "point", epsilon, delta, rng)
    p, q = from_point.vector, as_matrix(cluster, "cluster")
    if p.size != q.shape[1]:
        raise InvalidInputError(f"point must have {q.shape[1]:,} entries like the cluster, not {p.size:,}")
    among = None if members is None else check_indices("members", members, q.shape[0])
    m = q.shape[0] if among is None else len(among)
    if m == 0:
        raise InvalidInputError("the cluster is empty, so it has no centroid: give it a member")
    # One draw has a standard deviation of at most 2Z.
    plan = plan_for(epsilon, from_point.delta, variance=4 * from_point.slack)
    from_cluster = MatrixDraws(q, among)
    z = from_point.squared_norm + from_cluster.squared_norm / m
    if z == 0:
        return 0.0
    share = from_point.squared_norm / z

    # The difference is Mw, where M has p and each q as columns and w = (1, −1/m, …, −1/m). Its squared norm
    # is the order-three sum Σ_ijk conj(w_j M_ij) w_k M_ik. A draw picks j, then i from column j, then k.
    def draw(count: int) -> Array:
        i = np.empty(count, np.int64)
        first, second = np.empty((2, count), np.complex128)
        j_is_point, k_is_point = rng.random((2, count)) < share
        if j_is_point.any():
            i[j_is_point], ratios = from_point.draw(int(j_is_point.sum()), rng)
            first[j_is_point] = ratios / share
        if not j_is_point.all():
            _, i[~j_is_point], ratios = from_cluster.draw(int((~j_is_point).sum()), rng)
            first[~j_is_point] = -ratios / (m * (1 - share))
        if k_is_point.any():
            second[k_is_point] = p.entries(i[k_is_point]) / share
        if not k_is_point.all():
            k, chances = from_cluster.draw_rows(int((~k_is_point).sum()), rng)
            second[~k_is_point] = -q.entries(k, i[~k_is_point]) / (m * (1 - share) * chances)
        return (first.conj() * second).real

    return math.sqrt(max(float(estimate_mean(plan, draw)), 0.0))
