"""Subspace iteration (Halko, Martinsson and Tropp 2011, section 4.5), ending in Rayleigh–Ritz."""

from concurrent.futures import Executor
from typing import Any

import numpy as np

from lensq.algorithms.products import gram_times, inner, thread_pool, times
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
        if passes == 0:
            basis, _ = _qr(basis, pool)
        for _ in range(passes):
            basis, _ = _qr(gram_times(matrix, basis, pool), pool, rough=True)
        return _rayleigh_ritz(matrix, basis, rank, pool)


def _rayleigh_ritz(matrix: Any, basis: Array, rank: int, pool: Executor) -> tuple[Floats, Array]:
    """The SVD of UᴴA, where U is an orthonormal basis of A·basis. U itself is never formed."""
    image = gram_times(matrix, basis, pool)
    energies, directions = np.linalg.eigh(inner(basis, image, pool))
    real = energies > 32 * np.finfo(basis.dtype).eps * max(energies[-1], 0.0)
    # With W = directions / √energies, U = A·basis·W, and so AᴴU = image·W = Q·R·W.
    q, r = _qr(image, pool)
    rotation, values, _ = np.linalg.svd(r @ (directions[:, real] / np.sqrt(energies[real])), False)
    return values[:rank], times(q, rotation[:, :rank], pool)


def _qr(block: Array, pool: Executor, *, rough: bool = False) -> tuple[Array, Array]:
    """Cholesky QR, which is two matrix products; Householder QR where the columns are too nearly dependent.

    A `rough` Q is well conditioned, but may be orthonormal to two digits only.
    """
    gram = inner(block, block, pool)
    if not np.isfinite(gram).all():
        raise InvalidInputError("the matrix holds NaN, or values too large for its precision")
    try:
        r = np.linalg.cholesky(gram, upper=True)
        inverse = np.linalg.inv(r)
    except np.linalg.LinAlgError:
        return np.linalg.qr(block)
    # QᴴQ misses the identity by about the rounding error times this.
    growth = (np.abs(inverse) ** 2 * gram.diagonal().real[:, None]).sum(axis=0).max()
    if not growth * np.finfo(block.dtype).eps < 1e-3:
        return np.linalg.qr(block)
    q = times(block, inverse, pool)
    if rough or growth < 100:
        return q, r
    q, correction = _qr(q, pool, rough=True)
    return q, correction @ r
