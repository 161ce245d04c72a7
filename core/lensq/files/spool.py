"""Holds a file's good events on disk while the rest is judged, and gives them back as batches."""

import tempfile
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from lensq.events.batch import Batch
from lensq.files.source import scratch_errors

SCHEMA = pa.schema(
    {
        "user": pa.string(),
        "item": pa.string(),
        "value": pa.float64(),
        "timestamp": pa.int64(),
        "op": pa.uint8(),
        "line": pa.int64(),
    }
)
# An event with short ids takes about 45 bytes, so these are about 1M and 12M events.
_BATCH_BYTES = 48 * 2**20
_WINDOW_BYTES = 512 * 2**20


class Spool:
    """Its file has no name, so a killed process leaves nothing behind."""

    def __init__(self) -> None:
        self.count = 0
        with scratch_errors():
            self._file = tempfile.TemporaryFile()  # noqa: SIM115
        self._writer = pa.ipc.new_stream(self._file, SCHEMA)

    def close(self) -> None:
        with scratch_errors():
            self._file.close()

    def append(self, events: Any) -> None:
        with scratch_errors():
            self._writer.write_batch(events)
            self._file.flush()
        self.count += len(events)

    def in_order(self, source: str) -> Iterator[Batch]:
        return (_batch(run, source) for run in _runs(self._parts(), _BATCH_BYTES))

    def by_user(self, source: str) -> Iterator[Batch]:
        """Each user's events in order, and within one batch as far as bounded memory allows.

        The store rewrites a user's pages once for each batch that touches them, and every batch of a log in
        order of time touches nearly every user. Events of different users commute, so the result is the same.
        """
        for window in _runs(self._parts(), _WINDOW_BYTES):
            groups = _user_groups(window)
            for group in range(max(part.max() for part in groups) + 1):
                parts = (part.filter(of == group) for part, of in zip(window, groups, strict=True))
                yield from (_batch(run, source) for run in _runs(parts, 2 * _BATCH_BYTES))
            window.clear()

    def _parts(self) -> Iterator[Any]:
        if self.count:
            self._file.seek(0)
            yield from pa.ipc.open_stream(self._file)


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
        source=source,
        partitions=np.zeros(len(table), np.int64),
        offsets=np.array(table["line"]),
    )
