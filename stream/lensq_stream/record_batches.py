"""Unpacks the bytes of a fetch, in Kafka's own batch format. Any bytes give records, or say why not.

aiokafka's unpacking gives up on some batches that librdkafka reads, so only its record parser is used.
"""

import mmap
import struct
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import cramjam
from aiokafka.codec import snappy_decode
from aiokafka.record.default_records import DefaultRecordBatch
from aiokafka.record.memory_records import MemoryRecords
from aiokafka.record.util import calc_crc32c, decode_varint_py

from lensq.events.batch import DeadLetter, Origin
from lensq.events.times import now_micros
from lensq_stream.poll import Record, Unreadable

# A megabyte of zstd can unpack to more than a machine's memory. Snappy cannot.
UNPACKED_BYTES = 256 * 2**20

_FRAME, _HEADER = struct.Struct(">qi"), struct.Struct(">qiibIhiqqqhii")
_MAGIC_AT, _CHECKED_FROM = 16, 21
_CODEC, _APPEND_TIME, _TRANSACTIONAL, _CONTROL = 0x07, 0x08, 0x10, 0x20
_SNAPPY, _STREAMED = 2, {1: cramjam.gzip, 3: cramjam.lz4, 4: cramjam.zstd}
_ABORT = b"\0\0"


class _Header(NamedTuple):
    offset: int
    length: int
    leader_epoch: int
    magic: int
    checksum: int
    attributes: int
    last_delta: int
    first_time: int
    last_time: int
    producer: int
    producer_epoch: int
    sequence: int
    records: int


class _TooLargeError(Exception):
    pass


