"""Writes Arrow tables as CSV or Parquet files."""

import os
import secrets
from collections.abc import Iterable
from contextlib import suppress
from itertools import chain
from typing import Any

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
    partial, rows = f"{path}.{secrets.token_hex(4)}.partial", 0
    try:
        with open(partial, "xb") as out:
            first = next(waiting := iter(tables))
            kind = pyarrow.csv.CSVWriter if suffix == ".csv" else pq.ParquetWriter
            with kind(out, first.schema) as writer:
                for table in filter(len, chain([first], waiting)):
                    for at, field in enumerate(table.schema):
                        if suffix == ".csv" and pa.types.is_string(field.type):
                            table = table.set_column(at, field, guard(table[at], exactly=False))
                    writer.write(table)
                    rows += len(table)
        os.replace(partial, path)
    except OSError as error:
        raise InvalidInputError(f"cannot write {path}: {error.strerror or error}") from None
    finally:
        with suppress(OSError):
            os.remove(partial)
    return rows
