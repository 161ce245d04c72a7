"""Tells the layout from a grid's first rows where that is certain, and refuses by name where it is not."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

from lensq.files.cells import MISSING
from lensq.files.columns import Role, roles_named, unnamed
from lensq.files.header import (
    CORNER,
    NUMBER,
    NUMERIC,
    below_titles,
    column,
    counting,
    distinct,
    kind,
    kinds,
    named_header,
)
from lensq.files.layouts.lists import are_counted, data_rows
from lensq.files.layouts.wide import find_pivot
from lensq.files.options import Layout
from lensq.files.source import RefusedError
from lensq.files.table import Grid, Row

# A table of ratings has at most this many columns unless it names them, and seldom more than the second.
_PLAIN_WIDTH, _NAMED_WIDTH = 4, 40
_TOP_STARS = 10


def recognise(grid: Grid, roles: Sequence[Role], header: bool | None) -> Layout:
    usual = [replace(role, given=None) for role in roles]
    if grid.names and len(grid.names) <= _NAMED_WIDTH and named_header([Row(0, grid.names)], usual):
        return "table"
    rows = grid.first_rows()
    if len(rows) < 2:
        return "table"
    if any(row.width == 1 and re.fullmatch(r"\d+:", row.cells[0]) for row in rows[:2]) and rows[-1].width > 1:
        raise RefusedError(
            "is in the Netflix prize's layout, where a line such as '1:' names the item of a block of rows; "
            "write the item into each row"
        )
    if _is_wide(grid, roles, usual, header):
        return "wide"
    return "lists" if grid.names is None and _is_lists(grid, roles, header) else "table"


def _is_wide(grid: Grid, roles: Sequence[Role], usual: Sequence[Role], header: bool | None) -> bool:
    top, corner, body = find_pivot(grid, roles, header)
    width = top.width if top else max(row.width for row in body)
    if not body or width < 3 or any(row.width > width for row in body):
        return False
    cells = [cell for row in body for cell in row.cells[1:width] if cell and cell not in MISSING]
    if not cells or not all(NUMBER.fullmatch(cell) and kind(cell) in NUMERIC for cell in set(cells)):
        return False
    sizes = [abs(float(cell.replace(",", "."))) for cell in cells]
    gaps = len(cells) < len(body) * (width - 1)
    stars = max(sizes) <= _TOP_STARS
    labels = top.cells[1:width] if top else []
    given = roles[0].given and roles[1].given

    if top and all(map(NUMBER.fullmatch, labels)) and kind(corner) != "whole" and distinct(body):
        indexed = CORNER.fullmatch(corner) and unnamed(labels)
        if (
            indexed
            and (width <= _PLAIN_WIDTH + 1 or given)
            and not ("decimal" in kinds(body, 1) or not _filled(body, 1))
        ):
            return False
        if corner and roles_named([corner], usual[:2]) and not roles[1].given:
            return True
        word_above_ids = kind(corner) == "word" and "word" not in kinds(body, 0)
        wide = CORNER.fullmatch(corner) or word_above_ids or roles_named([corner], usual[:2])
        if wide and (not indexed or stars or gaps or 2 * sizes.count(0) > len(sizes)):
            raise _wide_refusal()
        if indexed:
            return False
    elif top and kind(corner) != "whole" and not all(map(NUMBER.fullmatch, labels)):
        # In a wide table, some title may well be a usual name.
        named = roles_named(labels, usual) or roles[3].given or (unnamed(labels) and not gaps)
        sparse = 2 * (len(cells) - sizes.count(0)) < len(body) * (width - 1)
        rated = (stars or gaps or sparse) and (gaps or width > 3)
        if distinct(body) and ((not named and rated) or (width > _NAMED_WIDTH and stars and sparse)):
            raise _wide_refusal()
        return False
    repeats = sum(len(set(filled := list(filter(None, row.cells[1:])))) < len(filled) for row in body)
    inner_gaps = sum("" in row.cells[: row.width] for row in body)
    if (
        width > _PLAIN_WIDTH
        and not given
        and ((4 * repeats > len(body) and _even(body)) or 2 * inner_gaps > len(body))
    ):
        raise _wide_refusal()
    return False


def _filled(rows: Sequence[Row], at: int) -> bool:
    return len(column(rows, at)) == len(rows)


def _even(rows: Sequence[Row]) -> bool:
    return len({row.width for row in rows}) == 1


def _wide_refusal() -> RefusedError:
    return RefusedError(
        "looks like a wide table, with a row for each user and a column for each item; pass --layout wide, "
        "and --transpose too if the rows are the items"
    )


def _is_lists(grid: Grid, roles: Sequence[Role], header: bool | None) -> bool:
    rows = data_rows(grid, roles, header)
    top = named_header(grid.sample(), roles) if header is not False else None
    if top and 4 * sum(row.width > top.width for row in rows) <= len(rows):
        return False
    body = below_titles(rows)
    if len(rows) < 2 or not _alike(rows) or (len(body) > 1 and _even(body) and body[0].width <= _PLAIN_WIDTH):
        return False
    widths = Counter(row.width for row in rows)
    uneven = 5 * (len(rows) - max(widths.values())) >= len(rows)
    if _even(body):
        # Long lists of one length. A caller who names columns knows better.
        likely = distinct(rows) and len(rows) > 2 and not roles[1].given and top is None
    else:
        # Two widths may be a table in which some rows lack their value.
        likely = uneven and (
            len(widths) > 2 or max(widths) > _PLAIN_WIDTH or (distinct(rows) and len(rows) >= 10)
        )
    if not likely or max(widths) < 3:
        return False
    if uneven and are_counted(rows):
        return True
    stars = all(cell.isdecimal() and int(cell) <= 5 for cell in column(rows, 2))
    if len(widths) > 2 and counting(column(rows, 0)) and not stars and not roles[1].given:
        return True

    choices = ["--layout lists if each begins with its user", "--layout baskets if they hold only items"]
    items = {cell for row in rows for cell in row.cells[1:]}
    if not distinct(rows) or (kinds(rows, 0) != {"whole"} and items & set(column(rows, 0))):
        choices.reverse()
    kept = ", or give the columns' numbers with --user-field and --item-field" if _even(body) else ""
    raise RefusedError(
        f"its lines look like lists of items, not one rating each ({grid.format}); "
        f"pass {', or '.join(choices)}{kept}"
    )


def _alike(rows: Sequence[Row]) -> bool:
    """Whether the cells after the first are all of one kind, as items are and a table's columns are not."""
    if 10 * sum("" in row.cells[: row.width] for row in rows) > len(rows):
        return False
    found = set()
    for at in range(1, _PLAIN_WIDTH + 1):
        counts = Counter(map(kind, column(rows[len(rows) > 2 :], at)))
        if 5 * counts["decimal"] > counts.total():
            return False
        counts["word"] += counts.pop("code", 0)
        name, count = counts.most_common(1)[0]
        if count and 5 * count >= 4 * counts.total():
            found.add(name)
    return len(found) <= 1
