"""Finds the header among the first rows of a text file or sheet, or lays out one that has none."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

from lensq.files.columns import Role, given_columns, listed, match_columns, roles_named
from lensq.files.source import RefusedError
from lensq.files.table import Layout

SAMPLE_ROWS = 200
_TITLE_ROWS = 50

NUMBER = re.compile(r"[+-]?(\d+([.,]\d*)?|[.,]\d+)([eE][+-]?\d+)?")
# An epoch since 1973, a date in digits, or one that names its month.
_TIME = re.compile(r"\d{9,}(\.\d*)?$|\d{1,4}([-/.])\d\d?\2\d|.*[A-Za-z]{3}.*\b(19|20)\d\d\b")


class Row(NamedTuple):
    line: int
    cells: Sequence[str]

    @property
    def width(self) -> int:
        return max((at + 1 for at, cell in enumerate(self.cells) if cell), default=0)


def usual_width(rows: Sequence[Row]) -> int:
    widths = Counter(row.width for row in rows)
    return max(widths, key=lambda width: (width > 1, widths[width], width), default=0)


def named_header(rows: Sequence[Row], roles: Sequence[Role]) -> Row | None:
    """The first row that names every required role, and at least two in all."""
    for row in rows[:_TITLE_ROWS]:
        named = roles_named(row.cells, roles)
        if len(named) >= 2 and all(role in named for role in roles if role.required):
            return row
    return None


def find_layout(rows: Sequence[Row], roles: Sequence[Role], header: bool | None) -> Layout:
    """Lay out a table from its first rows that are not blank. `header` is the caller's word, if any."""
    if not rows:
        raise RefusedError("has no rows")
    top = None if header is False else named_header(rows, roles)
    if top is None:
        width = usual_width(rows)
        body = _below_titles(rows, width)
        if header is False or (header is None and not _is_header(body, roles)):
            names = [f"column {at + 1}" for at in range(max(width, body[0].width))]
            return Layout(names, _by_position(names, body, roles), header=False, first_line=body[0].line)
        try:
            return _under(body[0], roles)
        except RefusedError as error:
            raise RefusedError(f"{error}; or, if line {body[0].line} is data, pass --no-header") from None
    return _under(top, roles)


def _under(header: Row, roles: Sequence[Role]) -> Layout:
    names = [cell.strip() for cell in header.cells]
    return Layout(names, match_columns(names, roles), first_line=header.line + 1)


def _below_titles(rows: Sequence[Row], width: int) -> Sequence[Row]:
    for at, row in enumerate(rows):
        # A short row that holds numbers is a rating with a cell missing, and has to be reported.
        title = row.width < width and (row.width < 2 or not any(map(NUMBER.fullmatch, row.cells)))
        if not title and not re.match(r"[#%]+(\s|$)", row.cells[0]):
            return rows[at:]
    return rows


def _is_header(body: Sequence[Row], roles: Sequence[Role]) -> bool:
    """Whether the first row holds only words, and either a usual name or a word above numbers."""
    first = body[0].cells
    if any(NUMBER.fullmatch(cell) or _TIME.match(cell) for cell in first):
        return False
    if roles_named(first, roles):
        return True
    return any(first[at] and _mostly(NUMBER.fullmatch, body[1:], at) for at in range(len(first)))


def _by_position(names: Sequence[str], body: Sequence[Row], roles: Sequence[Role]) -> dict[str, int]:
    """Roles take the free columns in their usual order, but a column of times is always the time."""
    columns = given_columns(names, roles)
    free = [at for at in range(len(names)) if at not in columns.values()]
    waiting = [role for role in roles if role.given is None and role.flag]
    required = [role for role in waiting if role.required]
    if len(free) < len(required) or (required and len(free) > len(waiting)):
        flags = ", ".join(role.flag for role in waiting)
        if len(free) < len(required):
            wanted = " and ".join(role.name for role in roles if role.required)
            raise RefusedError(
                f"needs columns for {wanted}, but has {listed(body[0].cells)}; try --delimiter"
            )
        raise RefusedError(f"has {len(names)} columns and no header; give their numbers with {flags}")
    if len(free) <= len(waiting):
        times = [at for at in free[len(required) :] if _mostly(_TIME.match, body, at)]
        if times and any(role.name == "timestamp" for role in roles):
            free.remove(times[-1])
            if any(role.name == "timestamp" for role in waiting):
                columns["timestamp"] = times[-1]
        columns.update(zip((role.name for role in waiting if role.name not in columns), free, strict=False))
    return {role.name: columns[role.name] for role in roles if role.name in columns}


def _mostly(test: Callable[[str], object], rows: Sequence[Row], column: int) -> bool:
    cells = [row.cells[column] for row in rows if column < len(row.cells) and row.cells[column]]
    return 2 * sum(bool(test(cell)) for cell in cells) > len(cells)
