"""Keeps a file's good events on disk until all of it is checked, and gives them back as batches."""

import tempfile
from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lensq.events.batch import Batch
from lensq.events.event import DETAILS, Op
from lensq.events.times import EARLIEST
from lensq.files.byte_stream import scratch_errors
from lensq.files.cells import as_mask
from lensq.linalg.arrays import Array, Indices

# The item of a merge is the user that it goes into. Columns of an event's DETAILS may follow these.
SCHEMA = pa.schema(
    {
        "user": pa.string(),
        "item": pa.string(),
        "value": pa.float64(),
        "timestamp": pa.int64(),
        "op": pa.uint8(),
        "line": pa.int64(),
        "type": pa.string(),
        "unseen": pa.bool_(),
    }
)
_MONEY = {"revenue", "currency", "event_id"}
# An event with short ids takes about 50 bytes, so these are about 1M and 12M events.
_BATCH_BYTES = 48 * 2**20
_WINDOW_BYTES = 512 * 2**20


class Spool:
    """Its two files, of events and of the hashes of their `pairs`, have no names, so none outlives a kill.

    Events come with the number of their file. Those of the files in `left_out` are not given back, and
    those of the files in `unpaid` lose their revenue.
    """

    def __init__(self) -> None:
        self.count = 0
        self.left_out: Collection[int] = ()
        self.unpaid: Collection[int] = ()
        # The file, the schema and the size of each part.
        self._written: list[tuple[int, Any, int]] = []
        self._people = False
        with scratch_errors():
            self._file, self.pairs = tempfile.TemporaryFile(), tempfile.TemporaryFile()  # noqa: SIM115

    def close(self) -> None:
        with scratch_errors(), self.pairs:
            self._file.close()

    def append(self, events: Any, pairs: Array, file: int) -> None:
        with scratch_errors():
            size = self._file.write(events.serialize())
            self._file.flush()
            self.pairs.write(pairs.tobytes())
            self.pairs.flush()
        self.count += len(events)
        self._written.append((file, events.schema, size))
        self._people = self._people or events["op"].to_numpy().max() > Op.DELETE

    def items(self) -> list[str]:
        found = [
            part["item"].filter(pc.less_equal(part["op"], int(Op.DELETE))).unique() for part in self._parts()
        ]
        return list(filter(None, pa.chunked_array(found, pa.string()).unique().to_pylist()))

    def in_order(self, source: str) -> Iterator[Batch]:
        return (_batch(run, source) for run in _runs(self._parts(), _BATCH_BYTES))

    def by_user(self, source: str, newest: int) -> Iterator[Batch]:
        """Each user's events in order, and within one batch as far as bounded memory allows.

        The store rewrites a user's pages once for each batch that touches them, and every batch of a log in
        order of time touches nearly every user. Events of different users commute, so the result is the same,
        unless one is merged or erased. The `newest` events come last, in order of time, for the store's log.
        """
        if self._people:
            yield from self.in_order(source)
            return
        times = np.empty(0, np.int64)
        for run in _runs(self._parts(), _BATCH_BYTES):
            times = np.sort(np.concatenate([times, *(part["timestamp"] for part in run)]))[-newest - 1 :]
        recent = pc.field("timestamp") > (int(times[0]) if len(times) > newest else EARLIEST - 1)
        for window in _runs((part.filter(~recent) for part in self._parts()), _WINDOW_BYTES):
            groups = _user_groups(window)
            for group in range(max(part.max() for part in groups) + 1):
                parts = [part.filter(of == group) for part, of in zip(window, groups, strict=True)]
                yield from (_batch(run, source) for run in _runs(parts, 2 * _BATCH_BYTES))
            window.clear()
        if parts := [tail for part in self._parts() if len(tail := part.filter(recent))]:
            # Sorted only now, so that new ids get their indices in the file's order, as an export has them.
            batch = _batch(parts, source)
            yield batch.take(np.argsort(batch.times, kind="stable"))

    def _parts(self) -> Iterator[Any]:
        self._file.seek(0)
        for file, schema, size in self._written:
            part = pa.ipc.read_record_batch(self._file.read(size), schema)
            if file not in self.left_out:
                yield part.drop_columns(_MONEY & set(schema.names)) if file in self.unpaid else part


def _runs(parts: Iterable[Any], size: int) -> Iterator[list[Any]]:
    run: list[Any] = []
    held = 0
    for part in filter(len, parts):
        run.append(part)
        held += part.nbytes
        if held >= size:
            yield run
            run, held = [], 0
    if run:
        yield run


def _user_groups(window: Sequence[Any]) -> list[Any]:
    """Each event's group. Groups are about a batch in size, and take users in order of first appearance."""
    encoded = pa.chunked_array(part["user"] for part in window).dictionary_encode()
    codes = [chunk.indices.to_numpy() for chunk in encoded.chunks]
    events = np.zeros(len(encoded.chunks[-1].dictionary), np.int64)
    for part in codes:
        np.add.at(events, part, 1)
    event_bytes = sum(part.nbytes for part in window) / len(encoded)
    group_of = ((events.cumsum() - events) * event_bytes // _BATCH_BYTES).astype(np.int16)
    return [group_of[part] for part in codes]


def _batch(parts: Sequence[Any], source: str) -> Batch:
    table = pa.concat_tables([pa.table(part) for part in parts], promote_options="default")
    users, items, types = (table[role].combine_chunks() for role in ("user", "item", "type"))
    ops, unseen = np.array(table["op"]), as_mask(table["unseen"])
    merges = ops == Op.MERGE_USER
    user_ids, codes = _numbered(pa.concat_arrays([users, items.filter(merges)]))
    into = np.full(len(ops), -1)
    into[merges] = codes[len(ops) :]
    item_ids, columns = _numbered(
        items if ops.max() <= Op.DELETE else pc.if_else(ops <= Op.DELETE, items, None)
    )
    type_names, kinds = _numbered(types)
    return Batch(
        user_ids=user_ids,
        item_ids=item_ids,
        ops=ops,
        users=codes[: len(ops)],
        items=np.maximum(columns, 0),
        values=np.array(table["value"]),
        times=np.array(table["timestamp"]),
        source=source,
        partitions=np.zeros(len(table), np.int64),
        offsets=np.array(table["line"]),
        type_names=type_names,
        types=kinds if type_names else None,
        unseen=unseen if unseen.any() else None,
        into=into if merges.any() else None,
        details={
            name: _objects(table[name])
            for name in DETAILS
            if name in table.column_names and table[name].null_count < len(table)
        },
    )


def _objects(column: Any) -> Array:
    values = (tuple(each) if type(each) is list else each for each in column.to_pylist())
    return np.fromiter(values, object, len(column))


def _numbered(texts: Any) -> tuple[list[str], Indices]:
    """The distinct texts, and each one's place among them, or -1 for a null."""
    encoded = texts.dictionary_encode()
    return encoded.dictionary.to_pylist(), encoded.indices.fill_null(-1).to_numpy().astype(np.int64)
