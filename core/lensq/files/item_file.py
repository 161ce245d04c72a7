"""Reads catalogues, and item events among the rows of any file. An empty cell keeps what is stored."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping
from contextlib import suppress
from shlex import quote
from typing import Any

import msgspec
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lensq.errors import InvalidInputError
from lensq.events.encode import encode_item
from lensq.events.event import NO_EXPIRY, ItemEvent
from lensq.events.rules import check_item_event
from lensq.events.times import Micros, now_micros
from lensq.files.byte_stream import BadFileError
from lensq.files.cells import Fault, Faults, holds_byte, is_missing
from lensq.files.columns import ITEM_KEYS, catalogue_roles
from lensq.files.dates import FEBRUARY_1970, DateReader
from lensq.files.layouts.explode import parse_list
from lensq.files.numbers import NumberReader
from lensq.files.packages import Package
from lensq.files.reading import PREVIEW_ROWS, FileReader, Pass, read_parts
from lensq.files.reimport import File, key_of
from lensq.files.report import FileReport, Progress
from lensq.files.sanity_checks import is_total
from lensq.files.table import SAMPLE_ROWS, Cells
from lensq.linalg.arrays import Indices

_NUMBERS = re.compile(r"(?i)(\w+[ _])?(price|stock)").fullmatch
_HIDDEN = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}


def read_catalogue(package: Package, progress: Progress | None) -> tuple[list[File], FileReport]:
    files: list[File] = []

    def read(reader: FileReader) -> FileReport:
        items, events, ids = ItemReader(reader), list[ItemEvent](), []
        for chunk in reader.chunks():
            items.leave_out_namesakes(chunk.cells)
            faults: Faults = {}
            found = items.events(chunk.cells, np.arange(len(chunk.lines)), faults)
            good = reader.sift(chunk, faults)
            events.extend(event for row, event in found.items() if good[row])
            ids += chunk.cells["item"].to_pylist()
        if events and is_total(events[-1].item) and not events[-1].title:
            reader.notes.append(f"left out the last row, {events.pop().item!r}, which is a total")
        content = key_of("catalogue", reader.source.digest(), reader.options.sheet)
        files.append(File(reader.source.name, events, reader.letters, content, key_of(ids)))
        unused = [role for role in reader.table.taken if not items.takes(role)]
        report = reader.report(list(map(_shown, events[:PREVIEW_ROWS])), unused)
        if not reader.options.fields.numbers and (names := ",".join(filter(_NUMBERS, report.ignored))):
            report.notes.append(f"to filter on these numbers, pass --number-fields {quote(names)}")
        return report

    return files, read_parts(package, Pass(catalogue_roles, progress, now_micros()), read)


class ItemReader:
    def __init__(self, reader: FileReader) -> None:
        self._table, self._options = reader.table, reader.options
        self._dates = DateReader(self._table, self._options.dates, NO_EXPIRY, "expires")
        self._numbers = NumberReader(self._table, self._options.decimal, "numbers.")
        self._kept: dict[str, bool] = {}
        self._vector_bytes = 0

    def takes(self, role: str) -> bool:
        key = role.partition(".")[0]
        return key in ITEM_KEYS and self._kept.get(key, True)

    def leave_out_namesakes(self, cells: Mapping[str, Cells]) -> None:
        """A column that no flag chose may be called group or vector and hold something else."""
        for role in catalogue_roles(self._options):
            if not role.spare or role.given or role.name not in cells.keys() - self._kept:
                continue
            if not len(column := cells[role.name].filter(~is_missing(cells[role.name]))):
                continue
            faults: Faults = {}
            try:
                rows = np.arange(min(len(column), SAMPLE_ROWS))
                sound = self.events({"item": cells["item"], role.name: column}, rows, faults)
                doubt = min(faults.values()).reason if len(faults) > len(sound) else ""
            except BadFileError as error:
                doubt = str(error)
            largest = np.clip(len(column) ** 0.5, 8, 30)
            if role.name == "group" and len(column) > largest * len(column.unique()):
                doubt = "its groups are too large to be variants; to use it, pass --group-field group"
            self._kept[role.name] = not doubt
            if doubt:
                self._table.grid.warn(f"the column {role.name!r} is ignored: {doubt}")

    def events(
        self, cells: Mapping[str, Cells], rows: Indices, faults: Faults, times: Indices | None = None
    ) -> dict[int, ItemEvent]:
        """The event of each sound row among `rows`."""
        bad: Faults = {}
        columns = {role: self._read(role, cells[role].take(rows), bad) for role in filter(self.takes, cells)}
        events = {}
        for at, (row, *values) in enumerate(zip(rows.tolist(), *columns.values(), strict=True)):
            event = {role: value for role, value in zip(columns, values, strict=True) if value is not None}
            if named := {role[8:]: value for role, value in event.items() if role.startswith("numbers.")}:
                event["numbers"] = (event["numbers"] if type(event.get("numbers")) is dict else {}) | named
            try:
                if at not in bad:
                    events[row] = check_item_event(event, None if times is None else int(times[row]))
            except InvalidInputError as error:
                bad[at] = Fault("item", str(error))
        faults |= {int(rows[at]): reason for at, reason in bad.items() if rows[at] not in faults}
        sizes = {row: len(event.vector) for row, event in events.items() if event.vector}
        for row, size in sizes.items():
            usual = self._vector_bytes = self._vector_bytes or Counter(sizes.values()).most_common(1)[0][0]
            if size != usual:
                reason = f"vector has {size // 4} numbers, but the file's others have {usual // 4}"
                faults[row] = Fault("vector", reason)
        return {row: event for row, event in events.items() if row not in faults}

    def _read(self, role: str, cells: Cells, faults: Faults) -> Iterable[Any]:
        """The value that an event would have for each cell, or None."""
        if role == "tags":
            # RecBole's lists have spaces between their words, unless they have commas.
            spaced = self._table.taken.get(role, "").endswith(":token_seq") and not holds_byte(
                cells, ord(",")
            )
            return [_tags(text, spaced) if text else None for text in cells.to_pylist()]
        if role == "hidden":
            return [_HIDDEN.get(text.lower(), text or None) for text in cells.to_pylist()]
        if role in ("item", "title"):
            return [text if text or role == "item" else None for text in cells.to_pylist()]
        filled = ~is_missing(cells)
        values: Iterable[Any]
        if role == "expires":
            times = self._dates.read(pc.if_else(filled, cells, ""), faults)
            early = np.flatnonzero(times < FEBRUARY_1970).tolist()
            faults |= dict.fromkeys(early, Fault(role, "expires is not a date"))
            values = map(Micros, times.tolist())
        elif role.startswith("numbers."):
            values = self._numbers.read(cells, filled, faults, role).tolist()
        elif role == "group":
            values = cells.to_pylist()
        else:
            values = map(_vector if role == "vector" else _mapping, cells)
        return (value if known else None for value, known in zip(values, filled, strict=True))


def _tags(text: str, spaced: bool) -> object:
    """A JSON or Python list, or names between bars, or else between semicolons, or else between commas."""
    if re.match(r"""\[(.*['"]|[\d\s,]*.$)""", text, re.DOTALL) and (tags := parse_list(text)) is not None:
        return tags
    mark = next((mark for mark in "|;" if mark in text), " " if spaced else ",")
    return [tag.strip() for tag in text.split(mark) if tag.strip()]


def _vector(cell: Any) -> object:
    if isinstance(cell, pa.ListScalar):
        return cell.values.to_numpy(zero_copy_only=False) if cell.is_valid else None
    with suppress(ValueError):
        if len(parts := cell.as_py().strip("[]{}()").replace(",", " ").split()) > 1:
            return list(map(float, parts))
    return cell.as_py()


def _mapping(cell: Any) -> object:
    """A JSON object, or the pairs of a Parquet map."""
    with suppress(ValueError, TypeError):
        return dict(msgspec.json.decode(cell.as_py()))
    return cell.as_py()


def _shown(event: ItemEvent) -> dict[str, object]:
    shown = dict.fromkeys(ITEM_KEYS[:4]) | msgspec.json.decode(encode_item(event))
    shown |= {"vector": f"{len(event.vector) // 4} numbers"} if event.vector else {}
    return {key: shown[key] for key in ITEM_KEYS if key in shown}
