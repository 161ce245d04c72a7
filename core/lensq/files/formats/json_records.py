"""JSON Lines and JSON arrays, one object for each row."""

import codecs
import json
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import chain, islice
from typing import Any, TypeAlias

import msgspec

from lensq.files.columns import Role, match_columns
from lensq.files.formats.objects import cell_text, gather
from lensq.files.source import RefusedError
from lensq.files.table import BadRow, Chunk, Layout, Table
from lensq.files.text import Text

_Path: TypeAlias = tuple[str, ...]
_Value: TypeAlias = tuple[int, Any] | BadRow

_SAMPLE_OBJECTS = 1000
_PATH_DEPTH = 4
_VALUE_CHARACTERS = 2**28
# A value cut by the end of a block fails within this distance of the end, unless it is inside a string.
_TOKEN_CHARACTERS = 16
# A comment, or the fence around text that was copied from Markdown.
_REMARK = r"(?://|#|```)[^\r\n]*+"
_START = re.compile(rf'(?:\s|{_REMARK})*+(\[\s*[\[\]{{]|\{{\s*["}}])'.encode())
_NO_VALUE = re.compile(rf"\s*(?:{_REMARK}\s*)?".encode())
_BETWEEN = re.compile(rf"(?:[\s,\[\]]+|{_REMARK}[\r\n])*+")
_ITEM_KEYS = ("title", "tags", "hidden")


def is_json(head: bytes) -> bool:
    return bool(_START.match(head)) or _is_lines(head)


def read(text: Text, roles: Sequence[Role]) -> Table:
    by_line = _is_lines(text.head)

    def values() -> Iterator[_Value]:
        return _unwrapped(_line_values(text.blocks()) if by_line else _stream_values(text.blocks()))

    sample = [value for value in islice(values(), _SAMPLE_OBJECTS) if not isinstance(value, BadRow)]
    found = list(dict.fromkeys(path for _, value in sample for path in _paths(value, _PATH_DEPTH)))
    names = [".".join(path) for path in found]
    if not names:
        raise RefusedError('holds no JSON objects with keys, such as {"user": …, "item": …}')
    layout = Layout(names, match_columns(names, roles))
    paths = {role: found[at] for role, at in layout.columns.items()}
    # An event may leave out its own keys, so these can first appear after the sample.
    for role in roles:
        if role.given is None:
            paths.setdefault(role.name, (role.name,))
    if "op" in paths:
        paths |= {key: (key,) for key in _ITEM_KEYS}

    def chunks() -> Iterator[Chunk]:
        rows = (value if isinstance(value, BadRow) else _row(*value, paths) for value in values())
        return gather(rows, list(paths))

    return Table("JSON Lines" if by_line else "JSON", layout, chunks, text.notes)


def _is_lines(head: bytes) -> bool:
    lines = [line.strip() for line in head[: 2**20].splitlines()[:50] if not _NO_VALUE.fullmatch(line)]
    whole = sum(bool(_START.match(line)) and line.endswith(b"}") for line in lines)
    return whole > 0 and 3 * whole >= len(lines) and not lines[0].startswith(b"[") and lines[0] != b"{"


def _line_values(blocks: Iterable[bytes]) -> Iterator[_Value]:
    for number, line in enumerate(_lines(blocks), start=1):
        if _NO_VALUE.fullmatch(line):
            continue
        try:
            value = _decode(line)
        except (ValueError, RecursionError) as error:
            yield BadRow(number, f"the line is not valid JSON: {getattr(error, 'msg', error)}", line.strip())
        else:
            for element in value if type(value) is list else (value,):
                yield number, element


def _decode(line: bytes) -> Any:
    try:
        return msgspec.json.decode(line)
    except msgspec.DecodeError:
        # Python writes NaN, which is not JSON but may well stand in a key that is ignored.
        return json.loads(line.decode())


def _lines(blocks: Iterable[bytes]) -> Iterator[bytes]:
    rest = b""
    for block in blocks:
        *lines, rest = (rest + block).splitlines(keepends=True) or [b""]
        yield from lines
    yield rest


def _stream_values(blocks: Iterable[bytes]) -> Iterator[_Value]:
    """The objects of an array, or of a file of indented objects, without holding the whole file."""
    texts = chain(codecs.iterdecode(blocks, "utf-8", "surrogateescape"), "\n")
    decode = json.JSONDecoder().raw_decode
    text, at, line, depth = "", 0, 1, 0
    while True:
        between = _BETWEEN.match(text, at)[0]  # type: ignore[index]
        at += len(between)
        line += between.count("\n")
        depth += between.count("[") - between.count("]")
        try:
            value, end = decode(text, at)
        except json.JSONDecodeError as error:
            cut = error.pos > len(text) - _TOKEN_CHARACTERS or error.msg.startswith("Unterminated")
            if cut and len(text) - at < _VALUE_CHARACTERS and (more := next(texts, "")):
                text, at = text[at:] + more, 0
                continue
            if at == len(text) and depth == 0:
                return
            line += text.count("\n", at, error.pos)
            problem = "the file ends too soon" if error.pos == len(text) else error.msg
            raise RefusedError(f"line {line} is not valid JSON: {problem}") from None
        except (ValueError, RecursionError):
            raise RefusedError(f"line {line} nests too deeply, or holds too long a number") from None
        yield line, value
        line += text.count("\n", at, end)
        at = end


def _unwrapped(values: Iterator[_Value]) -> Iterator[_Value]:
    """A file that is one object around one list of objects, as an API returns, stands for that list."""
    first = list(islice(values, 2))
    if len(first) == 1 and type(only := first[0][1]) is dict:
        lists = [inner for inner in only.values() if type(inner) is list and inner and type(inner[0]) is dict]
        if len(lists) == 1:
            first = [(first[0][0], element) for element in lists[0]]
    yield from first
    yield from values


def _paths(value: Any, depth: int) -> Iterator[_Path]:
    if type(value) is dict and depth:
        for key, inner in value.items():
            yield from [(key, *path) for path in _paths(inner, depth - 1)] or [(key,)]


def _row(line: int, value: Any, paths: Mapping[str, _Path]) -> tuple[int, list[str]] | BadRow:
    if type(value) is not dict:
        return BadRow(line, "the row is not a JSON object", json.dumps(value).encode())
    cells = []
    for role, path in paths.items():
        found: Any = value
        for key in path:
            found = found.get(key) if type(found) is dict else None
        if path == ("value",) and "item" in paths and "value" not in value:
            found = 1
        if role in ("user", "item") and isinstance(found, bool | list | dict):
            return BadRow(line, f"{role} must be a string or a number", json.dumps(value).encode())
        cell = cell_text(found)
        if not cell.isascii() and re.search("[\ud800-\udfff]", cell):
            return BadRow(line, f"{role} is not valid Unicode", json.dumps(value).encode())
        cells.append(cell)
    return line, cells
