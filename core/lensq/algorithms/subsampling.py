"""Low-rank approximation from a few rows and columns: FKV by rank, and ModFKV (Tang, Algorithm 2) by σ."""

import math
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple, TypedDict, Unpack

import numpy as np
from scipy import linalg
from scipy.sparse.linalg import ArpackError, aslinearoperator, svds

from lensq.algorithms.access import MatrixAccess
from lensq.algorithms.approximate import read_block
from lensq.algorithms.checks import check_cells, check_draws, check_integer, check_positive, check_rng
from lensq.algorithms.drawing import require_scale, squares
from lensq.algorithms.errors import RankError
from lensq.algorithms.inputs import MatrixLike, as_matrix
from lensq.algorithms.sketch import Sketch, SketchVector
from lensq.errors import InvalidInputError
from lensq.linalg.arrays import Array, Floats, Indices

# A singular value below this share of the largest is rounding error in WW†.
_NEGLIGIBLE = 1e-6


class SketchOptions(TypedDict, total=False):
    """How a routine that is given a matrix sketches it: by `rank` as `fkv`, or by `sigma` as `modfkv`.

    With both, `rank` caps the number of singular values above `sigma`.
    """

    rank: int | None
    sigma: float | None
    rows: int | None
    columns: int | None


def fkv(
    matrix: MatrixLike,
    rank: int,
    *,
    rng: np.random.Generator,
    rows: int | None = None,
    columns: int | None = None,
) -> Sketch:
    """Approximate the top `rank` singular values and right vectors (Frieze, Kannan and Vempala).

    It reads `rows` × `columns` entries, whatever the dimension. Errors fall as 1/√rows and 1/√columns.
    Raise both when the singular values that you want are small beside ‖A‖_F, and `columns` first for
    regression. The default is 40 rows for each unit of rank, from 400 to 2,000, and up to ten times as
    many columns.
    """
    return as_sketch(matrix, rng, rank=rank, rows=rows, columns=columns)


def modfkv(
    matrix: MatrixLike,
    sigma: float,
    *,
    rng: np.random.Generator,
    rows: int | None = None,
    columns: int | None = None,
) -> Sketch:
    """Approximate the singular values above `sigma`, and their right vectors (Tang, Algorithm 2).

    The paper takes rows = columns = q, which `modfkv_sizes` gives. The defaults are those of `fkv`, with
    K = ‖A‖_F² / σ² for the rank.
    """
    return as_sketch(matrix, rng, sigma=sigma, rows=rows, columns=columns)


def as_sketch(
    source: MatrixLike | Sketch, rng: np.random.Generator, **options: Unpack[SketchOptions]
) -> Sketch:
    """Sketch a matrix, or cut an existing sketch down to `rank` or `sigma`."""
    check_rng(rng)
    if unknown := options.keys() - SketchOptions.__annotations__.keys():
        raise InvalidInputError(f"{min(unknown)} is not an option: use rank, sigma, rows or columns")
    rank, sigma = options.get("rank"), options.get("sigma")
    if isinstance(source, Sketch):
        if options.get("rows") is not None or options.get("columns") is not None:
            raise InvalidInputError("a sketch is already sampled: drop rows and columns, or pass the matrix")
        return source.truncate(rank=rank, sigma=sigma)
    matrix = as_matrix(source)
    if rank is not None and check_integer("rank", rank) > min(matrix.shape):
        raise RankError(
            f"rank is {rank}, but a matrix of shape {matrix.shape} has {min(matrix.shape)} at most"
        )
    plan = plan_sketch(matrix, rank, sigma, options.get("rows"), options.get("columns"))
    sketch = sample_columns_and_decompose(matrix, *sample_scaled_rows(matrix, plan.rows, rng), plan, rng)
    if sigma is None and rank is not None and sketch.rank < rank:
        raise RankError(
            f"rank is {rank}, but the sampled block has rank {sketch.rank}: ask for no more than that, "
            "or sample more rows and columns if the matrix's rank is higher"
        )
    return sketch.truncate(sigma=sigma)


@dataclass(frozen=True)
class SketchSize:
    """The size of the block W, and the most singular values to take from it."""

    rows: int
    columns: int
    rank: int


