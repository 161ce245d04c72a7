"""Parquet, of which only the wanted columns are read."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from lensq.files.columns import Role, match_columns
from lensq.files.formats.objects import array_cells
from lensq.files.source import Source, damage_errors
from lensq.files.table import CHUNK_ROWS, Chunk, Layout, Table


def read(source: Source, roles: Sequence[Role]) -> Table:
    with damage_errors("Parquet"):
        names = _flat(pq.read_schema(source.open()).empty_table()).column_names
    layout = Layout(names, match_columns(names, roles))
    wanted = {role: names[at] for role, at in layout.columns.items()}

    def chunks() -> Iterator[Chunk]:
        row = 1
        with damage_errors("Parquet"), pq.ParquetFile(source.open(), pre_buffer=False) as file:
            for batch in file.iter_batches(CHUNK_ROWS, columns=list(wanted.values()), use_threads=False):
                table = _flat(pa.Table.from_batches([batch]))
                cells = {role: array_cells(table[name].combine_chunks()) for role, name in wanted.items()}
                yield Chunk(cells, np.arange(row, row + len(table)))
                row += len(table)

    return Table("Parquet", layout, chunks)


def _flat(table: Any) -> Any:
    """Nested columns become dotted names, as in JSON."""
    while any(pa.types.is_struct(column.type) for column in table.schema):
        table = table.flatten()
    return table
