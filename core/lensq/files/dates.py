"""Reads times as people write them. One with no zone is in that of the options, or else in UTC."""

import re
import reprlib
from contextlib import suppress
from datetime import date, datetime, timedelta
from functools import lru_cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lensq import limits
from lensq.errors import InvalidInputError
from lensq.events.event import NO_EXPIRY
from lensq.events.rules import check_time
from lensq.events.times import DAY, EARLIEST, MICROSECONDS_FROM, MILLISECONDS_FROM, parse_time
from lensq.files.cells import Convention, Fault, Faults, matching, read_distinct
from lensq.files.options import ReadOptions
from lensq.files.table import Cells, Table
from lensq.linalg.arrays import Array, Indices

_SECOND = 1_000_000
_QUARTER = 900 * _SECOND
FEBRUARY_1970 = 31 * DAY
_EPOCH_DAY = date(1970, 1, 1).toordinal()
# Spreadsheets count days from 1899-12-30. As epochs, the serials since 1990 are one morning in 1970.
_SERIAL_EPOCH, _SERIAL_1990 = 25_569, 32_874
_FAR = 2**62
_NANOSECONDS_FROM = 10**17

_NUMBER = r"-?\d+([.,]\d+)?([eE][+-]?\d{1,2})?"
_COMPACT = r"((?:19|20)\d\d)(0[1-9]|1[0-2])([0-3]\d)(?:([0-2]\d)([0-5]\d)([0-5]\d))?"
_CLOCK = (
    r"(\d\d?):(\d\d)(?::(\d\d)(?:[.,](\d+))?)?\s*(?:([ap])\.?m\.?)?"
    r"\s*(?:z|utc|gmt)?\s*(?:([+-])(\d\d?):?(\d\d)?)?"
)
_ZONED = r"(?i).*(z|utc|gmt|[+-]\d).*"
_AROUND_CLOCK = (
    rf"(?is)^(?P<before>.*?)(?:t?(?P<clock>{re.sub(r'[(](?![?])', '(?:', _CLOCK)})(?P<after>.*))?$"
)
_MONTHS = "january february march april may june july august september october november december"
_FILLER = re.compile(r"\b(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*|at|of)\b|(?<=\d)(?:st|nd|rd|th)\b")
_ORDERS = {"day-first": (2, 1, 0), "month-first": (2, 0, 1), "year-first": (0, 1, 2)}


