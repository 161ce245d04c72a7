"""Finds a grid's header and its column of row names, or places the roles in a grid that has no header."""

import re
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import dropwhile, takewhile

from lensq.files.byte_stream import BadFileError, EmptyError
from lensq.files.columns import (
    VALUE,
    Role,
    given_columns,
    in_order,
    is_catalogue,
    listed,
    match_columns,
    names_all,
    roles_named,
    unnamed,
)
from lensq.files.numbers import readings
from lensq.files.table import Chunk, Columns, Grid, GridRow

_TITLE_ROWS = 50

NUMBER = re.compile(r"[+-]?(\d+([.,]\d*)?|[.,]\d+)([eE][+-]?\d+)?")
# What pandas, R and Excel put above a column of row names.
CORNER = re.compile(r"|Unnamed: 0(\.\d)?|index|__index_level_0__|Row Labels")
# An epoch since 1973, a date in digits, or one that names its month.
_TIME = re.compile(r"\d{9,}(\.\d*)?$|\d{1,4}([-/.])\d\d?\2\d|.{0,40}[A-Za-z]{3}.{0,40}\b(19|20)\d\d\b")
_KINDS: dict[str, Callable[[str], object]] = {
    "time": _TIME.match,
    "whole": re.compile(r"[+-]?\d+").fullmatch,
    "decimal": NUMBER.fullmatch,
    "code": re.compile(r"\d").search,
    "word": bool,
}
_NO_ID = re.compile(r"(\S+\s+){4}|[<>{}=;]|[.:!]$|: ").search
NUMERIC = ("whole", "decimal")


def kind(cell: str) -> str:
    return next((name for name, test in _KINDS.items() if test(cell)), "")


def column(rows: Sequence[GridRow], at: int) -> list[str]:
    """The cells that are not empty."""
    return [row.cells[at] for row in rows if at < len(row.cells) and row.cells[at]]


def kinds(rows: Sequence[GridRow], at: int) -> set[str]:
    return set(map(kind, column(rows, at)))


def distinct(rows: Sequence[GridRow]) -> bool:
    """Whether each row begins with a cell of its own."""
    return len(set(column(rows, 0))) == len(rows)


def counting(cells: Sequence[str]) -> bool:
    return any(list(cells) == list(map(str, range(first, first + len(cells)))) for first in (0, 1))


def usual_width(rows: Sequence[GridRow]) -> int:
    widths = Counter(row.width for row in rows)
    return max(widths, key=lambda width: (width > 1, widths[width], width), default=0)


def named_header(rows: Sequence[GridRow], roles: Sequence[Role]) -> GridRow | None:
    """The first row that names every required role, and at least two in all."""
    for row in rows[:_TITLE_ROWS]:
        if len(roles_named(row.cells, roles)) >= 2 and names_all(row.cells, roles):
            return row
    return None


def below_remarks(rows: Sequence[GridRow]) -> Sequence[GridRow]:
    return list(dropwhile(lambda row: re.match(r"[#%]+(\s|$)|```", row.cells[0]), rows)) or rows


def below_titles(rows: Sequence[GridRow]) -> Sequence[GridRow]:
    width = usual_width(rows)
    for at, row in enumerate(rows):
        # A short row that holds numbers is a rating with a cell missing, and has to be reported.
        title = row.width < width and (row.width < 2 or not any(map(NUMBER.fullmatch, row.cells)))
        if not title and not re.match(r"[#%]+(\s|$)", row.cells[0]):
            # R's header is one cell short, since it leaves out the row names.
            return rows[at - 1 :] if at and _lacks_corner(rows[at - 1], rows[at:]) else rows[at:]
    return rows


