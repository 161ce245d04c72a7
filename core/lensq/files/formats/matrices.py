"""Matrix Market and NumPy files. A row's number is the user, and a column's number the item."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from lensq.arrays import Array
from lensq.files.columns import Role, listed, match_columns
from lensq.files.formats.objects import array_cells
from lensq.files.options import ReadOptions
from lensq.files.source import RefusedError, Source, damage_errors
from lensq.files.table import CHUNK_ROWS, Chunk, Layout, Table


def read_market(source: Source, roles: Sequence[Role]) -> Table:
    # SciPy is imported where it is used, so that reading a CSV never pays for it.
    from scipy.io import mmread

    with damage_errors("Matrix Market"):
        matrix = mmread(source.open(), spmatrix=False)
    return _matrix_table("Matrix Market", matrix, roles, base=1)


def read_numpy(source: Source, roles: Sequence[Role], options: ReadOptions) -> Table:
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
            return _matrix_table("SciPy sparse matrix", matrix, roles, base=0)
        elif options.sheet is not None or len(loaded) == 1:
            if options.sheet not in (None, *loaded):
                raise RefusedError(f"--sheet {options.sheet!r} is not an array (there are {listed(loaded)})")
            array = loaded[options.sheet or loaded.files[0]]
        else:
            return _column_table("NumPy arrays", dict(loaded), roles)

    if array.dtype.names:
        return _column_table("NumPy records", {name: array[name] for name in array.dtype.names}, roles)
    if array.ndim == 2 and any(role.given for role in roles):
        return _column_table("NumPy array", {str(at + 1): column for at, column in enumerate(array.T)}, roles)
    table = _matrix_table("NumPy matrix", array, roles, base=0)
    if array.ndim == 2 and 2 <= array.shape[1] <= 4:
        table.notes.append("if each row is one rating instead, pass --user-field 1 --item-field 2 and so on")
    return table


def _matrix_table(kind: str, matrix: Any, roles: Sequence[Role], base: int) -> Table:
    """A dense matrix has no rating where it holds 0 or NaN. A vector labels every user but at NaN."""
    if matrix.dtype.kind not in "biuf":
        raise RefusedError(f"holds {matrix.dtype} entries, not real numbers")
    wanted = [role.name for role in roles if role.required]
    dense = isinstance(matrix, np.ndarray)
    if wanted == ["user", "value"] and matrix.shape and max(matrix.shape) == np.prod(matrix.shape):
        vector = (matrix if dense else matrix.toarray()).ravel()
        users = np.flatnonzero(vector == vector)
        columns = {"user": users + base, "value": vector[users]}
    elif wanted == ["user", "item"] and matrix.ndim == 2:
        if dense:
            users, items = np.nonzero((matrix != 0) & (matrix == matrix))
            values = matrix[users, items]
        else:
            entries = matrix.tocoo()
            entries.sum_duplicates()
            users, items, values = entries.row, entries.col, entries.data
        columns = {"user": users + base, "item": items + base, "value": values}
    else:
        raise RefusedError(f"has the shape {matrix.shape}; ratings need a matrix, and labels a vector")

    table = _column_table(kind, columns, [replace(role, given=None) for role in roles])
    names = [{"user": "row", "item": "column", "value": "entry"}[role] for role in columns]
    note = f"shape {' × '.join(map(str, matrix.shape))}; ids count from {base}"
    return replace(table, layout=replace(table.layout, names=names), notes=[note])


def _column_table(kind: str, arrays: Mapping[str, Array], roles: Sequence[Role]) -> Table:
    shapes = {array.shape for array in arrays.values()}
    if len(shapes) != 1 or len(shape := shapes.pop()) != 1:
        raise RefusedError(f"has the arrays {listed(arrays)}; choose with --sheet")
    names = list(arrays)
    layout = Layout(names, match_columns(names, roles))

    def chunks() -> Iterator[Chunk]:
        for start in range(0, shape[0], CHUNK_ROWS):
            rows = np.arange(start, min(start + CHUNK_ROWS, shape[0]))
            with damage_errors(kind):
                parts = {role: arrays[names[at]][rows] for role, at in layout.columns.items()}
                cells = {
                    role: array_cells(pa.array(part.astype(part.dtype.newbyteorder("="))))
                    for role, part in parts.items()
                }
            yield Chunk(cells, rows + 1)

    return Table(kind, layout, chunks)
