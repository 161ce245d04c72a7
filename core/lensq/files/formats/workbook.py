"""Reads Excel workbooks. A formula gives the result that was saved with it."""

import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa

from lensq import limits
from lensq.files.byte_stream import ByteStream, EmptyError, damage_errors, too_long
from lensq.files.columns import Role, choose_sheet
from lensq.files.formats.objects import cell_text
from lensq.files.header import named_header
from lensq.files.options import ReadOptions
from lensq.files.table import SAMPLE_ROWS, Chunk, Columns, Grid, GridRow

_CHUNK_ROWS = 5000


def read(source: ByteStream, roles: Sequence[Role], options: ReadOptions) -> Grid:
    # Imported here, since it takes longer to load than a small CSV takes to read.
    import openpyxl

    with damage_errors("an xlsx workbook"), warnings.catch_warnings():
        _check_cells(source)
        # They concern styles and extensions that would be lost on saving.
        warnings.simplefilter("ignore")
        book = openpyxl.load_workbook(source.open(), read_only=True, data_only=True)
        samples = {sheet.title: list(islice(_rows(sheet), SAMPLE_ROWS)) for sheet in book.worksheets}
    if not (filled := [title for title, rows in samples.items() if rows]):
        raise EmptyError("is empty")
    likely = [title for title in filled if named_header(samples[title], roles)] or filled
    title = choose_sheet("sheets", samples, likely, options.sheet)

    def chunks(columns: Columns) -> Iterator[Chunk]:
        rows = (row for row in _rows(book[title]) if row.line >= columns.first_line)
        while some := list(islice(rows, _CHUNK_ROWS)):
            cells = {
                role: pa.array([row.cells[at : row.width] for row in some], pa.list_(pa.string()))
                if role == columns.rest
                else pa.array(["".join(row.cells[at : at + 1]) for row in some], pa.string())
                for role, at in columns.places.items()
            }
            yield Chunk(cells, np.array([row.line for row in some]))

    return Grid(f"xlsx, sheet {title!r}", None, lambda: samples[title], chunks)


def _check_cells(source: ByteStream) -> None:
    """openpyxl would hold a text of any length, and a small file can unpack to gigabytes."""
    with zipfile.ZipFile(source.open()) as archive:
        for name in filter(lambda name: name.endswith(".xml"), archive.namelist()):
            with archive.open(name) as member:
                while block := member.read(limits.RECORD_BYTES):
                    if len(block) == limits.RECORD_BYTES and b"<" not in block:
                        raise too_long("a cell")


def _rows(sheet: Any) -> Iterator[GridRow]:
    with damage_errors("an xlsx workbook"):
        # Some writers state a wrong size, which would cut the sheet short.
        sheet.reset_dimensions()
        for line, row in enumerate(sheet.iter_rows(), start=1):
            cells = [_text(cell) for cell in row]
            if any(cells):
                yield GridRow(line, cells)


def _text(cell: Any) -> str:
    if cell.data_type == "e":
        # An error such as #N/A must not become an id.
        return ""
    text = cell_text(cell.value).strip()
    # The number 7 in the format 000 is shown as 007, and that is the id its author means.
    if cell.data_type == "n" and text.isdecimal() and re.fullmatch("0+", cell.number_format):
        return text.zfill(len(cell.number_format))
    return text
