"""Records of the shapes that Debezium 3.4 writes. tests/system/check_debezium.py runs the real one."""

import json
from decimal import Decimal

import pytest
from hypothesis import given
from hypothesis import strategies as st

from harness.registry import Registry
from lensq.decoding.decoder import decoder_for
from lensq.decoding.topic_source import RegistrySettings, TopicSource
from lensq.errors import InvalidInputError
from lensq.events.fields import Fields
from tests.support.schemas import avro, events_of, record_of

FIELDS = Fields("customer", "sku", "stars", "at")
ARRIVAL = {"timestamp": "2023-11-14T22:13:20Z"}
DECIMAL = {"name": "org.apache.kafka.connect.data.Decimal", "parameters": {"scale": "1"}, "field": "stars"}
COLUMNS = [{"field": "customer"}, DECIMAL, {"name": "io.debezium.time.Date", "field": "at"}]
SCHEMA = {"fields": [{"fields": COLUMNS, "field": side} for side in ("before", "after")]}


def row(customer=1, sku="a", stars=4.5, **more):
    return {"id": 9, "customer": customer, "sku": sku, "stars": stars, **more}


def change(op, before=None, after=None):
    return {"before": before, "after": after, "source": {"ts_ms": 1}, "op": op, "ts_ms": 2}


def decode(value, key=None, fields=FIELDS, **settings):
    value, key = (
        each if isinstance(each, bytes | None) else json.dumps(each).encode() for each in (value, key)
    )
    decoder = decoder_for(TopicSource("t", fields, "debezium", **settings))
    return decoder.decode("t", [(0, 0, 1_700_000_000_000, value, key)])


def rated(value=4.5, item="a", **time):
    return {"user": "1", "item": item, "value": value, **ARRIVAL, **time}


DELETED = {"user": "1", "item": "a", "op": "delete", **ARRIVAL}


@pytest.mark.parametrize(
    ("value", "events"),
    [
        (change("r", after=row(at="2020-01-01T00:00:00.000000Z")), [rated(timestamp="2020-01-01T00:00:00Z")]),
        (change("c", after=row(at="2020-01-01", op="add", type="x", unseen=True)), [rated()]),
        (change("u", None, row(stars="2.5")), [rated(2.5)]),
        (change("u", row(), row(stars=1)), [rated(1)]),
        (change("u", row(), row(sku="b")), [rated(item="b"), DELETED]),
        (change("u", row(), row(stars=None)), [DELETED]),
        (change("u", row(), row(customer=None)), [DELETED]),
        (change("c", after={"customer": 1, "sku": "a"}), [rated(1)]),
        (change("c", after=row(stars={"scale": 2, "value": "AOE="})), [rated(2.25)]),
        (change("d", row(stars=None)), [DELETED]),
        (
            {"schema": SCHEMA, "payload": change("r", after=row(stars="LQ==", at=18262))},
            [rated(timestamp="2020-01-01T00:00:00Z")],
        ),
    ],
)
def test_a_change_gives_the_events_that_match_the_table(value, events):
    batch = decode(value)
    assert (events_of(batch), batch.rejected) == (events, [])


def test_a_tombstone_deletes_what_its_key_names():
    key = {"customer": 1, "sku": "a"}
    assert (
        events_of(decode(None, key)) == events_of(decode(None, {"schema": {}, "payload": key})) == [DELETED]
    )
    for silent in ({"id": 9}, 9, None):
        batch = decode(None, silent)
        assert not len(batch) and not batch.rejected


@pytest.mark.parametrize(
    ("value", "reason"),
    [
        # With only a serial key to go by, Debezium fills in zeros and the columns' defaults.
        (change("d", row(0, "", 3.0)), "REPLICA IDENTITY FULL"),
        (change("d", row(0, 0, 3.0)), "REPLICA IDENTITY FULL"),
        (change("d", {"id": 9}), "REPLICA IDENTITY FULL"),
        (change("c", after=row(stars="LQ==")), "decimal.handling.mode=double"),
        (change("c", after=row(stars="NaN")), "not NaN"),
        (change("c", after=row(customer=None)), "user is missing"),
        (change("t"), "truncated"),
        (row(), "not a Debezium change"),
    ],
)
def test_what_cannot_be_followed_is_a_dead_letter(value, reason):
    batch = decode(value)
    (letter,) = batch.rejected
    assert reason in letter.reason and not len(batch)


def test_a_table_of_items():
    def item(value, key=None):
        (event,) = events_of(decode(value, key, Fields(item="sku", title="name"), op="item"))
        assert (event.pop("op"), event.pop("item")) == ("item", "a")
        return event

    product = {"sku": "a", "name": "Anvil", "tags": ["iron"]}
    assert item(change("c", after=product)) == {"title": "Anvil", "tags": ["iron"], "hidden": False}
    unchanged = product | {"name": "__debezium_unavailable_value", "tags": None, "hidden": True}
    assert item(change("u", after=unchanged)) == {"tags": [], "hidden": True}
    assert item(change("d", product)) == item(None, {"sku": "a"}) == {"hidden": True}


def test_avro_changes_and_a_tombstone_that_waits_for_its_schema():
    stars = {"type": "bytes", "logicalType": "decimal", "precision": 2, "scale": 1}
    at = {"type": "int", "connect.name": "io.debezium.time.Date"}
    columns = record_of("Value", customer="long", sku="string", stars=["null", stars], at=at)
    with Registry() as registry:
        settings = RegistrySettings(registry.url)
        write = avro(
            registry, record_of("Envelope", before=["null", columns], after=["null", "Value"], op="string")
        )
        snapshot = write(change("r", after=row(stars=Decimal("4.5"), at=18262)))
        assert events_of(decode(snapshot, registry=settings)) == [rated(timestamp="2020-01-01T00:00:00Z")]

        key = avro(registry, record_of("Key", customer="long", sku="string"))(row())
        schema = registry.schemas.pop(2)
        (letter,) = decode(None, key, registry=settings).rejected
        registry.schemas[2] = schema
        assert events_of(decode(letter.payload, registry=settings)) == [DELETED]


def test_a_table_cannot_be_counted_as_adds():
    for settings in ({"op": "add"}, {"type": "buy"}):
        with pytest.raises(InvalidInputError, match="topic t: --format debezium copies a table"):
            decode(None, **settings)


names = st.sampled_from(
    ["op", "before", "after", "schema", "payload", "fields", "field", "scale", "value", "stars"]
)
junk = st.recursive(
    st.none() | st.integers() | st.sampled_from(["c", "d", "LQ==", "stars", "after", "é"]),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(names, inner, max_size=3),
)


@given(junk, junk, junk)
def test_any_json_gives_events_or_a_dead_letter(first, second, third):
    odd = {"fields": [{"field": "after", "fields": [DECIMAL | {"parameters": second}, third]}]}
    for value in (
        first,
        change("u", row(second), row(stars={"scale": first, "value": third})),
        {"schema": odd, "payload": change("c", after=row(stars="LQ=="))},
        {"schema": first, "payload": change("r", after=row(second, at=third))},
    ):
        batch = decode(json.dumps(value).encode())
        assert len(batch) or batch.rejected
