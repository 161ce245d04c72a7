"""Reads the cells of a catalogue's rows as item events. A bad cell costs only that cell."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from functools import partial
from typing import Any

import msgspec
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lensq.errors import InvalidInputError
from lensq.events.event import FIELDS, NAMED, NO_EXPIRY, ItemEvent
from lensq.events.rules import check_fields
from lensq.events.times import Micros, parse_time
from lensq.files.cells import Fault, Faults, holds_byte, is_list, is_missing, matching, read_distinct
from lensq.files.columns import ITEM_KEYS, field_of, plain_name
from lensq.files.dates import FEBRUARY_1970, DateReader
from lensq.files.known import AVAILABILITY
from lensq.files.layouts.explode import parse_list, parse_tags
from lensq.files.numbers import NumberReader
from lensq.files.prices import CURRENCY
from lensq.files.reading import FileReader
from lensq.files.table import Cells, Chunk, role_of
from lensq.linalg.arrays import Indices

_HIDDEN = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}
# How databases write that there is no date.
_NO_DATE = r"0|0000-00-00([ T]00:00:00)?"
_SALE = "numbers.sale_price"
# What a cell gives that cannot be read, and one that says that there is no value. An empty one gives None.
_BAD, _NONE = object(), object()


class ItemReader:
    """An empty cell keeps what is stored, unless the reader `clears`.

    `filled` and `bad` count the cells of each role. Roles in `left_out` are not read.
    """

    def __init__(self, reader: FileReader, *, clears: bool = False) -> None:
        self.filled: Counter[str] = Counter()
        self.bad: Counter[str] = Counter()
        self.left_out: set[str] = set()
        self._reader, self._table, self._options = reader, reader.table, reader.options
        self._clears = clears
        self._dates = DateReader(self._table, self._options, NO_EXPIRY, "expires")
        self._numbers = NumberReader(self._table, self._options.decimal, ("numbers.",))
        self._vector_length = 0

    def takes(self, role: str) -> bool:
        return field_of(role) in ITEM_KEYS and role not in self.left_out

    def events(
        self, chunk: Chunk, rows: Indices, faults: Faults, times: Sequence[int | None] | None = None
    ) -> dict[int, ItemEvent]:
        """The event of each of these rows that is not among the `faults`."""
        rows = rows[~np.isin(rows, list(faults))]
        cells = {role: column.take(rows) for role, column in chunk.cells.items()}
        lines, spoiled = chunk.lines[rows], {role: dict[int, Fault]() for role in filter(self.takes, cells)}
        columns = {role: self._read(role, cells[role], bad) for role, bad in spoiled.items()}
        if _SALE in columns and not self._given(_SALE):
            self._end_sales(columns[_SALE], cells.get("sale_period"), spoiled[_SALE])
        if "status" in cells and "available" in columns:
            for at in np.flatnonzero(matching(cells["status"], "(?i)archived")).tolist():
                columns["available"][at] = False
        fields = self._fields(columns)
        events = {}
        for at, (row, line, *values) in enumerate(
            zip(rows.tolist(), lines.tolist(), *fields.values(), strict=True)
        ):
            stated = _checked(dict(zip(fields, values, strict=True)), at, spoiled)
            events[row] = ItemEvent(**stated, time=None if times is None else times[row], place=(0, line))
        for role, bad in spoiled.items():
            self.bad[role] += len(bad)
            self._reader.drop_cells(lines, bad)
        return events

    def doubt(self, role: str, cells: Cells) -> str:
        """Why most of these cells cannot have the role, if that is so."""
        faults: Faults = {}
        values = self._read(role, cells, faults)
        reasons = [
            faults[at].reason if at in faults else _broken_rule(role, v) for at, v in enumerate(values)
        ]
        return min(filter(None, reasons)) if 2 * sum(map(bool, reasons)) > len(reasons) else ""

    def _read(self, role: str, cells: Cells, faults: Faults) -> list[Any]:
        """The value that an event would have for each cell, or None if it is empty."""
        field, filled = field_of(role), ~is_missing(cells)
        values: Iterable[Any]
        read: Callable[[str], object]
        if field in ("item", "title"):
            values, filled = cells.to_pylist(), ~matching(cells, "")
        elif role.startswith("texts."):
            values = [_first(text) if text.startswith('["') else text for text in cells.to_pylist()]
        elif field == "tags":
            filled = ~matching(cells, "") if role_of(role) == "tags" else filled
            values = np.empty(len(cells), object)
            read = partial(self._tags, role, holds_byte(cells, ord(",")))
            read_distinct(role, cells, np.flatnonzero(filled), read, values, faults)
        elif field in ("hidden", "available"):
            values = np.empty(len(cells), object)
            read_distinct(role, cells, np.flatnonzero(filled), partial(_switch, role), values, faults)
        elif field == "expires":
            times = self._dates.read(pc.if_else(filled & ~matching(cells, _NO_DATE), cells, ""), faults)
            for row in np.flatnonzero(times < FEBRUARY_1970).tolist():
                faults.setdefault(row, Fault(role, "expires is not a date"))
            values = map(Micros, times.tolist())
        elif role.startswith("numbers."):
            # Some feeds write the currency even where there is no price.
            filled &= ~matching(cells, CURRENCY)
            values = self._numbers.read(cells, filled, faults, role).tolist()
        elif field == "vector":
            filled = ~np.asarray(cells.is_null()) if is_list(cells) else filled | matching(cells, r"\[\]")
            values = self._vectors(cells, filled, faults)
        else:
            values = np.empty(len(cells), object)
            read = str if field == "group" else partial(_mapping, role)
            read_distinct(role, cells, np.flatnonzero(filled), read, values, faults)
        self.filled[role] += int(filled.sum())
        found = [value if known else None for value, known in zip(values, filled.tolist(), strict=True)]
        for row in faults:
            found[row] = _BAD
        return found

    def _given(self, role: str) -> bool:
        return any(each.name == role and each.given for each in self._reader.roles)

    def _tags(self, role: str, has_commas: bool, text: str) -> tuple[str, ...]:
        prefix = role.partition(".")[2]
        if not prefix:
            # RecBole's lists have spaces between their words, unless they have commas.
            spaced = self._table.taken.get("tags", "").endswith(":token_seq") and not has_commas
            tags = parse_tags(text, spaced=spaced)
        elif self._given(role):
            tags = [f"{prefix}:{tag}" for tag in parse_tags(text)]
        else:
            # A feed's brand may hold a comma. Its category is a path, and the product is in each level.
            names = (text.startswith('["') and parse_list(text)) or [text]
            paths = [
                [" ".join(level.split()) for level in name.split(">") if level.strip()] for name in names
            ]
            tags = [f"{prefix}:{' > '.join(path[: at + 1])}" for path in paths for at in range(len(path))]
        checked: tuple[str, ...] = check_fields("item", {"item": "-", "tags": tags})["tags"]
        return checked

    def _vectors(self, cells: Cells, filled: Any, faults: Faults) -> list[Any]:
        vectors = [_vector(cell) if known else None for cell, known in zip(cells, filled, strict=True)]
        sizes = {row: len(each) for row, each in enumerate(vectors) if isinstance(each, list | np.ndarray)}
        sizes = {row: size for row, size in sizes.items() if size}
        for row, size in sizes.items():
            usual = self._vector_length = self._vector_length or Counter(sizes.values()).most_common(1)[0][0]
            if size != usual:
                faults[row] = Fault(
                    "vector", f"vector has {size} numbers, but the file's others have {usual}"
                )
        return vectors

    def _end_sales(self, prices: list[Any], periods: Cells | None, faults: Faults) -> None:
        """In a feed, a sale price of 0 is none, and one that has a period holds only during it."""
        running = np.ones(len(prices), bool)
        if periods is not None:
            dated = np.flatnonzero(
                ~is_missing(periods) & np.array([price is not None for price in prices], bool)
            )
            read_distinct("sale_period", periods, dated, self._is_running, running, faults)
        for at, price in enumerate(prices):
            if at in faults:
                prices[at] = _BAD
            elif price == 0 or not running[at]:
                prices[at] = _NONE

    def _is_running(self, period: str) -> bool:
        try:
            start, end = (
                self._moment(*each) for each in zip(period.split("/"), ("T00:00", "T23:59"), strict=True)
            )
        except ValueError:
            reason = f"a sale's period must be two times in ISO 8601 with / between, not {period[:60]!r}"
            raise InvalidInputError(reason) from None
        return start <= self._reader.now <= end

    def _moment(self, text: str, clock: str) -> int:
        moment = datetime.fromisoformat(text.strip() + clock * (len(text.strip()) == 10))
        return parse_time(moment if moment.tzinfo else moment.replace(tzinfo=self._options.zone or UTC))

    def _fields(self, columns: Mapping[str, list[Any]]) -> dict[str, list[Any]]:
        """The columns of each field joined into one, with None where a row leaves the field as it is."""
        fields = {}
        for name in dict.fromkeys(map(field_of, columns)):
            own = {role: column for role, column in columns.items() if field_of(role) == name}
            rows = zip(*own.values(), strict=True)
            if FIELDS[name].form in NAMED:
                keys = [role.partition(".")[2] for role in own]
                fields[name] = [self._named(keys, row) for row in rows]
            elif name == "tags":
                fields[name] = list(map(self._joined, rows))
            else:
                blank = FIELDS[name].blank if self._clears else None
                fields[name] = [blank if cell is None else None if cell is _BAD else cell for (cell,) in rows]
        return fields

    def _named(self, keys: Sequence[str], row: Sequence[Any]) -> object:
        named: dict[str, Any] = {}
        for key, cell in zip(keys, row, strict=True):
            if cell is _BAD or (cell is None and not self._clears):
                continue
            if key:
                named[key] = None if cell is _NONE else cell
            else:
                named = (cell or {}) | named
        return named if named or (self._clears and _BAD not in row) else None

    def _joined(self, row: Sequence[Any]) -> object:
        if _BAD in row or (not self._clears and row.count(None) == len(row)):
            return None
        return [tag for tags in row for tag in tags or ()]


def _checked(event: dict[str, Any], at: int, spoiled: dict[str, Faults]) -> dict[str, Any]:
    """The event's fields, without those cells that break a rule."""
    with suppress(InvalidInputError):
        return check_fields("item", event)
    for name, value in list(event.items()):
        named = FIELDS[name].form in NAMED and value
        for key, part in [(key, {key: each}) for key, each in value.items()] if named else []:
            if reason := _broken_rule(name, part):
                spoiled.setdefault(f"{name}.{key}", {})[at] = Fault(name, reason)
                del value[key]
        if name != "item" and (reason := _broken_rule(name, value)):
            spoiled.setdefault(name, {})[at] = Fault(name, reason)
            del event[name]
    return check_fields("item", event)


