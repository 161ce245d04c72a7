"""Finds the rows in a JSON text of any shape, and gives them as runs of objects."""

import json
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import chain, groupby, takewhile, zip_longest
from operator import itemgetter
from typing import Any, NamedTuple

import msgspec
import numpy as np

from lensq.files.byte_stream import BadFileError
from lensq.files.columns import Role, choose_sheet, names_all, roles_named, unnamed, wants_ratings
from lensq.files.formats.scanner import DEPTH, REMARK, SAMPLE_VALUES, Scanner
from lensq.files.options import ReadOptions
from lensq.files.table import CHUNK_ROWS, BadRow
from lensq.files.text import Text, split_lines
from lensq.linalg.arrays import Indices

NO_VALUE = re.compile(rf"\s*(?:{REMARK}\s*)?".encode())

Keys = tuple[str, ...]
# The number of a run, and the lines and values of some of its records.
_Records = Iterator[tuple[int, list[int], Iterable[Any]]]


class Run(NamedTuple):
    lines: Indices
    records: list[Any]
    broken: Sequence[BadRow] = ()


class Shape(NamedTuple):
    """`keyed` means that the records were made here, so that no layout is left to find."""

    runs: Callable[[], Iterator[Run]]
    note: str = ""
    keyed: bool = False


def key_paths(records: Sequence[Any]) -> list[Keys]:
    """The way to each value that is no object, through lists of objects too."""
    found: dict[Keys, bool] = {}

    def visit(value: Any, path: Keys) -> None:
        inner = value[:SAMPLE_VALUES] if type(value) is list else [value]
        objects = [each for each in inner if type(each) is dict and each and len(path) < DEPTH]
        for each in objects:
            for key in each:
                visit(each[key], (*path, key))
        if path and not objects:
            found[path] = found.get(path, False) or value not in (None, [], {})

    for record in records:
        visit(record, ())
    parents = {path[:end] for path in found for end in range(len(path))}
    return [path for path, filled in found.items() if filled or path not in parents]


def by_line(text: Text) -> Shape:
    def runs() -> Iterator[Run]:
        for first, raws in split_lines(text.blocks()):
            lines, records, broken = [], [], []
            for line, raw in enumerate(raws, first):
                try:
                    # A list among the rows stands for its elements.
                    found = _decode(raw)
                    for record in found if type(found) is list else (found,):
                        records.append(record)
                        lines.append(line)
                except (ValueError, RecursionError) as error:
                    if not NO_VALUE.fullmatch(raw):
                        reason = f"the line is not valid JSON: {getattr(error, 'msg', error)}"
                        broken.append(BadRow(line, reason, raw.strip()))
            yield Run(np.array(lines, np.int64), records, broken)

    return Shape(runs)


def _decode(raw: bytes) -> Any:
    try:
        return msgspec.json.decode(raw)
    except (msgspec.DecodeError, UnicodeDecodeError):
        # Python writes NaN, which is not JSON but may well stand in a key that is ignored.
        return json.loads(raw.decode(errors="surrogateescape"))


def find_shape(text: Text, roles: Sequence[Role], options: ReadOptions) -> Shape:
    """A list or a series of objects is rows. One object may hold them in several ways."""
    scanner = Scanner(text.blocks())
    top = scanner.sketch() if scanner.peek() == "{" else None
    alone = not scanner.peek()
    required = [role for role in roles if role.required]
    wraps = top and (alone or not names_all(list(top), roles))
    path = _wrapped(top or {}, required, options.sheet) if wraps else ()
    series = Shape(lambda: _runs(_series(Scanner(text.blocks()), path)))
    if path or not top or not alone:
        return series

    if {"columns", "data"} <= top.keys():
        raise BadFileError('is in pandas\' "split" form; write it with orient="records"')
    if set(map(type, top.values())) == {dict} and not names_all(_names([top]), roles):
        # Under the key of a catalogue's row, which may be its id, any role will do.
        inner = _names(list(top.values()))
        if names_all(inner, roles) if wants_ratings(roles) else roles_named(inner, roles):
            return _members(text, lambda key, row: {"id": key} | row if type(row) is dict else row)
        if names_all(list(top), roles) or _is_frame(top, options):
            return Shape(lambda: _runs(_columns(text, list(top))))
    if names_all([*top, *_names([top])], roles) or any(role.given for role in required):
        return series
    return _keyed(text, top, roles) or series


def _wrapped(top: Mapping[str, Any], required: Sequence[Role], sheet: str | None) -> Keys:
    """The keys of the list of rows in an object such as an API returns, or none."""
    lists = {".".join(path): (path, rows) for path, rows in _lists(top, ())}
    likely = [name for name, (_, rows) in lists.items() if names_all(_names(rows), required)]
    if not likely and len(lists) == 1 and not roles_named([*top, *_names([top])], required):
        likely = list(lists)
    given = sheet if sheet in lists else None
    return lists[choose_sheet("lists", lists, likely, given)][0] if likely or given else ()