def find_columns(grid: Grid, roles: Sequence[Role], header: bool | None, more: Sequence[str]) -> Columns:
    """`header` is the caller's word, if any. `more` names columns that stand outside the file."""
    if grid.names is not None:
        return Columns(grid.names, grid.places or _by_name(grid.names, None, grid, roles, more))
    rows = grid.sample()
    if not rows:
        raise EmptyError("has no rows")
    if header is not False and (top := named_header(rows, roles)):
        return _under(top, grid, roles, more)
    body = below_titles(rows)
    # A line such as `sku: a` is no header, though it holds a usual name.
    labelled = grid.spaced and any(cell.endswith(":") for cell in body[0].cells)
    if header or (header is None and not (labelled and is_catalogue(roles)) and _is_header(body, roles)):
        try:
            return _under(body[0], grid, roles, more, numbered=not header)
        except BadFileError as error:
            raise BadFileError(f"{error}; or, if line {body[0].line} is data, pass --no-header") from None
    if header is None and is_catalogue(roles) and not roles[0].given and _is_prose(body, grid):
        raise BadFileError(
            f"does not look like a table: line {body[0].line} begins {' '.join(body[0].cells)[:40]!r}; "
            "if it is one whose first column holds the ids, pass --no-header"
        )
    names = _numbered(max(usual_width(rows), body[0].width))
    return Columns(names, _by_position(names, body, roles, 0), header=False, first_line=body[0].line)


def _is_prose(rows: Sequence[GridRow], grid: Grid) -> bool:
    """Whether the first cells are sentences, code or a sentence's first words, and no ids."""
    ids = column(rows, 0)
    odd = sum(bool(_NO_ID(cell)) for cell in ids)
    if grid.spaced:
        return len(rows) < 2 or odd > 0 or not all(kind(cell) != "word" for cell in ids)
    return 3 * odd > len(ids)


def _corners(names: Sequence[str]) -> int:
    """How many columns of row names come first. Each round through pandas adds one."""
    return len(list(takewhile(CORNER.fullmatch, names)))


def without_index(grid: Grid, roles: Sequence[Role], *, baskets: bool) -> Grid:
    """The grid without pandas' index, unless the index names the users because the next column cannot."""
    names = grid.names or next((row.cells for row in grid.sample()), ())
    if len(names) < 2 or not CORNER.fullmatch(names[0]):
        return grid
    body = grid.first_rows()[1:]
    if kinds(body, 0) != {"whole"} or not (baskets or roles_named(names[1:2], roles[:2])):
        return grid

    def chunks(columns: Columns) -> Iterator[Chunk]:
        places = {role: at + 1 for role, at in columns.places.items()}
        return grid.chunks(replace(columns, names=columns.names and ["", *columns.names], places=places))

    rows = [GridRow(row.line, row.cells[1:] or [""]) for row in grid.sample()]
    return replace(grid, names=grid.names and grid.names[1:], sample=lambda: rows, chunks=chunks)


def _numbered(count: int) -> list[str]:
    return [f"column {at + 1}" for at in range(count)]


def _under(
    top: GridRow, grid: Grid, roles: Sequence[Role], more: Sequence[str], numbered: bool = False
) -> Columns:
    names = [cell.strip() for cell in top.cells]
    body = [row for row in grid.sample() if row.line > top.line]
    if _lacks_corner(top, body):
        grid.notes.append("the header is one cell short, so the first column is taken for R's row names")
        names.insert(0, "")
    if numbered and names[(skipped := _corners(names)) :][:1] == ["0"] and unnamed(names[skipped:]):
        # A flag's number is a position, and must not be caught by a name that is one less.
        places = _by_position(names := _numbered(len(names)), body, roles, skipped)
        grid.notes.append(f"line {top.line} only numbers the columns; if it is a rating, pass --no-header")
        return Columns(names, places, first_line=top.line + 1)
    return Columns(names, _by_name(names, body, grid, roles, more), first_line=top.line + 1)


def _by_name(
    names: Sequence[str],
    body: Sequence[GridRow] | None,
    grid: Grid,
    roles: Sequence[Role],
    more: Sequence[str],
) -> Mapping[str, int]:
    skipped = _corners(names)
    if unnamed(names[skipped:]) and not all(role.given for role in roles if role.required):
        return _by_position(names, grid.sample() if body is None else body, roles, skipped)
    return match_columns([*names, *more], roles)