def plan_sketch(
    matrix: MatrixAccess, rank: int | None, sigma: float | None, rows: int | None, columns: int | None
) -> SketchSize:
    """Fill in the defaults, and refuse a size that cannot fit before anything is drawn."""
    m, n = matrix.shape
    norm = matrix.frobenius_norm()
    require_scale("the matrix", norm)
    limits = [] if rank is None else [check_integer("rank", rank)]
    if sigma is not None:
        # At most K = ‖A‖_F² / σ² singular values can exceed σ.
        limits.append(max(1, math.ceil(min(norm / check_positive("sigma", sigma), 2**31) ** 2)))
    if not limits:
        raise InvalidInputError("give rank (for FKV) or sigma (for ModFKV)")
    k = min(*limits, m, n)
    if rows is None:
        rows = max(min(40 * k, 2000), 400, 2 * min(rank or 0, m, n))
    rows = check_draws("rows", rows, least=1)
    if columns is None:
        columns = max(min(10 * rows, 8000), rows)
    columns = check_draws("columns", columns, least=1)
    k = min(k, rows, columns)
    # A row or column that is drawn twice is held once, so the block is never larger than the matrix.
    check_cells("the sampled block", min(rows, m), min(columns, n), "sample fewer rows or columns")
    check_cells("Û", rows, k, "sample fewer rows, or ask for fewer singular values")
    return SketchSize(rows, columns, k)


def sample_scaled_rows(matrix: MatrixAccess, count: int, rng: np.random.Generator) -> tuple[Indices, Floats]:
    """Rows i_1 … i_r ~ D_Ã, and the scales 1 / √(r D_Ã(i_s)) that make E[S†S] = A†A."""
    rows = matrix.sample_rows(count, rng)
    distinct, places = np.unique(rows, return_inverse=True)
    return rows, matrix.frobenius_norm() / (math.sqrt(count) * matrix.row_norms(distinct)[places])


def sample_columns_and_decompose(
    matrix: MatrixAccess, rows: Indices, scales: Floats, plan: SketchSize, rng: np.random.Generator
) -> Sketch:
    """The rest of Algorithm 2: columns j_1 … j_c ~ F, the block W, and its left singular vectors."""
    columns = matrix.sample_columns(rows[rng.integers(plan.rows, size=plan.columns)], rng)

    # t copies of a row or column act as one copy scaled by √t, which keeps W small.
    i, first, places, row_copies = np.unique(rows, return_index=True, return_inverse=True, return_counts=True)
    j, column_copies = np.unique(columns, return_counts=True)
    block, envelope = read_block(matrix, i, j)
    f = (row_copies / matrix.row_norms(i) ** 2) @ envelope / plan.rows  # F(j), the mean of D_{A_i}(j)
    del envelope
    w = block * (scales[first] * np.sqrt(row_copies))[:, None]
    w *= np.sqrt(column_copies / (plan.columns * f))

    left, values = _top_left_singular(w, min(plan.rank, *w.shape), rng)
    if not values[0] > 0:
        raise RankError("every sampled entry is zero: sample more rows and columns")
    keep = values > _NEGLIGIBLE * values[0]
    return Sketch(matrix, rows, scales, (left[:, keep] / np.sqrt(row_copies)[:, None])[places], values[keep])


def _top_left_singular(w: Array, rank: int, rng: np.random.Generator) -> tuple[Array, Floats]:
    short = min(w.shape)
    if short > 1000 and rank < short // 50:
        # Lanczos reaches the same precision in O(rck), against O(r²c) for the dense solver below.
        with suppress(ArpackError):
            # ARPACK's tolerance is absolute for small values, so it is given a matrix of norm 1.
            norm = float(np.linalg.norm(w)) or 1.0
            left, values, _ = svds(aslinearoperator(w) / norm, rank, v0=rng.standard_normal(short))
            order = np.argsort(-values)
            return left[:, order], norm * values[order]
    wide = w.shape[0] == short
    gram = w @ w.conj().T if wide else w.conj().T @ w
    vectors = linalg.eigh(gram, driver="evd")[1][:, : -rank - 1 : -1]
    image = w.conj().T @ vectors if wide else w @ vectors
    values = np.sqrt(squares(image).sum(axis=0))
    left = vectors if wide else image / np.where(values > 0, values, 1.0)
    order = np.argsort(-values, kind="stable")
    return left[:, order], values[order]


class PrincipalComponents(NamedTuple):
    """The top singular values, and query and sample access to each right singular vector."""

    singular_values: Floats
    vectors: tuple[SketchVector, ...]


def pca(
    matrix: MatrixLike | Sketch, *, rng: np.random.Generator, **options: Unpack[SketchOptions]
) -> PrincipalComponents:
    """The principal components of the rows, by `rank` or by `sigma`. The rows are not centred.

    It follows Tang, "An overview of quantum-inspired classical sampling".
    Each vector is known only up to sign or phase, and only as well as its singular value stands apart.
    """
    sketch = as_sketch(matrix, rng, **options)
    return PrincipalComponents(sketch.singular_values, tuple(map(sketch.combine, np.eye(sketch.rank))))