def _names(records: Sequence[Any]) -> list[str]:
    return [".".join(path) for path in key_paths(records[:SAMPLE_VALUES])]


def _lists(value: Any, path: Keys) -> Iterator[tuple[Keys, list[Any]]]:
    if type(value) is list and value and type(value[0]) is dict:
        yield path, value
    elif type(value) is dict and len(path) < DEPTH - 1:
        for key, inner in value.items():
            yield from _lists(inner, (*path, key))


def _is_frame(top: Mapping[str, Any], options: ReadOptions) -> bool:
    """pandas writes each column as an object, and every one has the same keys: the rows' numbers."""
    first, *others = map(list, top.values())
    if options.layout == "wide" or any(keys != first for keys in others):
        return False
    if any(type(cell) is str for column in top.values() for cell in column.values()):
        return all(map(str.isdecimal, first))
    if first != list(map(str, range(len(first)))):
        return False
    if not unnamed(list(top)):
        raise BadFileError(
            "may be pandas' columns, which --user-field and --item-field choose, "
            "or {user: {item: value}}, which --layout wide reads"
        )
    return True


def _keyed(text: Text, top: Mapping[str, Any], roles: Sequence[Role]) -> Shape | None:
    """The keys are ids. Under each is a title, a label, a list of items, or an object of items and values."""
    kinds = {type(value) for value in top.values()}
    first, second = [role.name for role in roles[:2]]
    if not wants_ratings(roles):
        plain = not kinds & {dict, list}
        return _members(text, lambda key, value: {first: key, second: value}, keyed=True) if plain else None
    if kinds == {dict}:
        sound = all(type(cell) not in (dict, list) for row in top.values() for cell in row.values())
    else:
        sound = kinds == {list}
    note = "the outer keys are taken as users; if they are items, pass --transpose"
    return _members(text, _ratings_of, note, keyed=True) if sound else None


def _ratings_of(user: str, row: Any) -> Any:
    if type(row) is dict:
        rated = {item: value for item, value in row.items() if value is not None and value == value}
        return {"user": user, "item": list(rated), "value": list(rated.values())}
    if type(row) is list and row and type(row[0]) is dict:
        return {"user": user, "rated": row}
    if type(row) is list and row and type(row[0]) is list:
        raise BadFileError(
            f"has lists inside the list of {user[:40]!r}; write it as {{user: {{item: value}}}}"
        )
    return {"user": user, "item": row}


def _runs(records: _Records) -> Iterator[Run]:
    for _, run in groupby(records, itemgetter(0)):
        _, lines, values = zip(*run, strict=True)
        yield Run(np.fromiter(chain(*lines), np.int64), list(chain(*values)))


def _series(scanner: Scanner, path: Keys) -> _Records:
    while scanner.peek():
        yield from _under(scanner, path)


def _under(scanner: Scanner, path: Keys, depth: int = 0) -> _Records:
    """The records under a path of keys. A list among them stands for its elements."""
    start = scanner.peek()
    if start != ("{" if path else "[") or depth > DEPTH:
        yield scanner.reads, [scanner.line], [scanner.value()]
        return
    for key in scanner.members():
        if not path or key == path[0]:
            yield from _under(scanner, path[1:], depth + 1)
        else:
            scanner.sketch()
        if not path and (more := scanner.more("[]"))[0]:
            yield scanner.reads, *more


def _members(text: Text, record: Callable[[str, Any], Any], note: str = "", keyed: bool = False) -> Shape:
    def records(scanner: Scanner) -> _Records:
        return ((scanner.reads, [scanner.line], [record(key, scanner.value())]) for key in scanner.members())

    return Shape(lambda: _runs(records(Scanner(text.blocks()))), note, keyed)


def _columns(text: Text, names: Sequence[str]) -> _Records:
    """Each column has a scanner of its own, so that none is held whole."""

    def column(name: str) -> Iterable[tuple[str, Any]]:
        scanner = Scanner(text.blocks())
        for _ in takewhile(lambda key: key != name, scanner.members()):
            scanner.sketch()
        for key in scanner.members():
            yield from [(key, scanner.value()), *scanner.more("{}")[1].items()]

    for row, cells in enumerate(zip_longest(*map(column, names), fillvalue=(None, None))):
        keys, values = zip(*cells, strict=True)
        if keys.count(keys[0]) < len(keys):
            raise BadFileError("its columns do not all have the same rows")
        yield row // CHUNK_ROWS, [row + 1], [dict(zip(names, values, strict=True))]
