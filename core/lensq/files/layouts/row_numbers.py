"""Takes pandas' index off a grid, for the layouts that give the first column a meaning of its own."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from lensq.files.columns import Role, roles_named
from lensq.files.header import CORNER, kinds
from lensq.files.table import Chunk, Columns, Grid, Row


def without_index(grid: Grid, roles: Sequence[Role], *, baskets: bool) -> Grid:
    """The index stays if it is what names the users: when the next column cannot."""
    names = grid.names or next((row.cells for row in grid.sample()), ())
    if len(names) < 2 or not CORNER.fullmatch(names[0]):
        return grid
    body = grid.first_rows()[1:]
    if kinds(body, 0) != {"whole"} or not (baskets or roles_named(names[1:2], roles[:2])):
        return grid

    def chunks(columns: Columns) -> Iterator[Chunk]:
        places = {role: at + 1 for role, at in columns.places.items()}
        return grid.chunks(replace(columns, names=columns.names and ["", *columns.names], places=places))

    rows = [Row(row.line, row.cells[1:] or [""]) for row in grid.sample()]
    return replace(grid, names=grid.names and grid.names[1:], sample=lambda: rows, chunks=chunks)
