"""Reads JSON and JSON Lines as one object for each row. Nested names are dotted."""

import json
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import chain, compress, islice
from typing import Any

import numpy as np
import pyarrow as pa

from lensq.files.byte_stream import BadFileError, EmptyError
from lensq.files.cells import Fault, lists_of
from lensq.files.columns import ITEM_KEYS, Role, listed, match_columns, plain_name, wants_ratings
from lensq.files.formats.json_shapes import NO_VALUE, Keys, Run, by_line, find_shape, key_paths
from lensq.files.formats.objects import array_cells, cell_text
from lensq.files.formats.scanner import DEPTH, REMARK, SAMPLE_VALUES
from lensq.files.options import ReadOptions
from lensq.files.table import IDS, SAMPLE_ROWS, BadRow, Cells, Chunk, Columns, Grid, GridRow, role_of
from lensq.files.text import Text

_START = re.compile(rf'(?:\s|{REMARK})*+(\[\s*[\[\]{{]|\{{\s*["}}])'.encode())
_RATED = ("value", "timestamp", "type", "revenue", "price", "quantity")


def is_json(head: bytes) -> bool:
    return bool(_START.match(head)) or _is_lines(head)


def read(text: Text, roles: Sequence[Role], options: ReadOptions) -> Grid:
    lined = _is_lines(text.head)
    # One line may be a whole document, and is then free to be long.
    several = lined and len(_filled_lines(text.head)) > 1
    shape = by_line(text) if several else find_shape(text, roles, options)
    sample = list(islice(chain.from_iterable(run.records for run in shape.runs()), SAMPLE_VALUES))
    found = key_paths(sample)
    if not found:
        raise (BadFileError if sample else EmptyError)('has no JSON objects such as {"user": …, "item": …}')
    # A fallback may be the key of a rare event, which the sample lacks.
    known = {plain_name(".".join(path)) for path in found}
    for _, *parts in (role.choices() for role in roles if "," in (role.given or "")):
        unseen = [tuple(part.split(".")) for part in parts if plain_name(part) not in known]
        found += unseen if len(unseen) < len(parts) else []
    if shape.note:
        text.notes.append(shape.note)

    def rows() -> list[GridRow]:
        columns = [map(cell_text, _pick(sample[:SAMPLE_ROWS], path)) for path in found]
        return [GridRow(line, cells) for line, cells in enumerate(zip(*columns, strict=True), 1)]

    def chunks(columns: Columns) -> Iterator[Chunk]:
        paths = {role: found[at] for role, at in columns.places.items()}
        # An event may leave out its own keys, so these can first appear after the sample.
        own = [role.name for role in roles if role.given is None and role.tiers and columns.rest is None]
        own += ITEM_KEYS[1:] if "op" in own else ()
        # Segment's context is an object, and no list of tags.
        own = [
            key
            for key in own
            if not (key == "context" and any(path[1:] and path[0] == key for path in found))
        ]
        for run in shape.runs():
            keys = set().union(*(record for record in run.records if type(record) is dict))
            if columns.rest and (late := set(key_paths(run.records)) - set(found)):
                lacking = listed(map(".".join, sorted(late)))
                raise BadFileError(f"its first {SAMPLE_VALUES:,} objects lack the keys {lacking}")
            late_paths = {key: (key,) for key in own if key in keys and (key,) not in paths.values()}
            yield _chunk(run, late_paths | paths, wants_ratings(roles))

    names = [".".join(path) for path in found]
    if options.layout == "wide" and len({path[:-1] for path in found[1:]}) == 1:
        # As in {"user": "ann", "ratings": {"Up": 5}}.
        names[1:] = [path[-1] for path in found[1:]]
    places = match_columns(names, roles) if shape.keyed else None
    kind = "JSON Lines" if lined and not shape.keyed else "JSON"
    return Grid(kind, names, rows, chunks, text.notes, places)


def _filled_lines(head: bytes) -> list[bytes]:
    return [line.strip() for line in head.splitlines()[:50] if not NO_VALUE.fullmatch(line)]


