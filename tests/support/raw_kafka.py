"""Batches written byte by byte from Kafka's protocol guide, for what no client library will send."""

import socket
import struct
import time

from aiokafka.record.util import calc_crc32c
from confluent_kafka import OFFSET_BEGINNING, Consumer, TopicPartition

from harness.processes import wait_until

CODECS = {"none": 0, "gzip": 1, "snappy": 2, "lz4": 3, "zstd": 4}


def _varint(number):
    rest, out = (number << 1) ^ (number >> 63), b""
    while rest > 0x7F:
        out, rest = out + bytes([rest & 0x7F | 0x80]), rest >> 7
    return out + bytes([rest])


def _sized(data):
    return _varint(-1) if data is None else _varint(len(data)) + data


def batch(values, headers=(), codec="none", compress=bytes, offset=0):
    tail = _varint(len(headers)) + b"".join(_sized(name) + _sized(value) for name, value in headers)
    records = b"".join(
        _sized(b"\0" + _varint(0) + _varint(delta) + _sized(None) + _sized(value) + tail)
        for delta, value in enumerate(values)
    )
    now = int(time.time() * 1000)
    checked = struct.pack(">hiqqqhii", CODECS[codec], len(values) - 1, now, now, -1, -1, -1, len(values))
    checked += bytes(compress(records))
    return struct.pack(">qiibI", offset, len(checked) + 9, 0, 2, calc_crc32c(checked)) + checked


def send(kafka, topic, data):
    """Produce, version 7, to partition 0."""
    name = struct.pack(">h", len(topic)) + topic.encode()
    request = struct.pack(">hhihhhii", 0, 7, 1, -1, -1, -1, 30_000, 1) + name
    request += struct.pack(">iii", 1, 0, len(data)) + data
    host, port = kafka.address.split(":")

    def accepted():
        with socket.create_connection((host, int(port))) as connection, connection.makefile("rb") as reply:
            connection.sendall(struct.pack(">i", len(request)) + request)
            (error,) = struct.unpack_from(">h", reply.read(22 + len(name)), 20 + len(name))
        # A new topic's leader may not have heard of it yet.
        assert error in (0, 3, 6), f"the broker refused the batch with error {error}"
        return error == 0

    wait_until(accepted, "the broker to take the batch")


def read_by_librdkafka(kafka, topic, end):
    """The records of partition 0, by offset, up to the one before `end`."""
    consumer = Consumer({"bootstrap.servers": kafka.address, "group.id": "reader", "log_level": 0})
    consumer.assign([TopicPartition(topic, 0, OFFSET_BEGINNING)])
    values = {}

    def read():
        values.update(
            {each.offset(): each.value() for each in consumer.consume(1000, 0.1) if not each.error()}
        )
        return end - 1 in values

    wait_until(read, "the last record")
    consumer.close()
    return values