class DateReader:
    """Reads a table's time column. An empty cell means `now`."""

    def __init__(self, table: Table, options: ReadOptions, now: int, role: str = "timestamp") -> None:
        self._table, self._role, style = table, role, options.dates
        self._zone = None if table.taken.get(role) in table.grid.zoned else options.zone
        self._now = now
        self._numbers: str | None = style if style in ("epoch", "serial") else None
        self._convention = Convention(
            "--dates",
            style if style in _ORDERS else None,
            lambda text: _day_readings(text, now // DAY + 1),
            lambda: (_split(cells)[0] for cells in table.column(role)),
            table.grid.notes,
        )

    def read(self, cells: Cells, faults: Faults) -> Indices:
        times = self._read_uniform(cells)
        if times is None:
            cells = _ungrouped(pc.utf8_trim_whitespace(cells))
            times = np.full(len(cells), self._now)
            numeric = matching(cells, _NUMBER)
            if numeric.any():
                if self._numbers is None:
                    self._numbers = self._number_style(cells.filter(numeric))
                if self._numbers == "compact":
                    cells = pc.replace_substring_regex(cells, f"^{_COMPACT}$", r"\1-\2-\3 \4:\5:\6")
                    cells = pc.replace_substring(cells, " ::", "")
                    numeric = matching(cells, _NUMBER)
                times[numeric] = self._from_numbers(_as_numbers(cells.filter(numeric)))
            self._read_written(cells, np.flatnonzero(~numeric & ~matching(cells, "")), times, faults)

        latest = self._now + limits.FUTURE_SECONDS * _SECOND
        for row in np.flatnonzero((times > latest) | (times < EARLIEST)).tolist():
            try:
                check_time(int(times[row]), self._now)
            except InvalidInputError as error:
                faults.setdefault(row, Fault(self._role, str(error)))
        return times

    def _read_uniform(self, cells: Cells) -> Indices | None:
        """The fast way, for a chunk that is all whole epochs or all ISO 8601."""
        if self._numbers == "epoch" and pc.all(pc.ascii_is_decimal(cells)).as_py():
            return self._from_numbers(_as_numbers(cells))
        for zone in ("UTC", None):
            with suppress(pa.ArrowInvalid):
                # Arrow is slow to fail on a whole chunk, so a few cells go first.
                cells[:8].cast(pa.timestamp("us", zone))
                times = np.asarray(cells.cast(pa.timestamp("us", zone)).cast(pa.int64()), np.int64)
                return times if zone else self._from_local(times)
        return None

    def _from_local(self, times: Indices) -> Indices:
        """Of an hour that comes twice, as summer time ends, it takes the first."""
        if (zone := self._zone) is None:
            return times
        # Clocks change on a quarter of an hour.
        quarters, places = np.unique(
            times.clip(EARLIEST + DAY, NO_EXPIRY - DAY) // _QUARTER, return_inverse=True
        )
        moments = (datetime(1970, 1, 1) + timedelta(minutes=15 * quarter) for quarter in quarters.tolist())
        offsets = [(zone.utcoffset(moment) or timedelta()).total_seconds() for moment in moments]
        return times - np.array(offsets, np.int64)[places] * _SECOND

    def _number_style(self, cells: Cells) -> str:
        numbers = _as_numbers(cells)
        if np.all((numbers >= _SERIAL_1990) & (numbers <= _SERIAL_EPOCH + self._now // DAY + 2)):
            self._table.grid.notes.append("times read as spreadsheet day numbers; if not, pass --dates epoch")
            return "serial"
        if matching(cells, _COMPACT).mean() > 0.9:
            self._table.grid.notes.append("times read as YYYYMMDD; if not, pass --dates epoch")
            return "compact"
        return "epoch"

    def _from_numbers(self, numbers: Array) -> Indices:
        if self._numbers == "serial":
            # Spreadsheets keep milliseconds; anything finer is rounding error.
            days = np.clip(numbers, -1e7, 1e7) - _SERIAL_EPOCH
            return self._from_local(np.asarray(np.rint(days * (DAY / 1000)), np.int64) * 1000)
        return epochs_to_micros(np.where(numbers >= _NANOSECONDS_FROM, numbers // 1000, numbers))

    def _read_written(self, cells: Cells, rows: Indices, times: Indices, faults: Faults) -> None:
        """Days and clock times are read apart, since each has few distinct spellings and the pair many."""
        days, clocks = _split(cells.take(rows))
        midnights, offsets = np.zeros((2, len(rows)), np.int64)
        bad: Faults = {}
        read_distinct(self._role, days, np.arange(len(rows)), self._convention.read, midnights, bad)
        read_distinct(self._role, clocks, np.arange(len(rows)), _read_clock, offsets, bad)
        times[rows] = midnights * DAY + offsets
        if self._zone is not None:
            local = rows[~matching(clocks, _ZONED)]
            times[local] = self._from_local(times[local])
        # What is left is a rare form of ISO 8601, or no time at all.
        read_distinct(self._role, cells, rows[list(bad)], self._read_iso, times, faults)

    def _read_iso(self, text: str) -> int:
        with suppress(ValueError):
            if not text.isdigit():
                moment = datetime.fromisoformat(text)
                return parse_time(moment if moment.tzinfo else moment.replace(tzinfo=self._zone))
        raise InvalidInputError(f"{self._role} must be a date or an epoch, not {reprlib.repr(text)}")


def is_date(text: str) -> bool:
    parts = re.match(_AROUND_CLOCK, text[:80])
    return bool(parts and _day_readings(f"{parts['before']} {parts['after'] or ''}", _FAR))


def _ungrouped(cells: Cells) -> Cells:
    """A spreadsheet may show an epoch as 964,982,703."""
    grouped = matching(cells, r"\d{1,3}([,.'\p{Zs}]\d{3}){2,}")
    digits = pc.replace_substring_regex(cells, r"\D", "") if grouped.any() else cells
    return pc.if_else(grouped, digits, cells)


def _as_numbers(cells: Cells) -> Array:
    with suppress(pa.ArrowInvalid):
        cells[:8].cast(pa.int64())
        return np.asarray(cells.cast(pa.int64()))
    numbers: Array = pc.replace_substring(cells, ",", ".").cast(pa.float64()).to_numpy()
    return numbers.clip(-1e30, 1e30)


def _split(cells: Cells) -> tuple[Cells, Cells]:
    """The day and the clock time. The year may follow the clock, as in `Wed Jan 31 10:00:00 2024`."""
    before, clock, after = pc.extract_regex(cells, _AROUND_CLOCK).flatten()
    return pc.utf8_trim_whitespace(pc.binary_join_element_wise(before, after, " ")), clock


@lru_cache(maxsize=2**16)
def _day_readings(text: str, tomorrow: int) -> dict[str, int]:
    """Days since the epoch, under each order of day, month and year that fits."""
    parts = re.findall(r"[^\s,./\-年月日]+", _FILLER.sub(" ", text.lower()))
    named = [at for at, part in enumerate(parts) if not part.isdecimal()]
    if len(parts) != 3 or len(named) > 1:
        return {}
    if named:
        word = parts.pop(named[0])
        months = [at for at, name in enumerate(_MONTHS.split(), 1) if len(word) > 2 and name.startswith(word)]
        if not months:
            return {}
        year_first = len(parts[0]) == 4
        parts = [parts[not year_first].rjust(2, "0"), str(months[0]), parts[year_first]]
    if named or len(parts[0]) == 4:
        day = _day(parts[0], parts[1], parts[2], tomorrow)
        return {} if day is None else dict.fromkeys(_ORDERS, day)
    days = {way: _day(parts[y], parts[m], parts[d], tomorrow) for way, (y, m, d) in _ORDERS.items()}
    return {way: day for way, day in days.items() if day is not None}


def _day(year: str, month: str, day: str, tomorrow: int) -> int | None:
    if len(year) not in (2, 4) or len(month) > 2 or len(day) > 2:
        return None
    # A year of two digits is the latest that is not in the future, back to 1970.
    for full in [int(year)] if len(year) == 4 else [2000 + int(year), 1900 + int(year)]:
        with suppress(ValueError):
            found = date(full, int(month), int(day)).toordinal() - _EPOCH_DAY
            if len(year) == 4 or 0 <= found <= tomorrow:
                return found
    return None


def _read_clock(text: str) -> int | None:
    """Microseconds from midnight UTC."""
    if not (parts := re.fullmatch(_CLOCK, text.lower() or "0:00")):
        return None
    hour, minute, second, fraction, half, sign, zone_hours, zone_minutes = parts.groups("")
    hours, minutes, seconds = int(hour), int(minute), int(second or 0)
    if hours > (12 if half else 23) or minutes > 59 or seconds > 60 or int(zone_hours or 0) > 23:
        return None
    if half:
        hours = hours % 12 + 12 * (half == "p")
    zone = int(f"{sign}1") * (int(zone_hours or 0) * 60 + int(zone_minutes or 0))
    return ((hours * 60 + minutes - zone) * 60 + seconds) * _SECOND + int(fraction[:6].ljust(6, "0"))


def epochs_to_micros(epochs: Array) -> Indices:
    """`parse_time` for an array of finite epochs. A number too large for any time comes back far away."""
    size = np.abs(epochs.astype(np.float64))
    scale = np.select([size < MILLISECONDS_FROM, size < MICROSECONDS_FROM], [1_000_000, 1000], 1)
    if epochs.dtype.kind == "i":
        return np.asarray(epochs * scale, dtype=np.int64)
    return np.asarray(np.rint(np.clip(epochs.astype(np.float64) * scale, -_FAR, _FAR)), dtype=np.int64)
