"""Reads a file of ratings to its end, and holds the good rows on disk until they are wanted."""

import hashlib
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lensq.arrays import Array
from lensq.events.batch import DeadLetter, ItemEvent, Op
from lensq.events.rules import OPS, check_op
from lensq.events.times import format_time
from lensq.files.catalogue import item_events
from lensq.files.cells import Faults, check_ids, read_distinct
from lensq.files.columns import rating_roles
from lensq.files.dates import DateReader
from lensq.files.numbers import NumberReader
from lensq.files.options import ReadOptions
from lensq.files.reading import PREVIEW_ROWS, Reading, start_reading
from lensq.files.report import FileReport, Progress
from lensq.files.source import Path
from lensq.files.spool import SCHEMA, Spool
from lensq.files.table import Cells, Chunk

_ITEM = len(Op)


@dataclass(frozen=True, slots=True)
class Ratings:
    """A file that was judged fit. `key` stands for its content and the columns that were taken."""

    spool: Spool
    adds: bool
    key: str
    catalogue: Sequence[ItemEvent]
    letters: Sequence[DeadLetter]
    report: FileReport


@contextmanager
def read_ratings(path: Path, options: ReadOptions, progress: Progress | None) -> Iterator[Ratings]:
    with closing(Spool()) as spool:
        with start_reading(path, rating_roles(options), options, options.op, progress) as reading:
            ratings = _spool(reading, options, spool)
        yield ratings


def _spool(reading: Reading, options: ReadOptions, spool: Spool) -> Ratings:
    converter = _Converter(reading, options)
    preview: list[dict[str, object]] = []
    adds = False
    for chunk in reading.chunks():
        if events := converter.convert(chunk):
            spool.append(events)
            adds = adds or Op.ADD in events["op"].to_numpy()
            preview += map(_shown, events[: PREVIEW_ROWS - len(preview)].to_pylist())

    columns = reading.table.layout.columns
    if "value" not in columns:
        reading.table.notes.append("no value column, so each row counts as 1; --value-field names one")
    report = reading.report(preview)
    identity = f"{reading.source.digest()} {reading.table.format} {sorted(columns.items())} {options.op}"
    key = f"import:{hashlib.sha256(identity.encode()).hexdigest()}"
    return Ratings(spool, adds, key, converter.catalogue, reading.letters, report)


def _shown(event: dict[str, Any]) -> dict[str, object]:
    return event | {"timestamp": format_time(event["timestamp"]), "op": Op(event["op"]).name.lower()}


class _Converter:
    """Applies the rules for events to whole columns at once."""

    def __init__(self, reading: Reading, options: ReadOptions) -> None:
        self.catalogue: list[ItemEvent] = []
        self._reading = reading
        self._op = options.op
        self._has_ops: bool | None = None
        self._numbers = NumberReader(reading.table, options.decimal)
        self._dates = DateReader(reading.table, options.dates, reading.now)

    def convert(self, chunk: Chunk) -> Any:
        cells, size = chunk.cells, len(chunk.lines)
        faults: Faults = {}
        ops = np.full(size, OPS[self._op], np.uint8)
        if "op" in cells and size and self._holds_ops(cells["op"]):
            read_distinct(cells["op"], np.arange(size), self._read_op, ops, faults)
        check_ids("user", cells["user"], ops != _ITEM, faults)
        check_ids("item", cells["item"], ops <= Op.DELETE, faults)
        values: Array = (ops <= Op.ADD).astype(np.float64)
        if "value" in cells:
            values = self._numbers.read(cells["value"], ops <= Op.ADD, faults)
        times: Array = np.full(size, self._reading.now)
        if "timestamp" in cells:
            times = self._dates.read(cells["timestamp"], faults)
        self.catalogue += item_events(chunk, np.flatnonzero(ops == _ITEM), faults).values()

        items = cells["item"]
        if Op.DELETE_USER in ops:
            items = pc.if_else(ops == Op.DELETE_USER, "", items)
        events = pa.record_batch([cells["user"], items, values, times, ops, chunk.lines], schema=SCHEMA)
        kept = self._reading.sift(chunk, faults) & (ops != _ITEM)
        return events if kept.all() else events.filter(kept)

    def _holds_ops(self, cells: Cells) -> bool:
        """Another system's column may be called op too. The first chunk tells."""
        if self._has_ops is None:
            self._has_ops = bool({*OPS, "item", ""} & set(pc.utf8_lower(cells.unique()).to_pylist()))
            if not self._has_ops:
                self._reading.table.notes.append("the op column holds none of lensq's ops, so it is ignored")
        return self._has_ops

    def _read_op(self, text: str) -> int:
        return OPS.get(check_op(text.lower() or self._op), _ITEM)
