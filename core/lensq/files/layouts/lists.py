"""Reads files with one line for each user: the user and then items, a count and then items, or items."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lensq.files.byte_stream import EmptyError
from lensq.files.cells import as_mask, lists_of
from lensq.files.columns import Role, roles_named
from lensq.files.header import NUMBER, below_remarks, column, named_header, usual_width
from lensq.files.layouts.explode import whole_rows
from lensq.files.table import Cells, Chunk, Columns, Grid, GridRow, Table

_WHOLE = re.compile(r"\d+(\.0)?")
_VALUED = re.compile(rf"[^:]+:{NUMBER.pattern}")


def line_users(chunk: Chunk, prefix: str) -> Cells:
    return pc.binary_join_element_wise(prefix, pa.array(chunk.lines).cast(pa.string()), "")


def in_one_cell(grid: Grid, roles: Sequence[Role]) -> bool:
    """Whether a table holds each list in one cell, as in `ann,11|12|13`."""
    rows = grid.first_rows()
    if top := named_header(rows, roles):
        return all(row.width <= top.width for row in rows if row.line > top.line)
    width, items = max((row.width for row in rows), default=0), column(rows, _place(roles[1], 1))
    if roles[1].given and any(re.search("[|;, ]", cell) for cell in items) and width == usual_width(rows):
        return True
    return width <= 2 or any(role.given not in (None, "none") for role in roles[2:])


def _place(role: Role, usual: int) -> int:
    return max(int(role.given) - 1, 0) if role.given and role.given.isdecimal() else usual


def data_rows(grid: Grid, roles: Sequence[Role], header: bool | None) -> Sequence[GridRow]:
    """The first rows, without titles and a header."""
    if grid.names is not None or not grid.sample():
        return grid.sample()
    rows = below_remarks(grid.sample())
    if header is not None:
        return rows[header:]
    numeric = [all(map(NUMBER.fullmatch, filter(None, row.cells))) for row in rows]
    first = numeric.index(True) if any(numeric) else 0
    if first and all(numeric[first:]) and (len(rows) > first + 1 or rows[0].width == 1):
        return rows[first:]
    # `user,item1,item2` or `Item 1,Item 2`, but not the basket `book,game`, nor the list `user1,a,b`.
    stems = [_stem(cell) for cell in rows[0].cells if cell] or [""]
    named = roles_named(stems[:1], roles[:1]) or set(map(str.lower, stems)) in ({"item"}, {"product"})
    repeated = stems[0] in (_stem(row.cells[0]) for row in rows[1:])
    like_data = repeated or any(map(str.isdecimal, rows[0].cells))
    return rows[bool(named) and not like_data :]


def _stem(cell: str) -> str:
    return re.sub(r"(\(s\))?[\s_]*\d*$", "", cell[:40])


def are_counted(rows: Sequence[GridRow]) -> bool:
    """Whether each row begins with the number of its other cells. One user's id may do so by chance."""
    return len(rows) > 1 and all(row.cells[0] == str(sum(map(bool, row.cells[1:]))) for row in rows)


def lay_out(grid: Grid, roles: Sequence[Role], header: bool | None, prefix: str, *, baskets: bool) -> Table:
    rows = data_rows(grid, roles, header)
    if not rows:
        raise EmptyError("has no rows")
    counted = are_counted(rows)
    user = 0 if counted else _place(roles[0], 0)
    places = {} if baskets and not counted else {"user": user}
    places["item"] = _place(roles[1], user + 1 if places else 0)
    columns = Columns((), places, first_line=rows[0].line, rest="item")
    listed = [cell for row in rows for cell in row.cells[places["item"] :] if cell]
    valued = bool(listed) and all(map(_VALUED.fullmatch, listed))
    # pandas pads short lists with NaN, and then writes the same id as 12 in one column and 12.0 in the next.
    floats = all(map(_WHOLE.fullmatch, listed)) and not all(map(str.isdecimal, listed))
    if floats:
        grid.notes.append("items such as '12.0' are read as '12'")

    def chunks() -> Iterator[Chunk]:
        for chunk in whole_rows(grid, columns):
            items = _tidied(chunk.cells["item"], floats)
            if counted:
                counts = pc.list_value_length(items).cast(pa.string())
                wrong = as_mask(pc.not_equal(counts, chunk.cells["user"]))
                chunk = chunk.without(wrong, "the line does not begin with the count of its items")
                items = items.filter(~wrong)
            users = line_users(chunk, prefix) if baskets or counted else chunk.cells["user"]
            cells = {"user": users, "item": items}
            if valued:
                sizes = pc.list_value_length(items).to_numpy()
                for role, other in (("item", ":[^:]*$"), ("value", "^.*:|^[^:]*$")):
                    cells[role] = lists_of(pc.replace_substring_regex(items.flatten(), other, ""), sizes)
            yield replace(chunk, cells=cells)

    if counted:
        grid.notes.append("each line begins with the count of its items")
    taken = {"user": "the line's number" if baskets or counted else f"column {user + 1}"}
    taken |= {"item": "the line's list"} | ({"value": "item:value"} if valued else {})
    return Table(grid, columns, chunks, taken)


def _tidied(lists: Cells, floats: bool) -> Cells:
    cells = pc.replace_substring_regex(lists.flatten(), r"\.0$", "") if floats else lists.flatten()
    filled = as_mask(pc.not_equal(cells, ""))
    owners = pc.list_parent_indices(lists).to_numpy()[filled]
    return lists_of(cells.filter(filled), np.bincount(owners, minlength=len(lists)))
