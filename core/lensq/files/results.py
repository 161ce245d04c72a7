"""Recommendations as Arrow tables, and tables as CSV or Parquet files."""

import os
import secrets
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import chain, islice
from typing import TYPE_CHECKING, Any, Unpack

import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq

from lensq import limits
from lensq.answers import Recommendation, RecommendOptions
from lensq.errors import InvalidInputError
from lensq.files.formulas import guard
from lensq.files.source import Path

if TYPE_CHECKING:
    from lensq.client import Client
    from lensq.engine import Sampler

_USERS_AT_ONCE = 1000
_SCHEMA = pa.schema(
    {
        "user": pa.string(),
        "rank": pa.int32(),
        "item": pa.string(),
        "score": pa.float64(),
        "title": pa.string(),
    }
)


def recommend_all(sampler: "Sampler | Client", count: int = 10, **options: Unpack[RecommendOptions]) -> Any:
    """The items of every user with a rating, as a pyarrow.Table of user, rank from 1, item, score and title.

    The options are those of `recommend`. With `probabilities`, there is a column `probability` too.
    """
    answers = answers_for(sampler, sampler.users(), count, **options)
    return pa.concat_tables(as_tables(answers, probabilities=bool(options.get("probabilities"))))


def answers_for(
    sampler: "Sampler | Client", users: Iterable[str], count: int, **options: Unpack[RecommendOptions]
) -> Iterator[Recommendation]:
    """Any number of users' answers, asked for in calls that stay within the limits."""
    waiting = iter(users)
    entries = max(1, count * (1 + options.get("explain", 0)))
    while some := list(islice(waiting, max(1, min(_USERS_AT_ONCE, limits.LIST_LENGTH // entries)))):
        yield from sampler.recommend_many(some, count, **options)


def as_tables(answers: Iterable[Recommendation], *, probabilities: bool = False) -> Iterator[Any]:
    """A row for each recommended item. There is always one table, so that the columns are known."""
    schema = _SCHEMA.append(pa.field("probability", pa.float64())) if probabilities else _SCHEMA
    yield schema.empty_table()
    waiting = iter(answers)
    while some := list(islice(waiting, 10 * _USERS_AT_ONCE)):
        rows = [
            (answer.user, rank, each.item, each.score, each.title, each.probability)
            for answer in some
            for rank, each in enumerate(answer.items, 1)
        ]
        yield pa.table([[row[at] for row in rows] for at in range(len(schema))], schema=schema)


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
            with (pyarrow.csv.CSVWriter if suffix == ".csv" else pq.ParquetWriter)(
                out, first.schema
            ) as writer:
                for table in filter(len, chain([first], waiting)):
                    writer.write(_guarded(table) if suffix == ".csv" else table)
                    rows += len(table)
        os.replace(partial, path)
    except OSError as error:
        raise InvalidInputError(f"cannot write {path}: {error.strerror or error}") from None
    finally:
        with suppress(OSError):
            os.remove(partial)
    return rows


def _guarded(table: Any) -> Any:
    columns = [
        guard(cells, exactly=False) if pa.types.is_string(cells.type) else cells for cells in table.columns
    ]
    return pa.table(columns, schema=table.schema)
