"""Matrices with a chosen spectrum, and the same matrix behind every kind of access."""

import numpy as np
from scipy import sparse

from lensq.algorithms import ApproximateMatrix, FactoredMatrix, FormulaMatrix, TreeMatrix
from tests.support.statistics import chi_square_p

# A right distribution falls below this p-value once in 10,000 seeds.
SIGNIFICANCE = 1e-4


def gaussian(rng, shape, dtype=float):
    values = rng.normal(size=shape)
    return values + 1j * rng.normal(size=shape) if dtype is complex else values


def with_spectrum(rng, shape, singular_values, dtype=float):
    u, v = (np.linalg.qr(gaussian(rng, (size, len(singular_values)), dtype))[0] for size in shape)
    return (u * singular_values) @ v.conj().T


def relative_error(estimate, truth):
    return np.linalg.norm(estimate - truth) / np.linalg.norm(truth)


def follows(draws, weights):
    """Whether the draws pass a chi-square test against the distribution proportional to `weights`."""
    return chi_square_p(np.bincount(draws, minlength=len(weights)), weights) > SIGNIFICANCE


def as_tree(a):
    tree = TreeMatrix(a.shape)
    for position in zip(*a.nonzero(), strict=True):
        tree[position] = a[position]
    return tree


def as_formula(a):
    norms = np.linalg.norm(a, axis=1)
    return FormulaMatrix(
        a.shape,
        lambda i, j: a[i, j],
        bound=np.abs(a).max(),
        row_norm=lambda i: norms[i],
        frobenius_norm=np.linalg.norm(a),
    )


def as_approximate(a):
    """Its guide is off by a factor between 1 and 2 in each entry, so probabilities are within 1/4."""
    guide = np.abs(a) * np.outer(np.linspace(1, 1.4, a.shape[0]), np.linspace(1, 1.4, a.shape[1]))
    return ApproximateMatrix(lambda i, j: a[i, j], guide, c=0.25, frobenius_norm=np.linalg.norm(a))


EXACT_FORMS = {
    "array": lambda a: a,
    "sparse": sparse.csr_array,
    "factored": lambda a: FactoredMatrix(a, np.eye(a.shape[1])),
    "tree": as_tree,
    "formula": as_formula,
}
FORMS = EXACT_FORMS | {"approximate": as_approximate}
