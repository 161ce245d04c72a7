"""The sample sizes and the threshold that the proofs ask for. A constant hidden by Θ or O is taken as 1.

The arithmetic is exact, because the answers often pass the range of a float.
"""

import math
from fractions import Fraction
from typing import TypedDict

from lensq.algorithms.checks import check_integer, check_positive
from lensq.algorithms.errors import RankError
from lensq.errors import InvalidInputError


class SampleSizes(TypedDict):
    """Pass it on with `**`. A routine refuses, before it draws anything, a size that cannot fit."""

    rows: int
    columns: int


def modfkv_sizes(*, frobenius_norm: float, sigma: float, epsilon: float, eta: float) -> SampleSizes:
    """q = K⁴ / ε̄², with K = ‖A‖_F² / σ² and ε̄ = ηε² (Tang, Algorithm 2), for ‖D − A_σ,η‖_F ≤ ε‖A‖_F."""
    k = (_exact("frobenius_norm", frobenius_norm) / _exact("sigma", sigma)) ** 2
    if k < 1:
        raise RankError(f"sigma = {sigma:g} is above every singular value: lower it below {frobenius_norm:g}")
    q = math.ceil(k**4 / (_exact("eta", eta, most=1) * _exact("epsilon", epsilon, most=1) ** 2) ** 2)
    return SampleSizes(rows=q, columns=q)


def fkv_sizes(*, rank: int, epsilon: float, c: float = 1.0) -> SampleSizes:
    """q = max(k⁴ / c³ε⁶, k² / c³ε⁸) (Tang, Appendix B), for ‖A − D‖_F² ≤ ‖A − A_k‖_F² + ε²‖A‖_F²."""
    k, error = check_integer("rank", rank), _exact("epsilon", epsilon, most=1)
    q = math.ceil(max(k**4 / error**6, k**2 / error**8) / _exact("c", c, most=1) ** 3)
    return SampleSizes(rows=q, columns=q)


def regression_sizes(
    *,
    n: int,
    rank: int,
    kappa: float,
    frobenius_norm: float,
    spectral_norm: float = 1.0,
    epsilon: float,
    delta: float,
) -> SampleSizes:
    """r and c of Gilyén, Lloyd and Tang's Algorithm 1, for relative error ε with probability 1 − δ.

    `n` is the number of columns and `kappa` the condition number. The paper scales A to ‖A‖ = 1.
    """
    condition = _exact("kappa", kappa)
    if condition < 1:
        raise InvalidInputError(f"kappa is a condition number, so it must be at least 1, not {kappa!r}")
    norm = _exact("frobenius_norm", frobenius_norm) / _exact("spectral_norm", spectral_norm)
    common = (check_integer("rank", rank) * norm / _exact("epsilon", epsilon, most=1)) ** 2
    log_delta = math.log(check_positive("delta", delta, most=1))
    r = math.ceil(2**10 * Fraction(math.log(8 * check_integer("n", n)) - log_delta) * condition**4 * common)
    c = math.ceil(2**6 * 3**4 * Fraction(math.log(8 * r) - log_delta) * condition**8 * common)
    return SampleSizes(rows=r, columns=c)


def recommendation_threshold(*, frobenius_norm: float, rank: int, epsilon: float, p: float) -> float:
    """σ = (5/6) √(ε²p / 8k) ‖A‖_F (Tang, Theorem 5.3), which goes with η = 1/5.

    A holds each entry of a preference matrix of rank about k with probability p, divided by p.
    """
    share = check_positive("p", p, most=1) / (8 * check_integer("rank", rank))
    scale = check_positive("epsilon", epsilon, most=1) * check_positive("frobenius_norm", frobenius_norm)
    return 5 / 6 * math.sqrt(share) * scale


def _exact(name: str, value: float, most: float = math.inf) -> Fraction:
    # Through the decimal form, so that 0.1 is one tenth.
    return Fraction(repr(check_positive(name, value, most)))
