"""Times. Inside lensq every time is a whole number of microseconds since the epoch."""

import math
import reprlib
import time
from datetime import UTC, datetime, timedelta

import numpy as np

from lensq.arrays import Array, Indices
from lensq.errors import InvalidInputError

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)
EARLIEST = (datetime(1, 1, 1, tzinfo=UTC) - _EPOCH) // _MICROSECOND

# 1e11 is the year 5138 in seconds and 1973 in milliseconds, so real times fall clearly on one side.
_MILLISECONDS_FROM = 1e11
_MICROSECONDS_FROM = 1e14
_FAR = 2**62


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
    if isinstance(value, np.number):
        value = value.item()
    if type(value) is int or (type(value) is float and math.isfinite(value)):
        size = abs(value)
        scale = 1_000_000 if size < _MILLISECONDS_FROM else 1000 if size < _MICROSECONDS_FROM else 1
        return round(value * scale)
    raise InvalidInputError(f"timestamp must be ISO 8601 or an epoch, not {reprlib.repr(value)}")


def _parse_text(text: str) -> object:
    try:
        return int(text) if text.isdigit() else datetime.fromisoformat(text)
    except ValueError:
        return text


def epochs_to_micros(epochs: Array) -> Indices:
    """`parse_time` for an array of finite epochs. A number too large for any time comes back far away."""
    size = np.abs(epochs.astype(np.float64))
    scale = np.select([size < _MILLISECONDS_FROM, size < _MICROSECONDS_FROM], [1_000_000, 1000], 1)
    if epochs.dtype.kind == "i":
        return np.asarray(epochs * scale, dtype=np.int64)
    return np.asarray(np.rint(np.clip(epochs.astype(np.float64) * scale, -_FAR, _FAR)), dtype=np.int64)


def format_time(micros: int) -> str:
    return (_EPOCH + int(micros) * _MICROSECOND).isoformat().replace("+00:00", "Z")
