"""Writes Arrow tables as CSV or Parquet files."""

import os
import secrets
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import chain
from typing import IO, Any

import msgspec
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq

from lensq.errors import InvalidInputError
from lensq.files.byte_stream import Path
from lensq.files.formulas import guard


def write_table(path: Path, tables: Iterable[Any]) -> int:
    """Write tables of one schema as .csv or .parquet, and count their rows. The file appears whole or not."""
    path = os.fspath(path)
    suffix = os.path.splitext(path)[1].lower()
    if suffix not in (".csv", ".parquet"):
        raise InvalidInputError(f"--output must end in .csv or .parquet, unlike {path!r}")
    with whole_file(path) as out:
        return write_csv(out, tables) if suffix == ".csv" else _write(pq.ParquetWriter, out, tables)


def write_csv(out: IO[bytes], tables: Iterable[Any]) -> int:
    """A list or a map becomes JSON, and text that a spreadsheet would run gets an apostrophe."""
    return _write(pyarrow.csv.CSVWriter, out, map(_as_cells, tables))


@contextmanager
def whole_file(path: str) -> Iterator[IO[bytes]]:
    """A file that gets its name only once it is complete."""
    partial = f"{path}.{secrets.token_hex(4)}.partial"
    try:
        with open(partial, "xb") as out:
            yield out
        os.replace(partial, path)
    except OSError as error:
        raise InvalidInputError(f"cannot write {path}: {error.strerror or error}") from None
    finally:
        with suppress(OSError):
            os.remove(partial)


def _write(kind: Any, out: IO[bytes], tables: Iterable[Any]) -> int:
    first, rows = next(waiting := iter(tables)), 0
    with kind(out, first.schema) as writer:
        for table in filter(len, chain([first], waiting)):
            writer.write(table)
            rows += len(table)
    return rows


def _as_cells(table: Any) -> Any:
    for at, field in enumerate(table.schema):
        if pa.types.is_string(field.type):
            table = table.set_column(at, field, guard(table[at], exactly=False))
        elif pa.types.is_nested(field.type):
            plain = dict if pa.types.is_map(field.type) else list
            texts = [
                None if each is None else msgspec.json.encode(plain(each)) for each in table[at].to_pylist()
            ]
            table = table.set_column(at, field.name, pa.array(texts, pa.string()))
    return table
