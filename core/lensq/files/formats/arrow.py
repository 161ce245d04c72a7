"""Reads the wanted columns of Parquet files and Arrow tables. Nested names are dotted."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from lensq import limits
from lensq.files.byte_stream import ByteStream, damage_errors, too_long
from lensq.files.cells import as_mask, lists_of
from lensq.files.formats.objects import array_cells, cell_text
from lensq.files.table import CHUNK_ROWS, SAMPLE_ROWS, Cells, Chunk, Columns, Grid, GridRow

# Given the places of some columns and a number of rows, it yields those columns for so many rows at a time.
_Batches: TypeAlias = Callable[[list[int], int], Iterable[Sequence[Any]]]

_CHUNK_CELLS = 10 * CHUNK_ROWS


def read_parquet(source: ByteStream) -> Grid:
    with damage_errors("Parquet"):
        schema = pq.read_schema(source.open())

    def batches(places: list[int], size: int) -> Iterator[list[Any]]:
        names = [schema.names[at] for at in places]
        with pq.ParquetFile(source.open(), pre_buffer=False, buffer_size=2**20) as file:
            _check_sizes(file.metadata, names)
            for batch in file.iter_batches(size, columns=names, use_threads=False):
                yield [batch[name] for name in names]

    return _grid("Parquet", schema, batches)


def read_table(kind: str, table: Any) -> Grid:
    def batches(places: list[int], size: int) -> Iterator[list[Any]]:
        for start in range(0, len(table), size):
            yield [table.column(at).slice(start, size).combine_chunks() for at in places]

    return _grid(kind, table.schema, batches)


def _check_sizes(metadata: Any, names: Sequence[str]) -> None:
    """A page is unpacked whole, so one with an endless cell must not be opened."""
    wanted = set(names)
    for group in map(metadata.row_group, range(metadata.num_row_groups)):
        for column in map(group.column, range(group.num_columns)):
            name = column.path_in_schema.partition(".")[0]
            most = limits.RECORD_BYTES * min(group.num_rows, 64) + 2 * limits.TITLE_BYTES * column.num_values
            if name in wanted and group.num_rows and column.total_uncompressed_size > most:
                raise too_long(f"a cell of the column {name!r}")


def _grid(kind: str, schema: Any, batches: _Batches) -> Grid:
    found = [(at, *leaf) for at, field in enumerate(schema) for leaf in _leaves(field.type)]
    tops = schema.names
    names = [".".join((tops[at], *path)) for at, path, _ in found]

    def read(places: Sequence[int], size: int, vector: int | None = None) -> Iterator[list[Cells]]:
        wanted = list(dict.fromkeys(found[place][0] for place in places))
        with damage_errors(kind):
            for arrays in batches(wanted, size):
                by_place = dict(zip(wanted, arrays, strict=True))
                yield [_cells(by_place[found[at][0]], found[at][1], at == vector) for at in places]

    def sample() -> list[GridRow]:
        columns = [cells.to_pylist() for cells in next(read(range(len(names)), SAMPLE_ROWS), [])]
        return [
            GridRow(at, list(map(cell_text, row))) for at, row in enumerate(zip(*columns, strict=True), 1)
        ]

    def chunks(columns: Columns) -> Iterator[Chunk]:
        row, size = 1, min(CHUNK_ROWS, max(SAMPLE_ROWS, _CHUNK_CELLS // len(columns.places)))
        for cells in read(list(columns.places.values()), size, columns.places.get("vector")):
            yield Chunk(dict(zip(columns.places, cells, strict=True)), np.arange(row, row + len(cells[0])))
            row += len(cells[0])

    zoned = [name for name, (_, _, leaf) in zip(names, found, strict=True) if getattr(leaf, "tz", None)]
    return Grid(kind, names, sample, chunks, zoned=zoned)


def _is_list(kind: Any) -> bool:
    return type(kind) in (pa.ListType, pa.LargeListType, pa.FixedSizeListType)


def _leaves(kind: Any) -> list[tuple[tuple[str, ...], Any]]:
    """The path and the type of each value inside lists and structs."""
    if _is_list(kind):
        return _leaves(kind.value_type)
    if pa.types.is_struct(kind):
        return [((field.name, *path), leaf) for field in kind for path, leaf in _leaves(field.type)]
    return [((), kind)]


def _cells(array: Any, path: Sequence[str], vector: bool) -> Cells:
    """The numbers of a `vector` stay numbers: as text they would take ten times as long."""
    if _is_list(array.type):
        sizes = pc.list_value_length(array).fill_null(0).to_numpy()
        flat = pc.list_flatten(array)
        plain = vector and pa.types.is_primitive(flat.type)
        return lists_of(flat if plain else _cells(flat, path, vector), sizes, as_mask(array.is_null()))
    return _cells(pc.struct_field(array, [path[0]]), path[1:], vector) if path else array_cells(array)
