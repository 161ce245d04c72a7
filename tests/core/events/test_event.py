"""Every declared field reaches a batch in the same way, whichever form it travels in."""

import json
import math
from decimal import Decimal

import pytest
from google.protobuf import json_format

from lensq import limits
from lensq.decoding.decoder import Decoder
from lensq.errors import InvalidInputError
from lensq.events.builder import batch_of
from lensq.events.event import FIELDS, FIELDS_OF, NAMED, NO_EXPIRY
from lensq.events.fields import FLAGGED, Fields
from lensq.events.times import parse_time
from lensq.v1.event_pb2 import Event
from lensq.v1.events import event_from_mapping, event_to_mapping, respelled
from tests.support.schemas import events_of

NOON = "2026-01-31T12:00:00Z"
# A value for each field, as it is written back. A new field needs a line here.
EXAMPLES = {
    "user": "ada",
    "item": "tent",
    "value": 2.5,
    "type": "buy",
    "unseen": True,
    "context": ["country:DE", "app"],
    "revenue": 223.5,
    "currency": "EUR",
    "event_id": "order-1",
    "into": "ann",
    "title": "Tent",
    "tags": ["camping"],
    "hidden": False,
    "numbers": {"price": 223.5, "stock": None},
    "group": "tents",
    "expires": "2099-01-01T00:00:00Z",
    "vector": [0.5, -1.0],
    "texts": {"url": "/tent", "image": None},
    "available": False,
    "answer": "a1",
    "items": ["tent", "stove"],
    "placement": "home",
    "experiment": "launch",
    "variant": "b",
}


def example(op):
    return {"op": op, "timestamp": NOON} | {name: EXAMPLES[name] for name in FIELDS_OF[op]}


def from_topic(payloads, decoder=None):
    records = [(0, offset, 1_770_000_000_000, payload) for offset, payload in enumerate(payloads)]
    return (decoder or Decoder()).decode("topic", records)


def by_json(events, decoder=None):
    return from_topic([json.dumps(event).encode() for event in events], decoder)


def by_protobuf(events):
    payloads = [event_from_mapping(event).SerializeToString() for event in events]
    return from_topic(payloads, Decoder(format="protobuf"))


def by_json_call(events):
    return batch_of(event_to_mapping(event_from_mapping(respelled(event))) for event in events)


WAYS = pytest.mark.parametrize("way", [batch_of, by_json, by_protobuf, by_json_call])
# A long run of records is read by columns.
COUNTS = pytest.mark.parametrize("count", [1, 40])


def test_the_proto_file_has_the_declared_fields():
    removals = {f"removed_{name}" for name, field in FIELDS.items() if field.form in NAMED}
    assert set(Event.DESCRIPTOR.fields_by_name) == {"op", "timestamp", "ignored", *FIELDS, *removals}


@WAYS
@COUNTS
@pytest.mark.parametrize("op", FIELDS_OF)
def test_every_field_arrives(op, way, count):
    batch = way([example(op)] * count)
    assert [{"op": "set"} | event for event in events_of(batch)] == [example(op)] * count
    assert not batch.ignored


@pytest.mark.parametrize("op", FIELDS_OF)
def test_protobufs_own_json_is_read(op):
    written = json_format.MessageToDict(event_from_mapping(example(op)))
    assert events_of(by_json_call([written])) == events_of(batch_of([example(op)]))


@pytest.mark.parametrize("op", ["add", "merge_user", "item"])
def test_every_flag_finds_its_field(op):
    record, paths = {"op": op, "at": {"time": NOON}}, {"time": "at.time"}
    for name, field in FIELDS_OF[op].items():
        if name not in FLAGGED:
            record[name] = EXAMPLES[name]
        else:
            record["at"][name] = EXAMPLES[name]
            keys = [f"{name}.{key}" for key in EXAMPLES[name]] if field.form in NAMED else [name]
            paths[name] = ",".join(f"at.{key}" for key in keys)
    assert events_of(by_json([record], Decoder(Fields(**paths)))) == [example(op)]


