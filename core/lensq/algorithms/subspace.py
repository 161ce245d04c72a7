"""Subspace iteration (Halko, Martinsson and Tropp 2011, section 4.5), ending in Rayleigh–Ritz."""

from concurrent.futures import Executor
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from lensq.algorithms.products import gram_operator, inner, thread_pool, times
from lensq.arrays import Array, Floats
from lensq.errors import InvalidInputError


def subspace_iteration(matrix: Any, start: Array, rank: int, passes: int) -> tuple[Floats, Array]:
    """The largest singular values of `matrix`, in falling order, and its right singular vectors as columns.

    `matrix` is dense, sparse or a LinearOperator, real or complex, in single or double precision. The columns
    of `start` are guesses at the vectors, and need not be orthogonal or independent. Give it more columns
    than `rank`, or raise `passes`, when the singular values near the cut are close together.

    Fewer than `rank` pairs come back if the rest are lost in rounding: that is, below about 1e-7 of the
    largest in double precision, or 2e-3 in single.
    """
    if start.ndim != 2 or len(start) != matrix.shape[1]:
        raise InvalidInputError(f"start must have one row for each of the {matrix.shape[1]} columns")
    if rank < 0 or passes < 0:
        raise InvalidInputError("rank and passes must not be negative")
    dtype = np.result_type(matrix.dtype, np.complex64 if np.iscomplexobj(start) else np.float32)
    basis = np.ascontiguousarray(start, dtype)
    if rank == 0 or 0 in basis.shape:
        return np.empty(0), basis[:, :0]
    with thread_pool() as pool:
        gram = gram_operator(matrix, dtype, pool)
        if passes == 0:
            basis = _orthonormal(basis, pool)
        for _ in range(passes):
            basis = _orthonormal(gram(basis), pool)
        return _rayleigh_ritz(basis, gram(basis), rank, pool)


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


def _orthonormal(block: Array, pool: Executor) -> Array:
    """A basis of the block's columns, orthonormal to about three digits or better."""
    qr = _qr(block, pool)
    return times(qr.block, qr.change, pool)


def _qr(block: Array, pool: Executor) -> _QR:
    """Cholesky QR, which needs only products; Householder QR where the columns are too nearly dependent."""
    gram = inner(block, block, pool)
    if not np.isfinite(gram).all():
        raise InvalidInputError("the matrix holds NaN, or values too large for its precision")
    with suppress(np.linalg.LinAlgError), np.errstate(over="ignore"):
        r = np.linalg.cholesky(gram, upper=True)
        inverse = np.linalg.inv(r)
        growth = (np.abs(inverse) ** 2 * gram.diagonal().real[:, None]).sum(axis=0).max()
        if growth * np.finfo(block.dtype).eps < 1e-3:
            return _QR(block, inverse, r, growth)
    q, r = np.linalg.qr(block)
    return _QR(q, np.eye(len(r)), r, 1.0)