def _lacks_corner(top: GridRow, body: Sequence[GridRow]) -> bool:
    """Whether every row has a row name and then a cell for each name, as R writes them."""
    if not body or {row.width for row in body} != {top.width + 1} or not distinct(body):
        return False
    if top.width < 2 or any(map(NUMBER.fullmatch, top.cells)):
        return False
    # Otherwise the header may lack its last name, or be a title.
    last, before = kinds(body, top.width), kinds(body, top.width - 1)
    if last == {"time"} and not re.search("(?i)time|date|ts|_at", top.cells[-1]):
        return False
    shifted = (
        last <= set(NUMERIC) and not before & set(NUMERIC) and bool(roles_named(top.cells[-1:], [VALUE]))
    )
    numbered = kinds(body, 0) == {"whole"} and (len(body) >= 10 or counting(column(body, 0)))
    return unnamed(top.cells) or shifted or numbered


def _is_header(body: Sequence[GridRow], roles: Sequence[Role]) -> bool:
    """Whether the first row has a usual name, or words above numbers, or is pandas' 0,1,2."""
    first, rest = body[0].cells, body[1:]
    if (skipped := _corners(first)) and unnamed(first[skipped:]):
        return True
    if unnamed(first):
        below = [kinds(rest, at) for at in range(len(first))]
        return first[0] != "0" or any(found and "whole" not in found and len(rest) > 1 for found in below)
    # Two words above ids that all have digits.
    above = [
        len(rest) > 1 and kind(cell) == "word" and "word" not in kinds(rest, at)
        for at, cell in enumerate(first[:2])
    ]
    if above == [True, True] and roles[1].required:
        return True
    if any(NUMBER.fullmatch(cell) or _TIME.match(cell) for cell in first):
        return False
    if roles_named(first, roles):
        return True
    return any(first[at] and _mostly(NUMBER.fullmatch, rest, at) for at in range(len(first)))


def _by_position(
    names: Sequence[str], body: Sequence[GridRow], roles: Sequence[Role], skipped: int
) -> dict[str, int]:
    """Roles take the free columns in their usual order, but a column of times is always the time."""
    columns = given_columns(names, roles)
    free = [at for at in range(skipped, len(names)) if at not in columns.values()]
    waiting = [role for role in roles if role.given is None and role.flag and not role.spare]
    waiting = [role for role in waiting if role.name != "type" and role.unless not in columns]
    required = [role for role in waiting if role.required]
    if len(free) < len(required):
        wanted = " and ".join(role.name for role in roles if role.required)
        found = listed(body[0].cells if body else names)
        raise BadFileError(f"needs columns for {wanted}, but has {found}; try --delimiter")
    if required and len(free) > len(waiting):
        flags = ", ".join(role.flag for role in waiting)
        index = "; column 1 only counts the rows" if len(body) > 2 and counting(column(body, 0)) else ""
        raise BadFileError(f"has {len(names)} columns and no header{index}; give their numbers with {flags}")
    if len(free) <= len(waiting):
        times = [at for at in free[len(required) :] if _mostly(_TIME.match, body, at)]
        if times and any(role.name == "timestamp" for role in roles):
            free.remove(times[-1])
            if any(role.name == "timestamp" for role in waiting):
                columns["timestamp"] = times[-1]
        if not required and roles[1].required:
            # The caller has named the columns that matter, so a spare one must look like its role.
            waiting = [role for role in waiting if role.name != "timestamp"]
            free = [at for at in free if _mostly(readings, body, at)]
        columns.update(zip((role.name for role in waiting if role.name not in columns), free, strict=False))
    return in_order(columns, roles)


def _mostly(test: Callable[[str], object], rows: Sequence[GridRow], at: int) -> bool:
    cells = column(rows, at)
    return 2 * sum(bool(test(cell)) for cell in cells) > len(cells)