def _is_lines(head: bytes) -> bool:
    lines = _filled_lines(head)
    whole = sum(bool(_START.match(line)) and line.endswith(b"}") for line in lines)
    return whole > 0 and 3 * whole >= len(lines) and not lines[0].startswith(b"[") and lines[0] != b"{"


def _chunk(run: Run, paths: Mapping[str, Keys], rated: bool) -> Chunk:
    with suppress(TypeError, UnicodeError):
        return Chunk(_cells(run.records, paths, rated), run.lines, run.broken)
    faults = [_fault(record, paths) for record in run.records]
    broken = [
        BadRow(int(line), fault.reason, json.dumps(record).encode(), fault.role)
        for line, record, fault in zip(run.lines, run.records, faults, strict=True)
        if fault
    ]
    sound = np.array([not fault for fault in faults], bool)
    cells = _cells(list(compress(run.records, sound)), paths, rated)
    return Chunk(cells, run.lines[sound], sorted([*broken, *run.broken]))


def _cells(records: Sequence[Any], paths: Mapping[str, Keys], rated: bool) -> dict[str, Cells]:
    """Raises if any record has a fault, which is then looked for the slow way."""
    if set(map(type, records)) - {dict}:
        raise TypeError
    picked = {role: _pick(records, path) for role, path in paths.items()}
    if rated and paths.get("value") == ("value",) and None in picked["value"]:
        picked["value"] = [record.get("value", _ones(record, paths)) for record in records]
    # Only a list of users or items makes several ratings. Any other is a cell like the rest.
    ids = [role for role in picked if role_of(role) in IDS]
    listed_ids = any(list in set(map(type, picked[role])) for role in ids)
    # A variant's price goes with its id, but the product's list of pictures does not.
    in_step = [
        r for r in picked if role_of(r) in _RATED or paths[r][0] == paths.get("item", ("",))[0]
    ] * listed_ids
    return {
        role: _column(values, role in ids, DEPTH * (role in in_step or (role in ids and listed_ids)))
        for role, values in picked.items()
    }


def _ones(record: Any, paths: Mapping[str, Keys]) -> Any:
    """An event with no value has the value 1, for each of its items."""
    items = record.get(paths["item"][0])
    return [1] * len(items) if type(items) is list else 1


def _pick(values: Sequence[Any], path: Keys) -> list[Any]:
    for key in path:
        values = [
            value.get(key) if type(value) is dict else _pick(value, (key,)) if type(value) is list else None
            for value in values
        ]
    return list(values)


def _column(values: Sequence[Any], ids: bool, depth: int) -> Cells:
    kinds = set(map(type, values)) - {type(None)}
    if list in kinds and depth:
        lists = [value if type(value) is list else [] if value is None else [value] for value in values]
        inner = _column(list(chain.from_iterable(lists)), ids, depth - 1)
        absent = np.array([value is None for value in values])
        return lists_of(inner, np.array(list(map(len, lists))), absent)
    if ids and kinds & {bool, dict, list}:
        raise TypeError
    if kinds <= {str} or kinds == {int} or (not ids and kinds <= {int, float}):
        with suppress(OverflowError, pa.ArrowInvalid):
            return array_cells(pa.array(values))
    return pa.array(["" if value != value else cell_text(value) for value in values], pa.string())


def _fault(record: Any, paths: Mapping[str, Keys]) -> Fault | None:
    if type(record) is not dict:
        return Fault("", "the row is not a JSON object")
    for role, path in paths.items():
        values = _pick([record], path)
        for _ in range(DEPTH):
            values = [inner for value in values for inner in (value if type(value) is list else [value])]
        if role_of(role) in IDS and any(isinstance(value, bool | list | dict) for value in values):
            return Fault(role_of(role), f"{role_of(role)} must be a string or a number")
        if any(type(value) is str and re.search("[\ud800-\udfff]", value) for value in values):
            return Fault(role_of(role), f"{role} is not valid Unicode")
    return None
