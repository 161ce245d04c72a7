"""Excel workbooks. A formula gives the result that was saved with it."""

import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from itertools import islice
from typing import Any

from lensq.files.columns import Role, listed
from lensq.files.formats.objects import cell_text, gather
from lensq.files.header import SAMPLE_ROWS, Row, find_layout, named_header
from lensq.files.options import ReadOptions
from lensq.files.source import RefusedError, Source, damage_errors
from lensq.files.table import Chunk, Table


def read(source: Source, roles: Sequence[Role], options: ReadOptions) -> Table:
    # Imported here, since it takes longer to load than a small CSV takes to read.
    import openpyxl

    with damage_errors("an xlsx workbook"), warnings.catch_warnings():
        # They concern styles and extensions that would be lost on saving.
        warnings.simplefilter("ignore")
        book = openpyxl.load_workbook(source.open(), read_only=True, data_only=True)
        samples = {sheet.title: list(islice(_rows(sheet), SAMPLE_ROWS)) for sheet in book.worksheets}
    title = _choose_sheet(samples, roles, options.sheet)
    layout = find_layout(samples[title], roles, options.header)

    def chunks() -> Iterator[Chunk]:
        rows = (
            (line, [cells[at] if at < len(cells) else "" for at in layout.columns.values()])
            for line, cells in _rows(book[title])
            if line >= layout.first_line
        )
        return gather(rows, list(layout.columns))

    return Table(f"xlsx, sheet {title!r}", layout, chunks)


def _choose_sheet(samples: Mapping[str, Sequence[Row]], roles: Sequence[Role], given: str | None) -> str:
    if given is not None:
        if given not in samples:
            raise RefusedError(f"--sheet {given!r} is not a sheet (there are {listed(samples)})")
        return given
    filled = [title for title, rows in samples.items() if rows]
    likely = [title for title in filled if named_header(samples[title], roles)] or filled
    if len(likely) > 1:
        raise RefusedError(f"has the sheets {listed(likely)}; choose with --sheet")
    if not likely:
        raise RefusedError("is empty")
    return likely[0]


def _rows(sheet: Any) -> Iterator[Row]:
    with damage_errors("an xlsx workbook"):
        # Some writers state a wrong size, which would cut the sheet short.
        sheet.reset_dimensions()
        for line, row in enumerate(sheet.iter_rows(), start=1):
            cells = [_text(cell) for cell in row]
            if any(cells):
                yield Row(line, cells)


def _text(cell: Any) -> str:
    if cell.data_type == "e":
        # An error such as #N/A must not become an id.
        return ""
    text = cell_text(cell.value).strip()
    # The number 7 in the format 000 is shown as 007, and that is the id its author means.
    if cell.data_type == "n" and text.isdecimal() and re.fullmatch("0+", cell.number_format):
        return text.zfill(len(cell.number_format))
    return text
