"""Reads a file of ratings to its end, and holds the good rows on disk until they are wanted."""

import hashlib
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lensq.arrays import Array
from lensq.events.batch import Batch, DeadLetter, ItemEvent, Op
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
from lensq.files.source import Path, scratch_errors
from lensq.files.table import Chunk

_ITEM = len(Op)
_SCHEMA = pa.schema(
    {
        "user": pa.string(),
        "item": pa.string(),
        "value": pa.float64(),
        "timestamp": pa.int64(),
        "op": pa.uint8(),
        "line": pa.int64(),
    }
)
# Long ids make a batch end early, so that memory stays bounded.
_BATCH_BYTES = 128 * 2**20


@dataclass(frozen=True, slots=True)
class Ratings:
    """A file that was judged fit. `key` stands for its content and the columns that were taken."""

    spool: IO[bytes]
    count: int
    adds: bool
    key: str
    catalogue: Sequence[ItemEvent]
    letters: Sequence[DeadLetter]
    report: FileReport

    def batches(self, rows: int) -> Iterator[Batch]:
        """The events in the file's order, about `rows` at a time."""
        self.spool.seek(0)
        parts: list[Any] = []
        for part in pa.ipc.open_stream(self.spool):
            parts.append(part)
            if sum(map(len, parts)) >= rows or sum(each.nbytes for each in parts) >= _BATCH_BYTES:
                yield self._batch(parts)
                parts = []
        if parts:
            yield self._batch(parts)

    def _batch(self, parts: Sequence[Any]) -> Batch:
        table = pa.Table.from_batches(parts)
        users, items = (table[role].combine_chunks().dictionary_encode() for role in ("user", "item"))
        item_ids, codes = items.dictionary, items.indices.to_numpy().astype(np.int64)
        if (blank := item_ids.index("").as_py()) >= 0:
            # Only a delete_user has no item, and the store must not meet the empty id.
            item_ids = item_ids.filter(np.arange(len(item_ids)) != blank)
            codes = np.maximum(codes - (codes >= blank), 0)
        return Batch(
            user_ids=users.dictionary.to_pylist(),
            item_ids=item_ids.to_pylist(),
            ops=np.array(table["op"]),
            users=users.indices.to_numpy().astype(np.int64),
            items=codes,
            values=np.array(table["value"]),
            times=np.array(table["timestamp"]),
            source=self.report.name,
            partitions=np.zeros(len(table), np.int64),
            offsets=np.array(table["line"]),
        )


@contextmanager
def read_ratings(path: Path, options: ReadOptions, progress: Progress | None) -> Iterator[Ratings]:
    with scratch_errors():
        # Unbuffered, so that a full disk fails a write and not the close.
        spool = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
    with spool:
        with start_reading(path, rating_roles(options), options, options.op, progress) as reading:
            ratings = _spool(reading, options, spool)
        yield ratings


def _spool(reading: Reading, options: ReadOptions, spool: IO[bytes]) -> Ratings:
    converter = _Converter(reading, options)
    preview: list[dict[str, object]] = []
    count, adds = 0, False
    writer = pa.ipc.new_stream(spool, _SCHEMA)
    for chunk in reading.chunks():
        if events := converter.convert(chunk):
            with scratch_errors():
                writer.write_batch(events)
            count += len(events)
            adds = adds or Op.ADD in events["op"].to_numpy()
            preview += map(_shown, events[: PREVIEW_ROWS - len(preview)].to_pylist())
    with scratch_errors():
        writer.close()

    columns = reading.table.layout.columns
    if "value" not in columns:
        reading.table.notes.append("no value column, so each row counts as 1; --value-field names one")
    report = reading.report(preview)
    identity = f"{reading.source.digest()} {reading.table.format} {sorted(columns.items())} {options.op}"
    key = f"import:{hashlib.sha256(identity.encode()).hexdigest()}"
    return Ratings(spool, count, adds, key, converter.catalogue, reading.letters, report)


def _shown(event: dict[str, Any]) -> dict[str, object]:
    return event | {"timestamp": format_time(event["timestamp"]), "op": Op(event["op"]).name.lower()}


class _Converter:
    """Applies the rules for events to whole columns at once."""

    def __init__(self, reading: Reading, options: ReadOptions) -> None:
        self.catalogue: list[ItemEvent] = []
        self._reading = reading
        self._op = options.op
        self._numbers = NumberReader(reading.table, options.decimal)
        self._dates = DateReader(reading.table, options.dates, reading.now)

    def convert(self, chunk: Chunk) -> Any:
        cells, size = chunk.cells, len(chunk.lines)
        faults: Faults = {}
        ops = np.full(size, OPS[self._op], np.uint8)
        if "op" in cells:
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
        events = pa.record_batch([cells["user"], items, values, times, ops, chunk.lines], schema=_SCHEMA)
        kept = self._reading.sift(chunk, faults) & (ops != _ITEM)
        return events if kept.all() else events.filter(kept)

    def _read_op(self, text: str) -> int:
        return OPS.get(check_op(text.lower() or self._op), _ITEM)