@WAYS
@COUNTS
@pytest.mark.parametrize(
    ("op", "name", "wrong", "fallback"),
    [
        ("add", "context", {"library": {"name": "analytics.js"}}, None),
        ("add", "context", "web", None),
        ("add", "context", ["tag"] * (limits.CONTEXT_TAGS + 1), None),
        ("add", "revenue", "12,50 €", "NaN"),
        ("add", "revenue", True, "NaN"),
        ("add", "revenue", 10**18, "NaN"),
        ("add", "revenue", -1e16, "NaN"),
        ("add", "currency", "euros", "XXX"),
        ("add", "currency", 978, "XXX"),
        ("add", "event_id", 1.5, None),
        ("add", "event_id", "(not set)", None),
        ("add", "event_id", "a\0", None),
        ("item", "texts", {"url": 5}, None),
        ("item", "texts", ["a"], None),
        ("item", "available", "in stock", None),
    ],
    ids=lambda value: str(value)[:12],
)
def test_a_new_field_of_the_wrong_form_is_counted_and_its_event_applies(
    op, name, wrong, fallback, way, count
):
    batch = way([example(op) | {name: wrong}] * count + [example(op)])
    kept = {key: value for key, value in (example(op) | {name: fallback}).items() if value is not None}
    assert events_of(batch) == [kept] * count + [example(op)]
    assert batch.ignored == {name: count}


@WAYS
@COUNTS
def test_an_id_or_a_currency_says_nothing_without_revenue(way, count):
    view = {"user": "ada", "item": "tent", "event_id": {"odd": 1}, "currency": "$", "context": []}
    batch = way([view] * count + [view | {"revenue": 5, "event_id": 7, "currency": "usd"}] + [view] * count)
    found = {name: column.tolist() for name, column in batch.details.items()}
    nothing = [None] * count
    assert found == {
        name: [*nothing, value, *nothing]
        for name, value in {"revenue": 5, "currency": "USD", "event_id": "7"}.items()
    }
    assert not batch.ignored


def test_an_amount_may_be_text_or_a_decimal():
    amounts = ["19.90", "-5", Decimal("0.10"), math.nan, Decimal("sNaN"), "1e3", None, ""]
    batch = batch_of({"user": "ada", "item": "tent", "revenue": amount} for amount in amounts)
    assert batch.revenue[:3].tolist() == [19.9, -5, 0.1]
    assert batch.ignored == {"revenue": 3}


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("20991231", parse_time("2099-12-31")),
        (20991231, parse_time("2099-12-31")),
        ("0000-00-00", NO_EXPIRY),
        (0, NO_EXPIRY),
        (4_000_000_000, 4 * 10**15),
    ],
)
def test_an_expiry_is_read_as_a_shop_means_it(written, meant):
    assert batch_of([{"op": "item", "item": "tent", "expires": written}]).catalogue[0].expires == meant


# These digests were computed by release 0.3.0, which ignored revenue, event_id and available.
RELEASED = {
    "1b62cb0edb56bfb22b5c88420146531e": [
        {"user": "ada", "item": "tent", "type": "buy", "value": 2, "revenue": 223.0, "event_id": "o1"}
    ],
    "ebebaff9aaddc11df2cc13274f91419f": [
        {"op": "item", "item": "tent", "title": "Tent", "tags": ["a"], "numbers": {"price": 3}, "group": "g"}
        | {"expires": "2099-01-01", "vector": [1, 2], "available": False},
        {"op": "shown", "user": "ada", "answer": "a1", "items": ["tent"], "placement": "home"},
        {"op": "merge_user", "user": "g1", "into": "ada"},
    ],
}


@pytest.mark.parametrize("digest", RELEASED)
def test_a_call_that_an_earlier_release_applied_is_a_duplicate(sqlite_store, digest):
    with sqlite_store.write() as transaction:
        transaction.claim("call", bytes.fromhex(digest))
    assert sqlite_store.record(RELEASED[digest], "call").duplicate


@pytest.mark.parametrize(
    ("op", "change"),
    [("add", {"revenue": 1}), ("item", {"available": True}), ("delete_item", {"op": "item"})],
)
def test_a_request_id_is_not_reused_for_other_new_fields(sqlite_store, op, change):
    sqlite_store.record([example(op)], "call")
    assert sqlite_store.record([example(op)], "call").duplicate
    with pytest.raises(InvalidInputError, match="different events"):
        sqlite_store.record([example(op) | change], "call")
