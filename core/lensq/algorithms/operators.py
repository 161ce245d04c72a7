"""The whole matrix behind an access object, for the routines that give up sublinear time to be exact."""

from typing import Any

import numpy as np
from scipy.sparse.linalg import aslinearoperator

from lensq.algorithms.access import MatrixAccess, SparseAccess
from lensq.algorithms.checks import check_cells
from lensq.algorithms.memory import DenseMatrix, FactoredMatrix


def whole_matrix(matrix: MatrixAccess, advice: str) -> Any:
    """An array, a sparse matrix or a LinearOperator: whichever multiplies fastest."""
    if isinstance(matrix, DenseMatrix):
        return matrix.values
    if isinstance(matrix, FactoredMatrix):
        return aslinearoperator(matrix.left) @ aslinearoperator(matrix.right)
    m, n = matrix.shape
    if isinstance(matrix, SparseAccess):
        check_cells("a row or column of the matrix", 1, max(m, n), advice)
        return matrix.sparse_rows()
    check_cells("the whole matrix", m, n, advice)
    return matrix.submatrix(np.arange(m), np.arange(n))
