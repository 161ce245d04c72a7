"""Reads Matrix Market and NumPy files. A row's number is the user, and a column's number the item."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from lensq import limits
from lensq.files.byte_stream import BadFileError, ByteStream, damage_errors
from lensq.files.columns import Role, choose_sheet, listed, wants_ratings
from lensq.files.formats.arrow import read_table
from lensq.files.options import ReadOptions
from lensq.files.table import Grid
from lensq.files.text import split_lines
from lensq.linalg.arrays import Array

_NAMES = {"user": "row", "item": "column", "value": "entry"}


def read_market(source: ByteStream, roles: Sequence[Role]) -> Grid:
    # SciPy is imported where it is used, so that reading a CSV never pays for it.
    from scipy.io import mminfo, mmread

    held = sum(len(lines) for _, lines in split_lines(source.blocks()))
    with damage_errors("Matrix Market"):
        rows, columns, entries, form, _, symmetry = mminfo(source.open())
        if form == "array":
            entries = rows * columns if symmetry == "general" else rows * (columns - 1) // 2
        # SciPy allocates what the header promises.
        if entries > held:
            raise BadFileError(f"its header promises {entries:,} entries, but it has only {held:,} lines")
        matrix = mmread(source.open(), spmatrix=False)
    return read_matrix("Matrix Market", matrix, roles, base=1)


def read_numpy(source: ByteStream, roles: Sequence[Role], options: ReadOptions) -> Grid:
    from scipy.sparse import load_npz

    with damage_errors("a NumPy file"):
        loaded = np.load(source.open(), allow_pickle=False)
        if isinstance(loaded, np.ndarray):
            array = loaded
        elif {"format", "shape", "data"} <= set(loaded):
            matrix = load_npz(source.open())
            if matrix.format in ("csr", "csc", "bsr"):
                # SciPy's compiled code trusts the indices.
                matrix.check_format()
            return read_matrix("SciPy sparse matrix", matrix, roles, base=0)
        elif options.sheet is not None or len(loaded) == 1:
            array = loaded[choose_sheet("arrays", loaded, loaded.files, options.sheet)]
        else:
            return _read_columns("NumPy arrays", dict(loaded))
    return read_array(array, roles)


def read_array(array: Array, roles: Sequence[Role]) -> Grid:
    array = np.asarray(array)
    if array.dtype.names:
        return _read_columns("NumPy records", {name: array[name] for name in array.dtype.names})
    if array.ndim == 2 and any(role.given for role in roles):
        return _read_columns("NumPy array", {str(at + 1): column for at, column in enumerate(array.T)})
    grid = read_matrix("NumPy matrix", array, roles, base=0)
    if array.ndim == 2 and 2 <= array.shape[1] <= 4:
        grid.warn("if each row is one rating, pass flags like --user-field 1 --item-field 2 --value-field 3")
    return grid


def read_matrix(kind: str, matrix: Any, roles: Sequence[Role], base: int) -> Grid:
    """A dense matrix has no rating where it holds 0 or NaN. A vector labels every user but at NaN."""
    if matrix.dtype.kind not in "biuf":
        raise BadFileError(f"holds {matrix.dtype} entries, not real numbers")
    dense = isinstance(matrix, np.ndarray)
    if roles[-1].name == "value" and matrix.shape and max(matrix.shape) == math.prod(matrix.shape):
        if not dense and max(matrix.shape) > limits.LABELS:
            raise BadFileError(f"has more than the limit of {limits.LABELS} labels")
        vector = (matrix if dense else matrix.toarray()).ravel()
        users = np.flatnonzero(vector == vector)
        columns = {"user": users + base, "value": vector[users]}
    elif wants_ratings(roles) and matrix.ndim == 2:
        if dense:
            users, items = np.nonzero((matrix != 0) & (matrix == matrix))
            values = matrix[users, items]
        else:
            # A copy, since summing reorders the caller's own matrix otherwise.
            entries = matrix.tocoo(copy=True)
            entries.sum_duplicates()
            users, items, values = entries.row, entries.col, entries.data
        columns = {"user": users + base, "item": items + base, "value": values}
    else:
        raise BadFileError(f"has the shape {matrix.shape}; ratings need a matrix, and labels a vector")

    grid = _read_columns(kind, {_NAMES[role]: column for role, column in columns.items()})
    grid.notes.append(f"shape {' × '.join(map(str, matrix.shape))}; ids count from {base}")
    return replace(grid, places={role: at for at, role in enumerate(columns)})


def _read_columns(kind: str, arrays: Mapping[str, Array]) -> Grid:
    shapes = {array.shape for array in arrays.values()}
    if len(shapes) != 1 or len(shapes.pop()) != 1:
        raise BadFileError(f"has the arrays {listed(arrays)}; choose with --sheet")
    with damage_errors(kind):
        native = {key: each.astype(each.dtype.newbyteorder("="), copy=False) for key, each in arrays.items()}
        return read_table(kind, pa.table(native))
