"""Subspace iteration (Halko, Martinsson and Tropp 2011, section 4.5), ending in Rayleigh–Ritz."""

from collections.abc import Callable
from concurrent.futures import Executor
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from lensq.errors import InvalidInputError
from lensq.linalg.arrays import Array, Floats
from lensq.linalg.products import inner, times
from lensq.linalg.threads import thread_pool


def subspace_iteration(
    gram: Callable[[Array], Array], basis: Array, rank: int, passes: int
) -> tuple[Floats, Array]:
    """A's largest singular values and their right vectors, given the function block → AᴴA·block.

    The columns of `basis` are the start, and need not be orthogonal or independent. Fewer than `rank` pairs
    come back if the rest are lost in rounding: that is, below about 1e-7 of the largest in double
    precision, or 2e-3 in single.
    """
    if rank == 0 or 0 in basis.shape:
        return np.empty(0), basis[:, :0]
    if passes == 0:
        basis = _orthonormal(basis)
    for _ in range(passes):
        basis = _orthonormal(_scaled(gram(basis))[0])
    image, scale = _scaled(gram(basis))
    with thread_pool() as pool:
        values, vectors = _rayleigh_ritz(basis, image, rank, pool)
    return values * np.sqrt(scale), vectors


def _scaled(image: Array) -> tuple[Array, float]:
    """The image over its largest entry, in place. Its own Gram matrix holds fourth powers of A's scale."""
    peak = float(np.abs(image).max() if image.dtype.kind == "c" else max(image.max(), -image.min())) or 1.0
    if not np.isfinite(peak):
        raise InvalidInputError("the matrix holds NaN, or values too large for its precision")
    image /= peak
    return image, peak


class _QR(NamedTuple):
    """Q is block · change. It is left as two factors, so that a further rotation can join `change`."""

    block: Array
    change: Array
    r: Array
    # QᴴQ misses the identity by about the rounding error times this.
    growth: float


def _rayleigh_ritz(basis: Array, image: Array, rank: int, pool: Executor) -> tuple[Floats, Array]:
    """The SVD of UᴴA, where U is an orthonormal basis of A·basis, given image = AᴴA·basis."""
    qr = _qr(image, pool)
    if qr.growth > 100:
        again = _qr(times(qr.block, qr.change, pool), pool)
        qr = again._replace(r=again.r @ qr.r)
    energies, directions = np.linalg.eigh(inner(basis, image, pool))
    real = energies > 32 * np.finfo(basis.dtype).eps * max(energies[-1], 0.0)
    # With W = directions / √energies, U = A·basis·W, and so AᴴU = image·W = Q·R·W.
    rotation, values, _ = np.linalg.svd(qr.r @ (directions[:, real] / np.sqrt(energies[real])), False)
    return values[:rank], times(qr.block, qr.change @ rotation[:, :rank], pool)


def _orthonormal(block: Array) -> Array:
    """A basis of the block's columns, orthonormal to about three digits or better."""
    with thread_pool() as pool:
        qr = _qr(block, pool)
        return times(qr.block, qr.change, pool)


def _qr(block: Array, pool: Executor) -> _QR:
    """Cholesky QR, which needs only products; Householder QR where the columns are too nearly dependent."""
    gram = inner(block, block, pool)
    with suppress(np.linalg.LinAlgError), np.errstate(over="ignore"):
        r = np.linalg.cholesky(gram, upper=True)
        inverse = np.linalg.inv(r)
        growth = (np.abs(inverse) ** 2 * gram.diagonal().real[:, None]).sum(axis=0).max()
        if growth * np.finfo(block.dtype).eps < 1e-3:
            return _QR(block, inverse, r, growth)
    q, r = np.linalg.qr(block)
    return _QR(q, np.eye(len(r)), r, 1.0)
