"""Finds by their content the time and the value of a rating whose columns have no usual name."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from shlex import quote

from lensq.errors import InvalidInputError
from lensq.events.times import now_micros, parse_time
from lensq.files.columns import Role, candidates, plain_name, wants_ratings
from lensq.files.dates import is_date
from lensq.files.header import NUMBER, column
from lensq.files.table import Columns, Grid, GridRow

# Dates that belong to the user or the item, and not to the rating.
_OTHER_DATES = re.compile("birth|dob|releas|publi|premier|sign|regist|join|since|login|expir|until|due")
# A large number is as likely to be an id as an epoch, unless the column's name says so.
_EPOCH_NAMES = re.compile(r"time|date|stamp|(^|[_ .])(t|ts|at)$|^column \d+$")
_YEAR_1990 = 631_152_000 * 10**6


def infer(grid: Grid, columns: Columns, roles: Sequence[Role]) -> Mapping[str, int]:
    """The places of the roles that are plain to see. A column that only may have a role gets a warning."""
    missing = {role.name: role for role in roles if role.given is None and role.name not in columns.places}
    free = {name: at for at, name in enumerate(columns.names) if at not in columns.places.values()}
    if "numbers" in missing:
        return {name: at for name, at in free.items() if name.startswith(("numbers.", "texts."))}
    rows: list[GridRow] = []
    # A column that cannot be read does no harm while it is ignored.
    with suppress(InvalidInputError):
        if free and wants_ratings(roles):
            rows = [row for row in grid.sample() if row.line >= columns.first_line]
    cells = {name: found for name, at in free.items() if (found := column(rows, at))}
    places = {}
    times = [name for name in cells if "timestamp" in missing and _holds_times(name.lower(), cells[name])]
    if len(times) == 1 and all(map(_is_past, cells[times[0]])):
        places["timestamp"] = free[times[0]]
        grid.notes.append(f"took {times[0]!r} for the time of each rating; if not, pass --time-field none")
    elif times:
        grid.warn(f"the rows get the time of the import; to date them, pass --time-field {quote(times[0])}")
    if "value" in missing and missing["value"].unless not in columns.places:
        for name in filter(lambda name: plain_name(name) in ("eventvalue", "myrating", "yourrating"), cells):
            if sum(bool(NUMBER.fullmatch(cell)) for cell in cells[name]) == len(rows):
                places["value"] = free[name]
    for name in candidates(list(cells), missing["type"])[:1] if "type" in missing else ():
        grid.warn(f"all rows count alike; to weigh their types, pass --type-field {quote(name)} and --types")
    return places


def _holds_times(name: str, cells: Sequence[str]) -> bool:
    epochs = _EPOCH_NAMES.search(name) and all(map(_is_past, cells))
    return not _OTHER_DATES.search(name) and bool(epochs or all(map(is_date, cells)))


def _is_past(cell: str) -> bool:
    """Whether it is ISO 8601 or an epoch, which have one reading only, and a likely time for a rating."""
    with suppress(InvalidInputError):
        return _YEAR_1990 < parse_time(cell) <= now_micros()
    return False
