"""Times. Inside lensq every time is a whole number of microseconds since the epoch."""

import math
import reprlib
import time
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from typing import Any

from lensq.errors import InvalidInputError
from lensq.events.event import from_numpy

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)
DAY = 86_400 * 10**6
EARLIEST = (datetime(1, 1, 1, tzinfo=UTC) - _EPOCH) // _MICROSECOND

# 1e11 is the year 5138 in seconds and 1973 in milliseconds, so real times fall clearly on one side.
MILLISECONDS_FROM = 1e11
MICROSECONDS_FROM = 1e14


class Micros(int):
    """A time whose unit a schema has settled, so that its size need not."""

    __slots__ = ()

    def __str__(self) -> str:
        try:
            return format_time(self)
        except OverflowError:
            return repr(self)


def now_micros() -> int:
    return time.time_ns() // 1000


def parse_time(value: object) -> int:
    """Read ISO 8601 (UTC unless it says otherwise), or an epoch whose size gives its unit: s, ms or µs."""
    if type(value) is Micros:
        return value
    if isinstance(value, str):
        value = _parse_text(value)
    if isinstance(value, datetime):
        return ((value if value.tzinfo else value.replace(tzinfo=UTC)) - _EPOCH) // _MICROSECOND
    value = from_numpy(value)
    if type(value) is int or (type(value) is float and math.isfinite(value)):
        size = abs(value)
        scale = 1_000_000 if size < MILLISECONDS_FROM else 1000 if size < MICROSECONDS_FROM else 1
        return round(value * scale)
    raise InvalidInputError(f"timestamp must be ISO 8601 or an epoch, not {reprlib.repr(value)}")


def parse_times(values: list[Any]) -> list[int]:
    """`parse_time` for each, and faster where all are ISO 8601 with a time zone."""
    with suppress(TypeError, ValueError):
        return [(moment - _EPOCH) // _MICROSECOND for moment in map(datetime.fromisoformat, values)]
    return list(map(parse_time, values))


def _parse_text(text: str) -> object:
    try:
        return int(text) if text.isdigit() else datetime.fromisoformat(text)
    except ValueError:
        return text


def format_time(micros: int) -> str:
    return (_EPOCH + int(micros) * _MICROSECOND).isoformat().replace("+00:00", "Z")
