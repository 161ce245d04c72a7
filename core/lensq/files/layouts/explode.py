"""Makes one rating of each element of a list of users or items, however the list is written."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

import msgspec
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lensq.files.byte_stream import BadFileError
from lensq.files.cells import elements, is_list, is_missing, is_one_of, lists_of
from lensq.files.formats.objects import cell_text
from lensq.files.table import CHUNK_ROWS, IDS, SAMPLE_ROWS, Cells, Chunk, Columns, Grid, Table, role_of
from lensq.linalg.arrays import Mask

_SPREAD = ("item", "user", "value", "timestamp", "type")
# Beside a list of items, these lists belong to the whole row. Any other has an element for each item.
_WHOLE = ("tags", "context", "vector", "numbers", "texts")
_BRACKETS = re.compile(r"\[.*\]|\{[^:]*\}|\([^()]*,[^()]*\)", re.DOTALL)
_FIELDS = re.compile(r"(?s)(?=.*\b(sku|\w+_id):)[a-z_]+:[^|]*(\|[a-z_]+:[^|]*)+")
_CODE = r"[^\s,;|\d]*+\d[^\s,;|]*+"
# Titles hold spaces, and commas before spaces, so only ids with digits show a list there. 1,234 is a number.
_SEPARATED = re.compile(
    rf"(?!\d{{1,3}}([, ]\d{{3}})+$)({_CODE}(([,;] ?| ){_CODE})+|[^|]+(\|[^|]+)+|[^,;]+([,;][^\s,;][^,;]*)+)"
)


def parse_list(text: str) -> list[str] | None:
    """The elements of a list as JSON, Python, NumPy, Spark or Postgres prints it."""
    if not _BRACKETS.fullmatch(text):
        return None
    with suppress(msgspec.DecodeError):
        return list(map(cell_text, msgspec.json.decode(f"[{text[1:-1]}]", type=list[str | int | float])))
    inner = re.sub(r"\bnp\.\w+\((.*?)\)(?=,|$)", r"\1", text[1:-1])
    bare = r"[^,\s][^,]*" if "," in inner else r"\S+"
    found = re.findall(rf"""(['"])(.{{0,600}}?)\1(?=\s*,|\s+['"]|\s*$)|({bare})""", inner)
    # NumPy leaves out the middle of a long array, and inner lists are not ids.
    sound = not any(plain == "..." or plain.startswith(("[", "{", "(")) for _, _, plain in found)
    return [quoted or plain.strip() for _, quoted, plain in found] if sound else None


def parse_tags(text: str, *, spaced: bool = False) -> list[str]:
    """A JSON or Python list, or names between bars, or else between semicolons, or else between commas."""
    if re.match(r"""\[(.*['"]|[\d\s,]*.$)""", text, re.DOTALL) and (tags := parse_list(text)) is not None:
        return tags
    mark = next((mark for mark in "|;" if mark in text), " " if spaced else ",")
    return [tag.strip() for tag in text.split(mark) if tag.strip()]


def whole_rows(grid: Grid, columns: Columns) -> Iterator[Chunk]:
    """The grid's chunks. Named columns are stacked to give the `rest` that rows of text have by nature."""
    if grid.names is None:
        yield from grid.chunks(columns)
        return
    rest = str(columns.rest)
    places = {str(at): at for at in range(columns.places[rest], len(grid.names))}
    single = {role: at for role, at in columns.places.items() if role != rest}
    for chunk in grid.chunks(replace(columns, places=single | places)):
        size, width = len(chunk.lines), len(places)
        stacked = pa.concat_arrays([_as_text(chunk.cells[at]) for at in places])
        cells = stacked.take(np.arange(size * width).reshape(width, size).T.ravel())
        lists = pa.FixedSizeListArray.from_arrays(cells, width).cast(pa.list_(pa.string()))
        yield replace(chunk, cells={role: chunk.cells[role] for role in single} | {rest: lists})


def first_filled(role: str, choices: Sequence[Cells], na: str | None, missing: Sequence[str]) -> Cells:
    """Each row's cell from the first of a role's columns in which it is not missing."""
    *others, cells = choices
    for first in reversed(others):
        if role not in _SPREAD:
            first, cells = _as_text(first), _as_text(cells)
        while first.type != cells.type:
            shallow = min(first, cells, key=lambda each: len(str(each.type)))
            nested = lists_of(shallow, np.ones(len(first), int), is_missing(shallow, na))
            first, cells = (nested, cells) if shallow is first else (first, nested)
        absent = is_missing(first, na)
        if missing and not is_list(first):
            absent |= is_one_of(first, missing) & ~is_missing(cells, na)
        cells = pc.if_else(absent, cells, first)
    return cells


def spread(table: Table, missing: Sequence[str], *, written: bool, separated: bool) -> Iterator[Chunk]:
    """Chunks with no list in them. `written` and `separated` say which texts may be lists too."""
    parsers: dict[str, Callable[[str], list[str] | None]] | None = None if written else {}
    for chunk in table.chunks():
        if parsers is None and len(chunk.lines):
            parsers = _parsers(table.grid, chunk, separated and table.columns.rest is None)
        cells = dict(chunk.cells)
        for role, parse in (parsers or {}).items():
            if role in cells and not is_list(cells[role]):
                texts = cells[role].to_pylist()
                lists = [[text] if (found := parse(text)) is None else found for text in texts]
                cells[role] = pa.array(lists, pa.list_(pa.string()), mask=~np.fromiter(texts, bool))
        if any(is_list(cells[role]) for role in IDS if role in cells):
            if table.columns.rest is None and table.grid.places is None:
                table.grid.notes.append(
                    f"each element of a list is one {'rating' if 'user' in cells else 'item'}"
                )
            yield from _spread(replace(chunk, cells=cells), missing)
        else:
            flat = {role: each if role == "vector" else _as_text(each) for role, each in cells.items()}
            yield replace(chunk, cells=flat)


def _parsers(grid: Grid, chunk: Chunk, separated: bool) -> dict[str, Callable[[str], list[str] | None]]:
    """How to split each column of text whose first cells are mostly lists."""
    texts = {
        role: [text for text in chunk.cells[role][:SAMPLE_ROWS].to_pylist() if text]
        for role in _SPREAD
        if role in chunk.cells and not is_list(chunk.cells[role])
    }
    bracketed = [role for role, cells in texts.items() if _are_lists(cells)]
    if set(IDS) & set(bracketed):
        return dict.fromkeys(bracketed, parse_list)
    items = texts.get("item", [])
    bare = [text for text in items if parse_list(text) is None]
    marks = "|;, " if bare == items else "|"
    mark = next((mark for mark in marks if any(mark in text for text in bare)), "|")
    if 2 * sum(map(bool, map(_FIELDS.fullmatch, bare))) > len(items):
        raise BadFileError(
            f"each of its items is several fields in one cell, such as {bare[0][:40]!r}; "
            "export the file with a column for each field"
        )
    if separated:
        # Values go in step with the items, but a comma in one is a decimal mark.
        valued = mark != "," and any(mark in text for text in texts.get("value", ()))
        return dict.fromkeys(["item", "value"] if valued else ["item"], partial(_split, mark))
    lists = list(filter(_SEPARATED.fullmatch, bare))
    # Ids that are made of parts all have as many.
    if 2 * len(lists) >= len(items) and len(parts := {text.count(mark) for text in items}) > 1:
        doubt = f"its items look like lists, such as {lists[0][:40]!r}; to split them, pass --layout lists"
        if max(parts) > 1:
            raise BadFileError(doubt)
        grid.warn(doubt)
    return {}


def _are_lists(texts: list[str]) -> bool:
    """`[unknown]` and `{6B29FC40-CA47}` are names, and pairs such as `(40.7, -73.9)` are ids."""
    lists = {text: found for text in texts if (found := parse_list(text)) is not None}
    if all(text[0] == "(" for text in lists) and len(set(map(len, lists.values()))) < 2:
        return False
    mostly = 2 * sum(text in lists for text in texts) > len(texts)
    return mostly and any(re.search(r"""[,'"]|^.[\d\s.]*.$""", text) for text in lists)


def _split(mark: str, text: str) -> list[str]:
    found = parse_list(text)
    return [part.strip() for part in text.split(mark) if part.strip()] if found is None else found


def _spread(chunk: Chunk, missing: Sequence[str]) -> Iterator[Chunk]:
    """Lists in one row go in step, and a single cell beside them is repeated, unless it is a total."""
    roles = dict.fromkeys([*_SPREAD, *(role for role in chunk.cells if role_of(role) not in _WHOLE)])
    listed = [role for role in roles if role in chunk.cells and is_list(chunk.cells[role])]
    if not any(role in _SPREAD for role in listed):
        listed = []
    if not listed:
        cells = {role: _as_text(column).fill_null("") for role, column in chunk.cells.items()}
        yield replace(chunk, cells=cells)
        return
    sizes = {role: pc.list_value_length(chunk.cells[role]).fill_null(-1).to_numpy() for role in listed}
    counts = np.abs(sizes[listed[0]])
    uneven = np.logical_or.reduce([(size >= 0) & (size != counts) for size in sizes.values()])
    chunk, counts = chunk.without(uneven, "the row's lists differ in length"), counts[~uneven]
    sizes = {role: size[~uneven] for role, size in sizes.items()}
    owners, places = elements(counts)
    paid = np.zeros(len(counts), bool)
    for start in range(0, max(len(owners), 1), CHUNK_ROWS):
        rows, within = owners[start : start + CHUNK_ROWS], places[start : start + CHUNK_ROWS]
        cells = {role: column.take(rows) for role, column in chunk.cells.items() if role not in listed}
        for role in listed:
            at = chunk.cells[role].offsets.to_numpy()[rows] + within
            cells[role] = chunk.cells[role].values.take(pa.array(at, mask=sizes[role][rows] < 0))
        cells = {role: cells[role] for role in chunk.cells}
        if "revenue" in cells and "revenue" not in listed:
            # An order's total goes with its first line that has both ids, or else with its last.
            fit = np.flatnonzero((_have_ids(cells, missing) | (within == counts[rows] - 1)) & ~paid[rows])
            orders, firsts = np.unique(rows[fit], return_index=True)
            paid[orders] = True
            cells["revenue"] = pc.if_else(np.isin(np.arange(len(rows)), fit[firsts]), cells["revenue"], "")
        yield from _spread(Chunk(cells, chunk.lines[rows], () if start else chunk.broken), missing)


def _have_ids(cells: dict[str, Cells], missing: Sequence[str]) -> Mask:
    users, items = (
        is_missing(ids) if is_list(ids) else is_one_of(ids.fill_null(""), ["", *missing])
        for ids in (cells[role] for role in IDS)
    )
    return ~(users | items)


def _as_text(cells: Cells) -> Cells:
    return pa.array(map(cell_text, cells.to_pylist()), pa.string()) if is_list(cells) else cells
