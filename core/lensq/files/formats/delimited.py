"""CSV and its relatives."""

import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from lensq.arrays import Mask
from lensq.files.columns import Role
from lensq.files.formats.tokenizer import Rows, split_rows
from lensq.files.formulas import GUARDED_HEADER, unguard
from lensq.files.header import NUMBER, SAMPLE_ROWS, Row, find_layout, named_header, usual_width
from lensq.files.options import ReadOptions
from lensq.files.table import BadRow, Chunk, Layout, Table
from lensq.files.text import Text

# A tie goes to the earlier one: commas and spaces are the likeliest to be part of a cell.
_DELIMITERS = {"::": "'::'", "\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
_SAMPLE_BYTES = 2**20
_EXCEL_HINT = re.compile(rb'"?sep=([,;|\t])"?[\r\n]')


def read(text: Text, roles: Sequence[Role], options: ReadOptions) -> Table:
    hint = _EXCEL_HINT.match(text.head)
    delimiter = options.delimiter or (hint[1].decode() if hint else _find_delimiter(text.head, roles))
    layout = find_layout(_sample(text.head, delimiter), roles, options.header)
    guarded = text.head.startswith((GUARDED_HEADER + b"\n", GUARDED_HEADER + b"\r"))

    def chunks() -> Iterator[Chunk]:
        for rows in split_rows(text.blocks(), delimiter):
            yield _chunk(rows, layout, guarded)

    return Table(
        f"{text.encoding} text with {_DELIMITERS.get(delimiter, repr(delimiter))}",
        layout,
        chunks,
        text.notes,
        typed=False,
        # Semicolons are how spreadsheets save where the comma is the decimal mark.
        usual_decimal=None if delimiter == ";" else ".",
    )


def _sample(head: bytes, delimiter: str) -> list[Row]:
    blocks = split_rows([head[:_SAMPLE_BYTES]], delimiter)
    sample = [
        Row(int(line), rows.row(at)) for rows in blocks for at, line in enumerate(rows.lines[:SAMPLE_ROWS])
    ]
    return sample[:SAMPLE_ROWS]


def _find_delimiter(head: bytes, roles: Sequence[Role]) -> str:
    """The one that reveals a header, or else gives rows of one width that hold the most numbers."""

    def merit(delimiter: str) -> tuple[bool, bool, int, int]:
        rows = _sample(head, delimiter)
        width = usual_width(rows)
        even = [row for row in rows if row.width == width > 1]
        if delimiter == " ":
            # `ann,Toy Story 2` is not three cells.
            even = [row for row in even if not re.search("[,;|]|::", row.cells[0])]
        regular = 2 * len(even) > len(rows)
        # Split at spaces, a title such as "user item ratings" would pass for a header.
        named = named_header(rows, roles) is not None and (regular or delimiter != " ")
        numbers = sum(bool(NUMBER.fullmatch(cell)) for row in even for cell in row.cells)
        return named, regular, numbers, len(even)

    present = [mark for mark in _DELIMITERS if mark.encode() in head[:_SAMPLE_BYTES]]
    return max(present, key=merit, default=",")


def _chunk(rows: Rows, layout: Layout, guarded: bool) -> Chunk:
    width = len(layout.names)
    body = rows.lines >= layout.first_line
    if len(body) and rows.raw(-1).strip() == b"```":
        # The closing fence of a table that was copied from Markdown.
        body[-1] = False
    # A row with more cells than the header has a delimiter inside a cell, so its columns have shifted.
    split = body & ~rows.unclosed & (rows.widths <= width)
    kept = np.flatnonzero(split)
    columns = [rows.column(at, kept) for at in layout.columns.values()]
    try:
        cells = [column.cast(pa.string()) for column in columns]
    except pa.ArrowInvalid:
        valid = np.logical_and.reduce([_is_utf8(column) for column in columns])
        cells = [column.filter(valid).cast(pa.string()) for column in columns]
        split[kept[~valid]] = False

    broken = []
    for row in np.flatnonzero(body & ~split).tolist():
        if rows.unclosed[row]:
            reason = "a quote is never closed"
        elif rows.widths[row] > width:
            reason = f"the row has {rows.widths[row]} cells, not {width}"
        else:
            reason = "the row is not valid in the file's encoding (see --encoding)"
        broken.append(BadRow(int(rows.lines[row]), reason, rows.raw(row)))
    if guarded:
        cells = [unguard(column) for column in cells]
    return Chunk(dict(zip(layout.columns, cells, strict=True)), rows.lines[split], broken)


def _is_utf8(cells: Any) -> Mask:
    return np.array([cell.decode(errors="ignore").encode() == cell for cell in cells.to_pylist()], bool)
