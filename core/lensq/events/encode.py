"""Writes a batch's events as JSON that the decoder reads back unchanged."""

from array import array
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import repeat
from typing import Any

import msgspec

from lensq.events.batch import Batch
from lensq.events.event import FIELDS_OF, Form, ItemEvent, Op, Showing
from lensq.events.times import format_time

# The forms that are not kept as JSON has them.
_PLAIN: dict[Form, Callable[[Any], Any]] = {
    Form.EXPIRY: format_time,
    Form.VECTOR: lambda packed: array("f", packed).tolist(),
}


def encode_events(batch: Batch) -> Iterator[tuple[bytes, bytes]]:
    """The Kafka key and value of each event. The key is the user, or the item of an item event."""
    for change in batch.catalogue:
        yield change.item.encode(), encode_item(change)
    for showing in batch.showings:
        yield showing.user.encode(), msgspec.json.encode(_fields("shown", showing))
    yield from _encode(batch, slice(None))


def encode_item(change: ItemEvent) -> bytes:
    return msgspec.json.encode(_fields("delete_item" if change.deleted else "item", change))


def _fields(op: str, event: ItemEvent | Showing) -> dict[str, Any]:
    stated: dict[str, Any] = {"op": op}
    for name, field in FIELDS_OF[op].items():
        if (value := getattr(event, name)) is not None:
            stated[name] = _PLAIN[field.form](value) if field.form in _PLAIN else value
    if event.time is not None:
        stated["timestamp"] = format_time(event.time)
    return stated


def encode_event(batch: Batch, position: int) -> bytes:
    """For a dead letter of the store's. Its revenue is left out, since that line was kept."""
    details = {name: column for name, column in batch.details.items() if name != "revenue"}
    return next(_encode(replace(batch, details=details), slice(position, position + 1)))[1]


def _encode(batch: Batch, span: slice) -> Iterator[tuple[bytes, bytes]]:
    columns = (batch.ops, batch.users, batch.items, batch.values, batch.times)
    lists: list[Iterable[Any]] = [column[span].tolist() for column in columns]
    for column, absent in ((batch.types, -1), (batch.unseen, False), (batch.into, -1)):
        lists.append(repeat(absent) if column is None else column[span].tolist())
    lists += [column[span].tolist() for column in batch.details.values()]
    for op, user, item, value, time, kind, unseen, into, *details in zip(*lists, strict=False):
        event: dict[str, object] = {"user": batch.user_ids[user]}
        if op <= Op.DELETE:
            event["item"] = batch.item_ids[item]
        if op <= Op.ADD:
            event["value"] = value
        if op != Op.SET:
            event["op"] = Op(op).name.lower()
        if kind >= 0:
            event["type"] = batch.type_names[kind]
        if unseen:
            event["unseen"] = True
        if into >= 0:
            event["into"] = batch.user_ids[into]
        for name, detail in zip(batch.details, details, strict=True):
            if detail is not None:
                # JSON would write bad money as a null, which would not be counted.
                event[name] = detail if detail == detail else "NaN"
        event["timestamp"] = format_time(time)
        yield batch.user_ids[user].encode(), msgspec.json.encode(event)
