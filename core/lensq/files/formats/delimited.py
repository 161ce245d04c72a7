"""Reads CSV, TSV and other delimited text."""

import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from lensq import limits
from lensq.files.byte_stream import too_long
from lensq.files.cells import is_list
from lensq.files.columns import Role
from lensq.files.formats.tokenizer import SplitRows, split_rows
from lensq.files.formulas import is_export, is_guarded, unguard
from lensq.files.header import NUMBER, named_header, usual_width
from lensq.files.options import ReadOptions
from lensq.files.table import SAMPLE_ROWS, BadRow, Chunk, Columns, Grid, GridRow
from lensq.files.text import Text
from lensq.linalg.arrays import Mask

# A tie goes to the earlier one: commas and spaces are the likeliest to be part of a cell.
_DELIMITERS = {"::": "'::'", "\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
_SAMPLE_BYTES = 2**20
_EXCEL_HINT = re.compile(rb'"?sep=([,;|\t])"?[\r\n]')
_OTHER_DELIMITER = re.compile("[,;|]|::")


def read(text: Text, roles: Sequence[Role], options: ReadOptions) -> Grid:
    head = _whole_lines(text.head)
    hint = _EXCEL_HINT.match(head)
    delimiter = options.delimiter or (hint[1].decode() if hint else _find_delimiter(head, roles))
    sample = _sample(head, delimiter, options.quotes)[bool(hint) :]
    exact, guarded = is_export(head), is_guarded(head)

    def chunks(columns: Columns) -> Iterator[Chunk]:
        for rows in split_rows(text.blocks(), delimiter, quotes=options.quotes):
            if not exact and (mended := _without_stray_quotes(rows, delimiter)):
                text.notes.append("a stray quote would make one cell span lines, so it is read as plain text")
                yield from (_chunk(part, columns, guarded) for part in mended)
            else:
                yield _chunk(rows, columns, guarded)

    return Grid(
        f"{text.encoding} text with {_DELIMITERS.get(delimiter, repr(delimiter))}",
        None,
        lambda: sample,
        chunks,
        text.notes,
        typed=False,
        # Semicolons are how spreadsheets save where the comma is the decimal mark.
        usual_decimal=None if delimiter == ";" else ".",
        exact=exact,
        spaced=delimiter == " " and not options.delimiter,
    )


def _whole_lines(head: bytes) -> bytes:
    """The first lines, with none cut short."""
    if len(head) <= _SAMPLE_BYTES:
        return head
    for size in (_SAMPLE_BYTES, len(head)):
        end = max(head.rfind(b"\n", 0, size), head.rfind(b"\r", 0, size))
        if len(head[:end].splitlines()) > 2 and end > 0:
            return head[:end]
    if end < 0 and len(head) > limits.RECORD_BYTES:
        raise too_long("line 1")
    return head


def _sample(head: bytes, delimiter: str, quotes: bool = True) -> list[GridRow]:
    blocks = split_rows([head], delimiter, quotes=quotes)
    sample = [
        GridRow(int(line), rows.row(at))
        for rows in blocks
        for at, line in enumerate(rows.lines[:SAMPLE_ROWS])
    ]
    return [row for row in sample[:SAMPLE_ROWS] if row.cells != ["```"]]


def _find_delimiter(head: bytes, roles: Sequence[Role]) -> str:
    """The one that reveals a header, or else gives rows of one width that hold the most numbers."""

    def merit(delimiter: str) -> tuple[bool, bool, bool, int, int]:
        rows = _sample(head, delimiter)
        width = usual_width(rows)
        split = [row for row in rows if row.width > 1]
        if delimiter == " ":
            # `ann,Toy Story 2` is not three cells, and nor is `rye bread,green tea`.
            words = [row for row in split if not any(map(NUMBER.fullmatch, row.cells))]
            if 3 * sum(bool(_OTHER_DELIMITER.search("".join(row.cells))) for row in words) > len(rows):
                return False, False, False, -1, 0
            split = [row for row in split if not _OTHER_DELIMITER.search(row.cells[0])]
        even = [row for row in split if row.width == width]
        regular = 2 * len(even) > len(rows)
        # Split at spaces, a title such as "user item ratings" would pass for a header.
        named = named_header(rows, roles) is not None and (regular or delimiter != " ")
        numbers = sum(bool(NUMBER.fullmatch(cell)) for row in even for cell in row.cells)
        # Rows of uneven length are split at the mark that most of them hold, before they are at spaces.
        common = not regular and delimiter != " " and 2 * len(split) > len(rows)
        return named, regular, common, numbers, len(even if regular else split)

    present = [mark for mark in _DELIMITERS if mark.encode() in head]
    return max(present, key=merit, default=",")


def _without_stray_quotes(rows: SplitRows, delimiter: str) -> list[SplitRows]:
    """The block split anew, if a quoted cell spans lines each of which is surely a row. Otherwise nothing."""
    if not len(rows.lines) or b'"' not in rows.text:
        return []
    pieces, done = [], int(rows.starts[0])
    mark = delimiter.encode()
    for row in np.flatnonzero(np.append(np.diff(rows.lines) > 1, True)).tolist():
        lines = [line.split(mark) for line in rows.raw(row).splitlines()]
        if len(lines) < 2:
            continue
        numeric = {tuple(bool(NUMBER.fullmatch(cell.decode("latin-1"))) for cell in line) for line in lines}
        # Text that was quoted on purpose may hold commas, but hardly tabs, or numbers in step.
        if len(numeric) == 1 and len(lines[0]) > 1 and (any(min(numeric)) or delimiter == "\t"):
            quoted = (
                mark.join(b'"%s"' % cell.strip().replace(b'"', b'""') for cell in line) for line in lines
            )
            pieces += [rows.text[done : rows.starts[row]], b"\n".join(quoted)]
            done = int(rows.ends[row])
    if not pieces:
        return []
    mended = b"".join([*pieces, rows.text[done : rows.ends[-1]], b"\n"])
    return list(split_rows([mended], delimiter, line=int(rows.lines[0])))


def _chunk(rows: SplitRows, columns: Columns, guarded: bool) -> Chunk:
    width = len(columns.names)
    body = rows.lines >= columns.first_line
    if len(body) and rows.raw(-1).strip() == b"```":
        # The closing fence of a table that was copied from Markdown.
        body[-1] = False
    # A row with more cells than the header has a delimiter inside a cell, so its columns have shifted.
    shifted = (rows.widths > width) & (width > 0)
    split = body & ~rows.unclosed & ~shifted
    kept = np.flatnonzero(split)
    raw = [
        (rows.rest if role == columns.rest else rows.column)(at, kept) for role, at in columns.places.items()
    ]
    try:
        cells = list(map(_as_text, raw))
    except pa.ArrowInvalid:
        valid = np.logical_and.reduce([_is_utf8(column) for column in raw])
        cells = [_as_text(column.filter(valid)) for column in raw]
        split[kept[~valid]] = False

    broken = []
    for row in np.flatnonzero(body & ~split).tolist():
        ragged = bool(shifted[row] and not rows.unclosed[row])
        if rows.unclosed[row]:
            reason = "a quote is never closed (see --no-quotes)"
        elif ragged:
            reason = f"the row has {rows.widths[row]} cells, not {width}"
            reason += "" if columns.header else " (if the rows are lists, see --layout)"
        else:
            reason = "the row is not valid in the file's encoding (see --encoding)"
        broken.append(BadRow(int(rows.lines[row]), reason, rows.raw(row), ragged=ragged))
    if guarded and columns.rest is None:
        cells = [unguard(column) for column in cells]
    return Chunk(dict(zip(columns.places, cells, strict=True)), rows.lines[split], broken)


def _as_text(cells: Any) -> Any:
    return cells.cast(pa.list_(pa.string()) if is_list(cells) else pa.string())


def _is_utf8(cells: Any) -> Mask:
    joined = (b" ".join(cell) if isinstance(cell, list) else cell for cell in cells.to_pylist())
    return np.array([cell.decode(errors="ignore").encode() == cell for cell in joined], bool)
