"""Turns a grid of cells into a table of ratings, whether its rows are ratings, lists or whole users."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import pyarrow as pa

from lensq.files.byte_stream import BadFileError
from lensq.files.columns import Role, in_order, known_format, wants_ratings
from lensq.files.header import find_columns, without_index
from lensq.files.inference import infer
from lensq.files.layouts import lists, wide
from lensq.files.layouts.explode import first_filled, spread
from lensq.files.layouts.recognising import recognise
from lensq.files.options import ReadOptions, names_in
from lensq.files.table import IDS, Chunk, Grid, Table, role_of

_SWAPPED = {"user": "item", "item": "user"}


def lay_out(
    grid: Grid, roles: Sequence[Role], options: ReadOptions, constants: Mapping[str, str], prefix: str
) -> Table:
    """`constants` are the columns in a part's path. `prefix` and a line's number make up a user."""
    rated = wants_ratings(roles)
    for names in [grid.names] if grid.names else [row.cells for row in grid.sample()[:1]]:
        if (known := known_format(names, roles)) and known.refusal:
            raise BadFileError(known.refusal)
    if roles[0].alone and max((row.width for row in grid.first_rows()), default=0) == 1:
        roles = [replace(roles[0], given="1"), *(replace(role, required=False) for role in roles[1:])]
    layout, bare = "table", grid
    if rated and grid.places is None and not grid.exact:
        bare = without_index(grid, roles, baskets=options.layout == "baskets")
        layout = options.layout or recognise(bare, roles, options.header)
    if layout == "wide":
        table = wide.lay_out(bare, roles, options, prefix)
    elif layout == "table" or (layout == "lists" and lists.in_one_cell(grid, roles)):
        table = _table(grid, roles, options, constants)
    else:
        header = bare is not grid or options.header
        table = lists.lay_out(bare, roles, header, prefix, baskets=layout == "baskets")

    def chunks() -> Iterator[Chunk]:
        written = rated and not grid.exact and options.layout != "table"
        for chunk in spread(
            table, names_in(options.missing_ids), written=written, separated=layout == "lists"
        ):
            yield replace(chunk, cells=turned(chunk.cells))

    def turned(by_role: Mapping[str, Any]) -> Mapping[str, Any]:
        swap = _SWAPPED if rated and options.transpose else {}
        return {swap.get(role, role): each for role, each in by_role.items()}

    return replace(table, chunks=chunks, taken=turned(table.taken))


def _table(grid: Grid, roles: Sequence[Role], options: ReadOptions, constants: Mapping[str, str]) -> Table:
    """One rating to a row, or one label, or one item of a catalogue."""
    columns = find_columns(grid, roles, options.header, list(constants))
    names, width = [*columns.names, *constants], len(columns.names)
    inferred = infer(grid, columns, roles) if grid.places is None else {}
    places = in_order({**columns.places, **inferred}, roles)
    inside = replace(columns, places={role: at for role, at in places.items() if at < width})
    outside = {role: constants[names[at]] for role, at in places.items() if at >= width}
    chains = {role_of(key): [each for each in places if role_of(each) == role_of(key)] for key in places}
    for role in roles:
        if role.given not in names and len(role.choices()) - 1 > len(chains.get(role.name, "-")):
            grid.warn(f"{role.flag} {role.given!r} has a name that is not a column")
    joined = {role.name for role in roles if role.joins and role.given}

    def chunks() -> Iterator[Chunk]:
        for chunk in grid.chunks(inside):
            found = {key: pa.repeat(text, len(chunk.lines)) for key, text in outside.items()}
            found = {**chunk.cells, **found}
            for role in (role for role in chains if role not in joined):
                missing = names_in(options.missing_ids) if role in IDS else []
                found[role] = first_filled(role, list(map(found.pop, chains[role])), options.na, missing)
            yield replace(chunk, cells=found)

    taken = {role: ",".join(names[places[key]] for key in keys) for role, keys in chains.items()}
    return Table(grid, inside, chunks, taken, inferred)
