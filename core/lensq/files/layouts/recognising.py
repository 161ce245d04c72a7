"""Tells the layout from a grid's first rows where that is certain, and refuses by name where it is not."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from lensq.files import header
from lensq.files.byte_stream import BadFileError
from lensq.files.cells import MISSING
from lensq.files.columns import Role, given_columns, roles_named, unnamed
from lensq.files.header import CORNER, NUMBER, column, counting, distinct, kind, kinds, named_header
from lensq.files.layouts.lists import are_counted, data_rows
from lensq.files.layouts.wide import Pivot, find_pivot
from lensq.files.options import Layout
from lensq.files.table import Grid, GridRow

# A table of ratings has at most this many columns unless it names them, and seldom more than the second.
_PLAIN_WIDTH, _NAMED_WIDTH = 4, 40
_TOP_STARS = 10


class _Look(NamedTuple):
    """What the numbers of a would-be wide table look like."""

    stars: bool
    gaps: bool
    sparse: bool


def recognise(grid: Grid, roles: Sequence[Role], headed: bool | None) -> Layout:
    if (
        grid.names
        and len(grid.names) <= _NAMED_WIDTH
        and named_header([GridRow(0, grid.names)], _usual(roles))
    ):
        return "table"
    rows = grid.first_rows()
    if len(rows) < 2:
        return "table"
    blocks = [row.cells[0].endswith(":") for row in rows]
    if not all(blocks) and any(re.fullmatch(r"\d+:", "".join(row.cells)) for row in rows[:2]):
        raise BadFileError(
            "is in the Netflix prize's layout, where a line such as '1:' names the item of a block of rows; "
            "write the item into each row"
        )
    if wide := _is_wide(find_pivot(grid, roles, headed), roles):
        return "wide"
    if wide is None:
        raise BadFileError(
            "looks like a wide table, with a row for each user and a column for each item; pass --layout "
            "wide, and --transpose too if the rows are the items (--help has the other layouts)"
        )
    return "lists" if grid.names is None and _is_lists(grid, roles, headed) else "table"


def _usual(roles: Sequence[Role]) -> list[Role]:
    return [replace(role, given=None) for role in roles]


def _is_wide(pivot: Pivot, roles: Sequence[Role]) -> bool | None:
    """None if it may be."""
    top, corner, body = pivot
    width = top.width if top else max(row.width for row in body)
    if not body or width < 3 or any(row.width > width for row in body):
        return False
    if not (look := _look(body, range(1, width))):
        return False
    if top is None or kind(corner) == "whole":
        # No list names an item twice, or has a hole.
        twice = sum(len(set(row.cells[1:])) < len(row.cells) - 1 for row in body)
        holes = sum("" in row.cells[: row.width] for row in body)
        matrix = (4 * twice > len(body) and _even(body)) or 2 * holes > len(body)
        return None if matrix and width > _PLAIN_WIDTH and not roles[1].given else False
    if not distinct(body) or _names_ids(top, body, roles):
        return False

    labels, by_id = top.cells[1:width], bool(roles_named([corner], _usual(roles)[:2]))
    indexed = CORNER.fullmatch(corner) and (unnamed(labels) or counting(column(body, 0)))
    if indexed and width <= _PLAIN_WIDTH + 1:
        # A plain table with pandas' index, unless its first id is missing or is half a star.
        halves = any(re.fullmatch(r"\d\.5", cell) for cell in column(body, 1))
        doubted = unnamed(labels) and (len(column(body, 1)) < len(body) or halves)
        doubted = doubted or (not unnamed(labels) and look.gaps and look.stars)
    elif all(map(NUMBER.fullmatch, labels)):
        if by_id and not roles[1].given:
            return True
        doubted = any(look) if unnamed(labels) else by_id or bool(CORNER.fullmatch(corner))
        doubted = doubted or (kind(corner) == "word" and "word" not in kinds(body, 0) and look.stars)
    elif 2 * sum(kind(label) in (*header.NUMERIC, "time") for label in labels) > len(labels):
        doubted = False
    elif roles_named(labels, _usual(roles)):
        # Among thousands of titles, one may well be a usual name.
        doubted = width > _NAMED_WIDTH and look.stars and look.sparse
    else:
        doubted = any(look) and (
            width > 3 or (not roles[3].given and (look.gaps or (by_id and not roles[1].given)))
        )
    return None if doubted else False


def _look(rows: Sequence[GridRow], places: Sequence[int]) -> _Look | None:
    """None unless these columns hold numbers alone."""
    cells = [cell for at in places for cell in column(rows, at) if cell not in MISSING]
    if not cells or any(kind(cell) not in header.NUMERIC for cell in set(cells)):
        return None
    sizes = [abs(float(cell.replace(",", "."))) for cell in cells]
    room = len(rows) * len(places)
    return _Look(max(sizes) <= _TOP_STARS, len(cells) < room, 2 * (len(cells) - sizes.count(0)) < room)


def _names_ids(top: GridRow, body: Sequence[GridRow], roles: Sequence[Role]) -> bool:
    """Whether the caller chose columns that cannot be those of a wide table."""
    if not roles[1].given or unnamed(top.cells[1:]):
        return False
    try:
        given = given_columns(top.cells, roles)
    except BadFileError:
        return True
    chosen = _look(body, [at for role, at in given.items() if role in ("item", "value")])
    whole = _look(body, range(1, top.width))
    if given.get("user", 0) > 0 or not chosen or not whole:
        return True
    # In a wide table, no column is fuller than the rest for long.
    return not chosen.gaps and ("value" in given or not any(chosen) or (whole.gaps and len(body) >= 5))


def _even(rows: Sequence[GridRow]) -> bool:
    return len({row.width for row in rows}) == 1


def _is_lists(grid: Grid, roles: Sequence[Role], headed: bool | None) -> bool:
    rows = data_rows(grid, roles, headed)
    top = named_header(grid.sample(), roles) if headed is not False else None
    if top and 4 * sum(row.width > top.width for row in rows) <= len(rows):
        return False
    if len(rows) < 2 or max(row.width for row in rows) < 3 or CORNER.fullmatch(grid.sample()[0].cells[0]):
        return False
    if are_counted(rows) and not _even(rows) and not roles[1].given:
        return True
    body, chosen = header.below_titles(rows), bool(top or roles[1].given)
    widths = Counter(row.width for row in (body if roles[3].given else rows))
    if roles[3].given and len(widths) < 3:
        return False
    odd = 1 - max(widths.values()) / widths.total()
    third = _look(rows, [2])
    alike = _alike(rows)
    if not alike:
        # One odd cell or column must not turn lists into a table.
        timed = any(kinds(rows, at) == {"time"} for at in (2, 3))
        likely = odd >= 0.2 and len(widths) > 2 and distinct(body) and not (chosen or timed or _even(body))
    elif len(body) > 1 and _even(body):
        # Long lists of one length. A caller who names columns knows better.
        likely = body[0].width > _PLAIN_WIDTH and distinct(rows) and len(rows) > 2 and not chosen
    elif third and not third.stars and distinct(rows):
        likely = odd >= 0.05
    else:
        # Two widths may be a table in which some rows lack their value.
        likely = odd >= 0.2 and (len(widths) > 2 or max(widths) > _PLAIN_WIDTH or not (third or chosen))
    if not likely:
        return False
    numbered = counting(column(rows, 0)) and not (third and third.stars)
    if alike and len(widths) > 2 and numbered and not roles[1].given:
        return True

    choices = ["--layout lists if each begins with its user", "--layout baskets if they hold only items"]
    items = {cell for row in rows for cell in row.cells[1:]}
    if not distinct(rows) or (kinds(rows, 0) != {"whole"} and items & set(column(rows, 0))):
        choices.reverse()
    if _even(body):
        choices.append("the numbers of --user-field and --item-field if they are a table")
    raise BadFileError(
        f"its lines look like lists of items, not one rating each ({grid.format}); "
        f"pass {', or '.join(choices)}"
    )


def _alike(rows: Sequence[GridRow]) -> bool:
    """Whether the cells after the first are all of one kind, as items are and a table's columns are not."""
    if 10 * sum("" in row.cells[: row.width] for row in rows) > len(rows):
        return False
    found = set()
    for at in range(1, _PLAIN_WIDTH + 1):
        # The first row may be a header that was not recognised.
        counts = Counter(map(kind, column(rows[len(rows) > 2 :], at)))
        if 5 * counts["decimal"] > counts.total():
            return False
        counts["word"] += counts.pop("code", 0)
        name, count = counts.most_common(1)[0]
        if count and 5 * count >= 4 * counts.total():
            found.add(name)
    return len(found) <= 1
