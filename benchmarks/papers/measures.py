"""The paper's error measures η, and plain ℓ2 errors, which a tiny true value cannot inflate."""

import numpy as np

from lensq.algorithms import TruncatedSVD
from lensq.linalg.arrays import Floats


def relative_errors(estimate: Floats, truth: Floats) -> Floats:
    return np.abs(estimate - truth) / np.abs(truth)


def l2_error(estimate: Floats, truth: Floats) -> float:
    return np.linalg.norm(estimate - truth) / np.linalg.norm(truth)


def signs(estimate: Floats, truth: Floats) -> Floats:
    """A singular vector is known only up to sign. These flip each column of `estimate` toward the truth."""
    return np.where((estimate * truth).sum(axis=0) < 0, -1.0, 1.0)


def product_error(estimate: tuple[Floats, Floats], truth: tuple[Floats, Floats]) -> float:
    """‖LRᵀ − L₀R₀ᵀ‖_F / ‖L₀R₀ᵀ‖_F for two pairs (L, R), without forming either product."""

    def norm(left: Floats, right: Floats) -> float:
        return np.linalg.norm(np.linalg.qr(left, mode="r") @ np.linalg.qr(right, mode="r").T)

    return norm(np.hstack([estimate[0], -truth[0]]), np.hstack([estimate[1], truth[1]])) / norm(*truth)


def matrix_errors(
    truth: TruncatedSVD, true_lambdas: Floats, estimate: TruncatedSVD, lambdas: Floats
) -> dict[str, float]:
    """The measures of Tables 2, 4 and 6, for two TruncatedSVDs and the coefficients λ of x = Σ λ_l v_l."""
    u, sigma, v = truth
    u_hat, sigma_hat, v_hat = estimate
    return {
        "ησ": relative_errors(sigma_hat, sigma).mean(),
        "ηA": product_error((u_hat * sigma_hat, v_hat), (u * sigma, v)),
        "ηA+": product_error((v_hat / sigma_hat, u_hat), (v / sigma, u)),
        "ηλ": relative_errors(signs(v_hat, v) * lambdas, true_lambdas).mean(),
        "ηx": np.median(relative_errors(v_hat @ lambdas, v @ true_lambdas)),
        "λ in ℓ2": l2_error(signs(v_hat, v) * lambdas, true_lambdas),
    }