def _broken_rule(name: str, value: object) -> str:
    try:
        check_fields("item", {"item": "-", name: value})
    except InvalidInputError as error:
        return str(error)
    return ""


def _switch(role: str, text: str) -> bool:
    # schema.org writes its values as addresses.
    word = plain_name(re.sub(r"^https?://schema\.org/", "", text))
    if (found := (_HIDDEN if role == "hidden" else AVAILABILITY).get(word)) is None or text.startswith("-"):
        usual = "true or false" if role == "hidden" else "such as in stock, out of stock, true or false"
        raise InvalidInputError(f"{role} must be {usual}, not {text[:40]!r}")
    return found


def _vector(cell: Any) -> object:
    if isinstance(cell, pa.ListScalar):
        return cell.values.to_numpy(zero_copy_only=False)
    with suppress(ValueError):
        if len(parts := cell.as_py().strip("[]{}()").replace(",", " ").split()) != 1:
            return list(map(float, parts))
    return cell.as_py()


def _first(text: str) -> str:
    """Of a list of pictures, the first is the main one."""
    return (parse_list(text) or [text])[0]


def _mapping(role: str, text: str) -> dict[str, Any]:
    """A JSON object, or the pairs of a Parquet map."""
    with suppress(ValueError, TypeError):
        return dict(msgspec.json.decode(text))
    raise InvalidInputError(f"{role} must map names to {role}, not {text[:40]!r}")
