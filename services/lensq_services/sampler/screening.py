"""Refuses a request that is past a limit while it is still bytes.

Parsing a request takes many times its size in memory, and converting it takes seconds. So a compiled loop
first walks the bytes beside the message's fields, and counts. It makes no objects, and holds no GIL. A new
field or method is covered by the default limits. The library's own checks are exact, and still follow.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
from google.protobuf.descriptor import FieldDescriptor

from lensq import limits
from lensq.errors import InvalidInputError, LimitError
from lensq.linalg.jit import kernel, subkernel

# In all of a request's lists and objects together, apart from the numbers of vectors.
VALUES = 5_000_000
# The lists and maps whose limit is not LIST_LENGTH.
_ENTRIES = {
    "RecordRequest.events": limits.EVENTS_PER_RECORD,
    "RecommendManyRequest.users": limits.USERS_PER_CALL,
    "SolveRequest.labels": limits.LABELS,
    "AudienceRequest.labels": limits.LABELS,
    "Filters.boost": limits.RULES,
    "Filters.max_per_tag": limits.RULES,
    "Filters.ranges": limits.RULES,
    "RecommendOptions.about": limits.ABOUT,
    "RecommendOptions.fields": limits.FIELDS,
    "RecommendOptions.why": limits.WHY,
    "Event.numbers": limits.NUMBERS_PER_ITEM,
    "Event.items": limits.COUNT,
    "Tags.values": limits.TAGS_PER_ITEM,
    "Vector.values": limits.VECTOR_LENGTH,
}
# A text in a list is an id, a tag or a title. Any other, also in a map, may be a placement's whole file.
_LISTED_BYTES, _LONE_BYTES = limits.TITLE_BYTES, 4 * limits.PLACEMENT_LENGTH
# A long text costs little in a request up to this size, so there it is left to the exact checks.
_SMALL_BYTES = 2**20
_DEEPEST = limits.RECORD_NESTING

# A field's row. Those of its own fields follow it, up to its _END. _MOST is 0 unless it is repeated.
_NUMBER, _NAME, _JSON_NAME, _END, _MOST, _KIND, _LONGEST = range(7)
# A number's kind is its width in a packed list.
_VARINT, _FIXED32, _FIXED64, _TEXT, _MESSAGE, _MAP, _UNKNOWN = 1, 4, 8, 9, 10, 11, 12
_KINDS = {
    **dict.fromkeys((FieldDescriptor.TYPE_STRING, FieldDescriptor.TYPE_BYTES), _TEXT),
    FieldDescriptor.TYPE_FLOAT: _FIXED32,
    FieldDescriptor.TYPE_DOUBLE: _FIXED64,
    FieldDescriptor.TYPE_MESSAGE: _MESSAGE,
}
_FINE, _MALFORMED, _TOO_DEEP, _TOO_MANY_VALUES, _TOO_MANY_ENTRIES, _TOO_LONG = range(6)
_QUOTE, _BACKSLASH, _COMMA, _U, _OPEN_LIST, _CLOSE_LIST, _OPEN_OBJECT, _CLOSE_OBJECT = b'"\\,u[]{}'


class _Fields(NamedTuple):
    """Row 0 is the request. After its fields comes a row for what is unknown at each depth."""

    table: np.ndarray
    # Each row's place in the request, with `{ROW}` where the index of a list goes.
    places: list[str]


def screen(request: Any, body: bytes | bytearray, *, json: bool) -> None:
    """Raise if the body is past a limit of the message whose descriptor is `request`."""
    table, places = _fields(request)
    counts = np.zeros(len(table), np.int64)
    data = np.frombuffer(memoryview(body).toreadonly(), np.uint8)
    verdict, row = (_walk_json if json else _walk_binary)(data, table, counts)
    if verdict == _FINE:
        return
    if verdict == _MALFORMED:
        raise InvalidInputError(f"the request is not a valid {request.full_name}")
    place = places[row].format(*(counts - 1))
    raise LimitError(
        {
            _TOO_DEEP: f"the request nests deeper than the limit of {_DEEPEST} levels",
            _TOO_MANY_VALUES: f"the request has more than the limit of {VALUES} values",
            _TOO_MANY_ENTRIES: f"{place} has more than the limit of {table[row, _MOST]} entries",
            _TOO_LONG: f"{place} has a text of over {table[row, _LONGEST]} bytes, "
            f"and the limit for an id is {limits.ID_BYTES}",
        }[verdict]
    )


@cache
def _fields(request: Any) -> _Fields:
    rows: list[list[int]] = [[0, 0, 0, 0, 0, _MESSAGE, limits.REQUEST_BYTES]]
    places = ["the request"]

    def add(message: Any, prefix: str, listed: bool, within: tuple[Any, ...]) -> None:
        for field in message.fields:
            inner, kind = field.message_type, _KINDS.get(field.type, _VARINT)
            if inner is not None and inner.GetOptions().map_entry:
                kind = _MAP
            most = (
                _ENTRIES.get(f"{message.name}.{field.name}", limits.LIST_LENGTH) if field.is_repeated else 0
            )
            in_map = message.GetOptions().map_entry
            longest = _LISTED_BYTES if listed or most or (in_map and field.name == "key") else _LONE_BYTES
            names = (_hash(np.frombuffer(name.encode(), np.uint8)) for name in (field.name, field.json_name))
            at = len(rows)
            rows.append([field.number, *names, 0, most, kind, longest])
            # A map's entries, and a list that a message only wraps, have no names of their own.
            wrapped = in_map or (len(message.fields) == 1 and most and prefix)
            places.append(prefix if wrapped else f"{prefix}.{field.name}".lstrip("."))
            if inner is not None and inner not in within:
                index = f"[{{{at}}}]" if most and kind == _MESSAGE else ""
                add(inner, places[at] + index, listed or bool(index), (*within, inner))
            rows[at][_END] = len(rows)

    add(request, "", False, (request,))
    rows[0][_END] = len(rows)
    rows += [[0, 0, 0, 0, limits.LIST_LENGTH, _UNKNOWN, limits.REQUEST_BYTES]] * (_DEEPEST + 1)
    return _Fields(np.array(rows, np.int64), places + ["a field"] * (_DEEPEST + 1))


@subkernel
def _hash(name: np.ndarray) -> int:
    hashed = 0
    for byte in name:
        hashed = (hashed * 131 + int(byte)) & (2**48 - 1)
    return hashed


@subkernel
def _varint(data: np.ndarray, at: int, end: int) -> tuple[int, int]:
    """Its value and the place after it, or -1 for the place. A huge value only has to stay huge."""
    value = 0
    for place in range(at, min(at + 10, end)):
        value |= (int(data[place]) & 127) << min(7 * (place - at), 49)
        if data[place] < 128:
            return value, place + 1
    return 0, -1


@kernel
def _walk_binary(data: np.ndarray, table: np.ndarray, counts: np.ndarray) -> tuple[int, int]:
    rows, ends = np.zeros(len(table), np.int64), np.full(len(table), len(data))
    at = depth = values = 0
    while at < len(data):
        while at == ends[depth]:
            depth -= 1
        message = rows[depth]
        tag, at = _varint(data, at, ends[depth])
        wire, size = tag & 7, 0
        if at >= 0 and wire in (0, 2):
            size, at = _varint(data, at, ends[depth])
        size = size if wire == 2 else 8 if wire == 1 else 4 if wire == 5 else 0
        if at < 0 or at + size > ends[depth]:
            return _MALFORMED, 0
        row = message + 1
        while row < table[message, _END] and table[row, _NUMBER] != tag >> 3:
            row = table[row, _END]
        # A map's entry is one value, however it is written.
        values += row >= table[message, _END] or table[message, _KIND] != _MAP
        if values > VALUES:
            return _TOO_MANY_VALUES, 0
        if row < table[message, _END]:
            kind = table[row, _KIND]
            if table[row, _MOST]:
                # A message that is given twice is merged, so only a list's next entry starts its counts anew.
                counts[row] += size // kind if wire == 2 and kind < _TEXT else 1
                if counts[row] > table[row, _MOST]:
                    return _TOO_MANY_ENTRIES, row
                for inner in range(row + 1, table[row, _END]):
                    counts[inner] = 0
            if kind == _TEXT and size > table[row, _LONGEST] and len(data) > _SMALL_BYTES:
                return _TOO_LONG, row
            if kind > _TEXT and wire == 2:
                depth += 1
                rows[depth], ends[depth] = row, at + size
                continue
        at += size
    return _FINE, 0


@subkernel
def _string(data: np.ndarray, at: int) -> tuple[int, int]:
    """The fewest bytes that the string from `at` can stand for, and the place of its closing quote."""
    size = 0
    while at < len(data) and data[at] != _QUOTE:
        size += 1
        if data[at] == _BACKSLASH:
            at += 5 if at + 1 < len(data) and data[at + 1] == _U else 1
        at += 1
    return size, at


@kernel
def _walk_json(data: np.ndarray, table: np.ndarray, counts: np.ndarray) -> tuple[int, int]:
    """What is not JSON passes, since the parser stops at the first fault, and names it."""
    unknown = table[0, _END]
    # For each open bracket: its row, whether it is an object, and whether its entries are counted.
    rows, keyed, counted = np.full(_DEEPEST + 1, -1), np.zeros(_DEEPEST + 1), np.zeros(_DEEPEST + 1)
    at = depth = values = row = 0
    key_is_next = False
    while at < len(data):
        byte, holder = data[at], rows[depth]
        at += 1
        if byte == _QUOTE:
            size, end = _string(data, at)
            if key_is_next and not counted[depth]:
                name, row = _hash(data[at:end]), holder + 1
                while row < table[holder, _END] and name not in (table[row, _NAME], table[row, _JSON_NAME]):
                    row = table[row, _END]
                row = row if row < table[holder, _END] else unknown
            elif len(data) > _SMALL_BYTES:
                text = holder + 1 if key_is_next and table[holder, _KIND] == _MAP else row
                if size > table[text, _LONGEST]:
                    return _TOO_LONG, text
            at, key_is_next = end + 1, False
        elif byte in (_OPEN_LIST, _OPEN_OBJECT):
            if depth == _DEEPEST:
                return _TOO_DEEP, 0
            depth += 1
            kind = table[row, _KIND]
            keyed[depth] = key_is_next = byte == _OPEN_OBJECT
            counted[depth] = not key_is_next or kind != _MESSAGE
            if not key_is_next and kind == _MESSAGE and table[row, _END] == row + 2 and not table[row, _MOST]:
                # "tags": [...] stands for "tags": {"values": [...]}.
                row += 1
            fits = kind in (_MESSAGE, _MAP) if key_is_next else kind != _MAP and table[row, _MOST] > 0
            if not fits or kind == _UNKNOWN or (counted[depth] and row == holder):
                row = unknown + depth
            rows[depth] = row
            if counted[depth]:
                counts[row] = 1
            # A map's row is followed by those of its keys and its values.
            row += 2 * (table[row, _KIND] == _MAP)
            values += 1
        elif byte in (_CLOSE_LIST, _CLOSE_OBJECT):
            depth = max(depth - 1, 0)
            key_is_next = False
        elif byte == _COMMA and depth:
            key_is_next, row = keyed[depth] > 0, holder + 2 * (table[holder, _KIND] == _MAP)
            values += table[holder, _KIND] >= _TEXT
            counts[holder] += counted[depth] > 0
            if counted[depth] and counts[holder] > table[holder, _MOST]:
                return _TOO_MANY_ENTRIES, holder
        if values > VALUES:
            return _TOO_MANY_VALUES, 0
    return _FINE, 0