class Fetched:
    """One partition's committed records from an offset on, in the shape that aiokafka's fetcher reads.

    `next_fetch_offset` is past all that has been given out or passed over.
    """

    def __init__(self, tp: Any, data: bytes, aborted: Iterable[tuple[int, int]] | None, offset: int) -> None:
        self._topic, self._partition = tp
        # Each is a producer, and the first offset of a transaction that it aborted. The next is last.
        self._aborted = sorted(aborted or (), key=lambda each: -each[1])
        self._aborting: set[int] = set()
        self.next_fetch_offset = offset
        self._found = self._unpack(data)

    def __iter__(self) -> Iterator[Record | DeadLetter | Unreadable]:
        return self._found

    def _unpack(self, data: bytes) -> Iterator[Record | DeadLetter | Unreadable]:
        position = 0
        while position + _FRAME.size <= len(data):
            first, length = _FRAME.unpack_from(data, position)
            end = position + _FRAME.size + length
            if end > len(data) and position:
                # The broker cuts a fetch off anywhere but in its first batch.
                return
            batch = data[position:end]
            try:
                records, following, damage = self._read(batch)
            except (MemoryError, OSError):
                raise
            except Exception as error:
                start = max(first, self.next_fetch_offset)
                offsets = range(start, max(_following(batch), start + 1))
                yield Unreadable(self._partition, offsets, str(error) or type(error).__name__)
                return
            for record in records:
                if record[1] >= self.next_fetch_offset:
                    self.next_fetch_offset = record[1] + 1
                    yield record if damage is None else letter(self._topic, record, damage)
            self.next_fetch_offset = max(following, self.next_fetch_offset)
            position = end

    def _read(self, batch: bytes) -> tuple[list[Record], int, str | None]:
        """The records that count, the offset after the batch, and why they cannot be trusted, if so."""
        if len(batch) != _FRAME.size + _FRAME.unpack_from(batch)[1]:
            raise ValueError("it is cut short")
        if batch[_MAGIC_AT] < 2:
            old = MemoryRecords(batch).next_batch()
            damage = None if old.validate_crc() else "its checksum in Kafka is wrong"
            return self._tuples(old), old.next_offset, damage
        header = _Header(*_HEADER.unpack_from(batch))
        following = header.offset + header.last_delta + 1
        sound = calc_crc32c(batch[_CHECKED_FROM:]) == header.checksum
        while self._aborted and self._aborted[-1][1] < following:
            self._aborting.add(self._aborted.pop()[0])

        if header.attributes & _CONTROL:
            if not sound:
                raise ValueError("the checksum of a transaction's marker is wrong")
            # The log cleaner leaves a marker's batch behind without its record.
            if any((key or b"")[2:4] == _ABORT for *_, key in self._records(header, batch, sound)):
                self._aborting.discard(header.producer)
            return [], following, None
        if header.attributes & _TRANSACTIONAL and header.producer in self._aborting:
            return [], following, None
        try:
            records = self._records(header, batch, sound)
        except _TooLargeError:
            whole = (self._partition, following - 1, header.last_time, batch, None)
            return [whole], following, f"its batch unpacks to more than the limit of {UNPACKED_BYTES} bytes"
        if sound:
            return records, following, None
        if [record[1] for record in records][-1:] != [following - 1] or any(
            r[1] >= following for r in records
        ):
            raise ValueError("its checksum is wrong, and so are its offsets")
        return records, following, "the checksum of its batch in Kafka is wrong"

    def _records(self, header: _Header, batch: bytes, sound: bool) -> list[Record]:
        if not header.records:
            return []
        if codec := header.attributes & _CODEC:
            body = _decompress(codec, batch[_HEADER.size :])
            length = _HEADER.size - _FRAME.size + len(body)
            batch = _HEADER.pack(*header._replace(length=length, attributes=header.attributes ^ codec)) + body
        # aiokafka's compiled code trusts the lengths that it reads, so a damaged one could crash the process.
        if sound:
            with suppress(Exception):
                return self._tuples(DefaultRecordBatch(batch))
        return list(self._records_without_headers(header, batch))

    def _tuples(self, batch: Any) -> list[Record]:
        partition = self._partition
        return [(partition, each.offset, each.timestamp, each.value, each.key) for each in batch]

    def _records_without_headers(self, header: _Header, batch: bytes) -> Iterator[Record]:
        """Slower than aiokafka's parser, but steps over a record's headers, whatever they hold."""
        data, end = bytearray(batch), _HEADER.size
        for _ in range(header.records):
            length, position = decode_varint_py(data, end)
            end = position + length
            time, position = decode_varint_py(data, position + 1)
            delta, position = decode_varint_py(data, position)
            key, position = _field(data, position)
            value, position = _field(data, position)
            if not position <= end <= len(data):
                raise ValueError("a record is longer than it says")
            time = header.last_time if header.attributes & _APPEND_TIME else header.first_time + time
            yield self._partition, header.offset + delta, time, value, key


def letter(topic: str, record: Record, reason: str) -> DeadLetter:
    partition, offset, timestamp, value, _ = record
    now = now_micros()
    time = min(timestamp * 1000, now) if timestamp and timestamp > 0 else now
    return DeadLetter(Origin(topic, partition, offset), time, reason, value or b"")


def _field(data: bytearray, position: int) -> tuple[bytes | None, int]:
    size, position = decode_varint_py(data, position)
    return (None, position) if size < 0 else (bytes(data[position : position + size]), position + size)


def _following(batch: bytes) -> int:
    """The offset after a batch, as far as its header tells."""
    if len(batch) < _HEADER.size or batch[_MAGIC_AT] < 2:
        return 0
    header = _Header(*_HEADER.unpack_from(batch))
    return header.offset + header.last_delta + 1


def _decompress(codec: int, body: bytes) -> bytes:
    if codec == _SNAPPY:
        return bytes(snappy_decode(body))
    if codec not in _STREAMED:
        raise ValueError(f"compression codec {codec} is unknown")
    # Only the pages that are written take memory.
    with mmap.mmap(-1, UNPACKED_BYTES, access=mmap.ACCESS_COPY) as room:
        try:
            return room[: _STREAMED[codec].decompress_into(body, room)]
        except cramjam.DecompressionError as error:
            if "failed to write whole buffer" in str(error):
                raise _TooLargeError from None
            raise
