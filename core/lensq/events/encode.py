"""Writes a batch's events as JSON that the decoder reads back unchanged."""

from collections.abc import Iterator
from dataclasses import asdict

import msgspec

from lensq.events.batch import Batch, Op
from lensq.events.times import format_time


def encode_events(batch: Batch) -> Iterator[tuple[bytes, bytes]]:
    """The Kafka key and value of each event. The key is the user, or the item of an item event."""
    for change in batch.catalogue:
        stated = {name: value for name, value in asdict(change).items() if value is not None}
        yield change.item.encode(), msgspec.json.encode({"op": "item", **stated})
    columns = (batch.ops, batch.users, batch.items, batch.values, batch.times)
    for op, user, item, value, time in zip(*(column.tolist() for column in columns), strict=True):
        yield batch.user_ids[user].encode(), _encode(batch, op, user, item, value, time)


def encode_event(batch: Batch, position: int) -> bytes:
    columns = (batch.ops, batch.users, batch.items, batch.values, batch.times)
    return _encode(batch, *(column[position].item() for column in columns))


def _encode(batch: Batch, op: int, user: int, item: int, value: float, time: int) -> bytes:
    event: dict[str, object] = {"user": batch.user_ids[user]}
    if op != Op.DELETE_USER:
        event["item"] = batch.item_ids[item]
    if op <= Op.ADD:
        event["value"] = value
    if op != Op.SET:
        event["op"] = Op(op).name.lower()
    event["timestamp"] = format_time(time)
    return msgspec.json.encode(event)
