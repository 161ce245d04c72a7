"""Reads tables with a row for each user and a column for each item, such as pivot tables."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lensq.files.byte_stream import BadFileError, EmptyError
from lensq.files.cells import MISSING, elements, is_mark, is_one_of, lists_of
from lensq.files.columns import Role, roles_named, unnamed
from lensq.files.header import NUMBER, below_remarks, column, counting, distinct, kind, kinds
from lensq.files.layouts.explode import whole_rows
from lensq.files.layouts.lists import line_users
from lensq.files.options import ReadOptions
from lensq.files.table import Cells, Chunk, Columns, Grid, GridRow, Table
from lensq.linalg.arrays import Mask

_MARGINS = ("Grand Total", "Total")


class Pivot(NamedTuple):
    """`top` is the header, if the first row can be one. `corner` is what it calls the rows."""

    top: GridRow | None
    corner: str
    body: Sequence[GridRow]


def find_pivot(grid: Grid, roles: Sequence[Role], header: bool | None) -> Pivot:
    rows = below_remarks(grid.first_rows())
    widest = max((row.width for row in rows), default=0)
    while grid.names is None and len(rows) > 1 and _is_title(rows[0], widest):
        rows = rows[1:]
    if not rows:
        raise EmptyError("has no rows")
    top, *body = rows
    if top.width + 1 == widest and body and kinds(body, 0) == {"word"} and top.line:
        # R leaves out the corner.
        top = GridRow(top.line, ["", *top.cells])
    if grid.names is None and not (_can_head(top, body, widest) if header is None else header):
        return Pivot(None, "", rows)
    if body and body[0].width == 1 and roles_named(body[0].cells[:1], roles[:2]):
        # Under several levels of columns, pandas gives the rows' name a line of its own.
        return Pivot(top, body[0].cells[0], body[1:])
    return Pivot(top, top.cells[0], body)


def _can_head(top: GridRow, body: Sequence[GridRow], widest: int) -> bool:
    """Whether the row names every column once, and does not read as values like those below it."""
    labels = top.cells[1 : top.width]
    if not len(set(labels) - {"", *MISSING}) == len(labels) == widest - 1:
        return False
    if not all(map(NUMBER.fullmatch, top.cells[: top.width])) or unnamed(top.cells):
        return True
    values = [float(cell) for row in body for cell in row.cells if cell.isdecimal()]
    return all(map(str.isdecimal, labels)) and min(map(float, labels), default=0) > max(values, default=10)


def _is_title(row: GridRow, widest: int) -> bool:
    """A short row of words, or one word above every column."""
    words = not any(map(NUMBER.fullmatch, row.cells))
    return words and (row.width < min(widest - 1, 3) or (widest > 2 and len(set(row.cells[1:]) - {""}) <= 1))


def lay_out(grid: Grid, roles: Sequence[Role], options: ReadOptions, prefix: str) -> Table:
    top, corner, body = pivot = find_pivot(grid, roles, options.header)
    if not body:
        raise EmptyError("has no rows")
    width = top.width if top else max(row.width for row in body)
    named = _has_ids(pivot, roles, options)
    counted = not named and all(_is_counted(row, options.na) for row in body)
    first = int(named or counted)
    names = top.cells[:width] if top else []
    columns = Columns(names, {"user": 0, "value": first}, first_line=body[0].line, rest="value")
    sample = [cell for row in body for cell in [*row.cells, *[""] * width][first:width]]
    missing = _missing_mark(grid, sample, options.na)
    ids = pa.array([name.strip() for name in names[first:]], pa.string())
    across = "user" if roles_named([corner], roles[1:2]) and not options.transpose else "item"
    down = "item" if across == "user" else "user"

    def chunks() -> Iterator[Chunk]:
        for chunk in whole_rows(grid, columns):
            rows = chunk.cells["user"] if named else line_users(chunk, prefix)
            values = chunk.cells["value"].flatten()
            owners, places = elements(pc.list_value_length(chunk.cells["value"]).to_numpy())
            rated = ~is_one_of(values, ["", *MISSING]) & ~is_mark(values, missing)
            if top:
                rated &= ~(is_margin(rows)[owners] | is_margin(ids)[places])
            others = ids.take(places[rated]) if top else pa.array(places[rated] + 1).cast(pa.string())
            sizes = np.bincount(owners[rated], minlength=len(rows))
            cells = {across: lists_of(others, sizes), "value": lists_of(values.filter(rated), sizes)}
            yield replace(chunk, cells={down: rows, **cells})

    def is_margin(cells: Cells) -> Mask:
        found = is_one_of(cells, _MARGINS)
        if found.any():
            grid.notes.append("left out the totals")
        return found

    taken = {
        down: corner or "column 1" if named else "the line's number",
        across: "the header" if top else "the column's number",
        "value": "each cell",
    }
    return Table(grid, columns, chunks, taken)


def _has_ids(pivot: Pivot, roles: Sequence[Role], options: ReadOptions) -> bool:
    """Whether the first column names the rows, and is not a column of values like the others."""
    top, corner, body = pivot
    if options.fields.user not in (None, "1", corner):
        raise BadFileError("with --layout wide, only the first column can name the rows; drop --user-field")
    found = {kind(row.cells[0]) for row in body if row.cells[0] not in MISSING}
    if options.fields.user or {"word", "code"} & found or (top and roles_named([corner], roles[:2])):
        return True
    if top is None and len(body) > 2:
        return counting(column(body, 0))
    return top is not None and found <= {"whole", "time"} and distinct(body) and not NUMBER.fullmatch(corner)


def _is_counted(row: GridRow, missing: str | None) -> bool:
    """Jester begins each row with the number of its ratings."""
    cells = pa.array([cell for cell in row.cells[1:] if cell], pa.string())
    return row.cells[0] == str(int((~is_mark(cells, missing)).sum()))


def _missing_mark(grid: Grid, cells: Sequence[str], given: str | None) -> str | None:
    """A table with no gap has some number in their place."""
    if given is not None or not cells or {"", *MISSING} & set(cells):
        return given
    if is_mark(pa.array(cells), "0").any():
        grid.notes.append("no cell is empty, so 0 is taken for no rating; if it is one, pass --na ''")
        return "0"
    mark, count = Counter(cells).most_common(1)[0]
    if 5 * count > len(cells) > 20:
        grid.warn(f"no cell is empty, and many hold {mark!r}; if that means no rating, pass --na {mark}")
    return None
