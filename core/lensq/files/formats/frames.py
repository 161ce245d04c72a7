"""Reads data that is already in memory: a DataFrame, an Arrow table or a matrix."""

import hashlib
import pickle
from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np
import pyarrow as pa

from lensq.errors import InvalidInputError
from lensq.files.byte_stream import damage_errors
from lensq.files.columns import ORDER_ROLES, Role
from lensq.files.formats import arrow, matrices
from lensq.files.formats.objects import cell_text
from lensq.files.table import Grid, Table, role_of


class Frame:
    """Stands where a file's ByteStream would. Neither pandas nor Polars is imported."""

    compression = None
    size = position = 0

    def __init__(self, data: Any) -> None:
        self.name = type(data).__name__
        self._data = data
        self._matrix = isinstance(data, np.ndarray) or hasattr(data, "tocoo")
        if not self._matrix and not hasattr(data, "__arrow_c_stream__") and not hasattr(data, "reset_index"):
            raise InvalidInputError(f"cannot load a {self.name}: give a path, DataFrame, table or matrix")

    def grid(self, roles: Sequence[Role]) -> Grid:
        if isinstance(self._data, np.ndarray):
            return matrices.read_array(self._data, roles)
        if self._matrix:
            return matrices.read_matrix("SciPy sparse matrix", self._data, roles, base=0)
        with damage_errors("a table"):
            self._data = (_from_pandas if hasattr(self._data, "reset_index") else pa.table)(self._data)
        return arrow.read_table("a table in memory", self._data)

    def digest(self) -> str:
        digest = hashlib.sha256()
        pickle.dump(self._data, SimpleNamespace(write=digest.update), protocol=5)
        return digest.hexdigest()


def digest_of(table: Table) -> str:
    """A hash of the cells that were taken by name, whatever other columns a frame has gained."""
    digest = hashlib.sha256()
    for chunk in table.chunks():
        cells = {role: each for role, each in chunk.cells.items() if role_of(role) not in ORDER_ROLES}
        digest.update(pa.record_batch(cells).drop_columns(list(table.inferred)).serialize())
    return digest.hexdigest()


def _from_pandas(frame: Any) -> Any:
    frame = frame.to_frame() if frame.ndim == 1 else frame
    # A pivot over several levels names each column by a tuple, whose last part is the item.
    named = [(label[-1] if isinstance(label, tuple) else label, column) for label, column in frame.items()]
    levels = [
        ("" if name is None else name, frame.index.get_level_values(at))
        for at, name in enumerate(frame.index.names)
        if name is None or name not in frame.columns
    ]
    labels, columns = zip(*levels, *named, strict=True)
    return pa.table(list(map(_array, columns)), names=list(map(cell_text, labels)))


def _array(column: Any) -> Any:
    if hasattr(column.dtype, "fill_value"):
        column = column.sparse.to_dense()
    try:
        return pa.array(column, from_pandas=True)
    except (pa.ArrowException, OverflowError):
        # Objects of mixed kinds, such as ids that are now numbers and now words.
        return pa.array([cell_text(value) for value in column], pa.string(), mask=np.asarray(column.isna()))
