import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lensq import limits
from lensq.decoding import decoder as decoding
from lensq.decoding.decoder import Decoder
from lensq.errors import InvalidInputError, LimitError
from lensq.events.builder import batch_of
from lensq.events.fields import Fields
from lensq.events.rules import is_placeholder
from lensq.events.times import format_time, parse_time
from lensq.files.dates import epochs_to_micros
from lensq.v1.event_pb2 import Event
from lensq.v1.events import event_from_mapping
from tests.support.schemas import events_of

NOON = 1_769_860_800_000_000
RECORD_TIME = 1_700_000_000_123


def decode(payload, decoder=None):
    if not isinstance(payload, bytes | None):
        payload = json.dumps(payload).encode()
    return (decoder or Decoder()).decode("ratings", [(2, 17, RECORD_TIME, payload)])


def test_defaults_are_set_one_and_the_records_time():
    assert events_of(decode({"user": "u", "item": "i"})) == [
        {"user": "u", "item": "i", "value": 1.0, "timestamp": "2023-11-14T22:13:20.123000Z"}
    ]


def test_ids_are_exact_strings():
    batch = decode([{"user": user, "item": "i"} for user in ("007", "7", 7, 2**70)])
    assert [batch.user_ids[user] for user in batch.users] == ["007", "7", "7", str(2**70)]


@pytest.mark.parametrize(
    "stamp",
    [
        "2026-01-31T12:00:00Z",
        "2026-01-31T13:00:00+01:00",
        "2026-01-31 12:00:00",
        NOON // 10**6,
        NOON / 10**6,
        NOON // 1000,
        NOON,
        str(NOON // 1000),
    ],
)
def test_spellings_of_one_time_agree(stamp):
    assert decode({"user": "u", "item": "i", "timestamp": stamp}).times.tolist() == [NOON]


def test_epochs_in_bulk_agree_with_one_at_a_time():
    for epochs in ([0, -5, NOON, NOON // 1000, NOON // 10**6], [0.25, NOON / 1000, NOON / 10**6 + 0.5]):
        assert epochs_to_micros(np.array(epochs)).tolist() == [parse_time(epoch) for epoch in epochs]


@pytest.mark.parametrize(
    ("payload", "reason"),
    [
        (b"{not json", "not valid JSON"),
        (b"", "not valid JSON"),
        (b'{"user": "\xff", "item": "i"}', "not valid JSON"),
        (b'{"user": "u", "item": "i", "value": NaN}', "not valid JSON"),
        (None, "null value"),
        (b"7", "must be a JSON object"),
        ({"item": "i"}, "user is missing"),
        ({"user": "u"}, "item is missing"),
        ({"user": "", "item": "i"}, "user is empty"),
        ({"user": True, "item": "i"}, "user must be a string"),
        ({"user": 1.5, "item": "i"}, "user must be a string"),
        ({"user": "a\0b", "item": "i"}, "NUL"),
        ({"user": "é" * limits.ID_BYTES, "item": "i"}, f"limit of {limits.ID_BYTES} bytes"),
        ({"user": "u", "item": "i", "value": "high"}, "value must be a number"),
        ({"user": "u", "item": "i", "value": None}, "value must be a number"),
        ({"user": "u", "item": "i", "value": 1e200}, "value is beyond the limit"),
        ({"user": "u", "item": "i", "value": 10**400}, "value is beyond the limit"),
        ({"user": "u", "item": "i", "timestamp": "yesterday"}, "timestamp must be"),
        ({"user": "u", "item": "i", "timestamp": "2999-01-01"}, "in the future"),
        ({"user": "u", "item": "i", "timestamp": -1e30}, "before the year 1"),
        ({"user": "u", "item": "i", "op": "upsert"}, "op must be"),
        ({"op": "merge_user", "user": "u"}, "into is missing"),
        ({"op": "merge_user", "user": "u", "into": ["v"]}, "into must be a string"),
        ({"op": "item", "item": "i", "tags": "drama"}, "tags must be a list"),
        ({"op": "item", "item": "i", "hidden": "yes"}, "hidden must be"),
        (b"[" * 100_000, f"limit of {limits.RECORD_NESTING} levels"),
        (b" " * (limits.RECORD_BYTES + 1), f"limit of {limits.RECORD_BYTES} bytes"),
        ([{}] * (limits.EVENTS_PER_RECORD + 1), f"limit of {limits.EVENTS_PER_RECORD} events"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_bad_record_is_a_dead_letter_with_its_place_and_reason(payload, reason):
    batch = decode(payload)
    (letter,) = batch.rejected
    assert reason in letter.reason
    assert (letter.origin.source, letter.origin.partition, letter.origin.offset) == ("ratings", 2, 17)
    assert len(batch) == 0 and not batch.user_ids and not batch.item_ids


def test_brackets_in_strings_are_not_nesting():
    assert len(decode({"user": '\\"' + "[{" * 40, "item": "i"})) == 1


def test_a_bad_element_costs_only_itself():
    batch = decode([{"user": "a", "item": "i"}, {"user": "b"}, {"user": "c", "item": "i"}])
    assert batch.user_ids == ["a", "c"]
    assert [json.loads(letter.payload) for letter in batch.rejected] == [{"user": "b"}]


def test_field_flags_map_an_existing_topic():
    decoder = Decoder(Fields(user="actor.id", item="sku.code", value="n", time="meta.at"), op="add")
    record = {"actor": {"id": 7}, "sku.code": "x", "user": "other", "value": "?", "meta": {"at": NOON}}
    assert events_of(decode(record, decoder)) == [
        {"user": "7", "item": "x", "value": 1.0, "op": "add", "timestamp": "2026-01-31T12:00:00Z"}
    ]
    assert decode({"actor": 3, "user": "u"}, decoder).rejected[0].reason.startswith("user is missing")


SEGMENT = Fields(
    user="userId,anonymousId",
    item="properties.product_id,properties.products.product_id",
    value="properties.products.quantity",
)


def summary(batch):
    return [(event["user"], event["item"], event["value"]) for event in events_of(batch)]


def test_lensqs_own_events_are_read_on_a_topic_with_other_field_names():
    decoder = Decoder(Fields(user="customer.id", item="sku"))
    assert decode({"op": "shown", "user": "ada", "answer": "a1"}, decoder).showings[0].user == "ada"
    assert summary(decode({"op": "add", "user": "ada", "item": "x"}, decoder)) == [("ada", "x", 1)]
    assert decode({"op": "delete_user", "user": "clerk", "customer": {"id": 7}}, decoder).user_ids == ["7"]
    (letter,) = decode({"user": "clerk", "sku": "x"}, decoder).rejected
    assert letter.reason == "user is missing: the record has nothing at 'customer.id' (--user-field)"


def test_the_first_field_that_is_present_counts():
    for user, expected in ((None, "g"), ("", "g"), ("ada", "ada"), (0, "0")):
        record = {"userId": user, "anonymousId": "g", "properties": {"product_id": "A"}}
        assert summary(decode(record, Decoder(SEGMENT))) == [(expected, "A", 1)]
    assert decode(record | {"userId,anonymousId": "both"}, Decoder(SEGMENT)).user_ids == ["both"]


def test_a_path_through_a_list_gives_an_event_for_each_element():
    products = [{"product_id": "A", "quantity": 2}, {"name": "gift wrap"}, {"product_id": "B"}]
    order = {"userId": "ada", "note": "kept", "properties": {"products": products}}
    batch = decode(order, Decoder(SEGMENT))
    assert summary(batch) == [("ada", "A", 2), ("ada", "B", 1)]
    (letter,) = batch.rejected
    assert letter.reason.startswith(
        "in 1 of the 3 products: item is missing: the record has nothing at 'prop"
    )
    assert json.loads(letter.payload) == order | {"properties": {"products": [{"name": "gift wrap"}]}}

    (letter,) = decode(order | {"properties": {"products": []}}, Decoder(SEGMENT)).rejected
    assert letter.reason.startswith("item is missing") and letter.reason.endswith("(--item-field)")


def test_lists_may_nest_but_not_stand_side_by_side():
    fields = Fields(item="orders.lines.sku", value="orders.lines.n", user="orders.by")
    orders = [
        {"by": "a", "lines": [{"sku": "x"}, {"sku": "y", "n": "?"}]},
        {"by": "b", "lines": [{"sku": "z"}]},
    ]
    batch = decode({"orders": orders}, Decoder(fields))
    assert summary(batch) == [("a", "x", 1), ("b", "z", 1)]
    mended = batch.rejected[0].payload.replace(b'"?"', b"3")
    assert summary(decode(mended, Decoder(fields))) == [("a", "y", 3)]

    sides = {"a": [{"id": 1}], "b": [{"id": 2}]}
    assert "two lists, a and b" in decode(sides, Decoder(Fields("a.id", "b.id"))).rejected[0].reason


def test_variants_share_their_products_fields_and_tags_are_gathered():
    fields = Fields(item="variants.sku", group="id", tags="kinds.name", numbers="variants.price,stock.left")
    product = {"id": 5, "kinds": [{"name": "wool"}, {"name": "red"}], "stock": {"left": None}}
    batch = decode(
        product | {"variants": [{"sku": "S", "price": 9}, {"sku": "M"}]}, Decoder(fields, op="item")
    )
    assert [(each.item, each.group, each.tags, each.numbers) for each in batch.catalogue] == [
        ("S", "5", ("wool", "red"), {"price": 9, "left": None}),
        ("M", "5", ("wool", "red"), {"left": None}),
    ]
    with pytest.raises(InvalidInputError, match="two numbers the name 'price'"):
        Decoder(Fields(numbers="old.price,new.price"))


def test_the_strict_form_names_the_event_and_field():
    with pytest.raises(InvalidInputError, match=r"events\[1\]\.value must be a number, not NaN"):
        batch_of([{"user": "u", "item": "i"}, {"user": "u", "item": "i", "value": float("nan")}])
    with pytest.raises(LimitError, match=r"events\[0\]\.user is longer"):
        batch_of([{"user": "u" * 1000, "item": "i"}])
    with pytest.raises(InvalidInputError, match="not valid Unicode"):
        batch_of([{"user": "\ud800", "item": "i"}])


ids = st.text(st.characters(codec="utf-8", exclude_characters="\0"), min_size=1, max_size=8)
stamps = st.integers(0, RECORD_TIME * 1000).map(format_time)
people = ids.filter(lambda name: not is_placeholder(name))
valid_events = st.one_of(
    st.fixed_dictionaries(
        {"user": ids, "item": ids, "value": st.floats(-1e9, 1e9), "timestamp": stamps},
        optional={"op": st.just("add"), "type": ids, "unseen": st.just(True)},
    ),
    st.fixed_dictionaries({"op": st.just("delete"), "user": ids, "item": ids, "timestamp": stamps}),
    st.fixed_dictionaries({"op": st.just("merge_user"), "user": people, "into": people, "timestamp": stamps}),
    st.fixed_dictionaries({"op": st.just("delete_user"), "user": ids, "timestamp": stamps}),
    st.fixed_dictionaries(
        {"op": st.just("item"), "item": ids, "timestamp": stamps},
        optional={
            "title": ids,
            "tags": st.lists(ids, max_size=3, unique=True),
            "hidden": st.booleans(),
            "numbers": st.dictionaries(ids, st.none() | st.floats(-1e9, 1e9), min_size=1, max_size=2),
            "group": ids,
            "expires": stamps,
            "vector": st.lists(st.floats(-1, 1, width=32), max_size=3),
        },
    ),
    st.fixed_dictionaries(
        {"op": st.just("shown"), "timestamp": stamps, "items": st.lists(ids, max_size=3, unique=True)}
        | dict.fromkeys(("user", "answer", "placement", "experiment", "variant"), ids)
    ),
)


@given(valid_events)
def test_an_event_survives_json_and_protobuf(event):
    assert events_of(decode(event)) == [event]
    wire = event_from_mapping(event).SerializeToString()
    assert events_of(decode(wire, Decoder(format="protobuf"))) == [event]


scalars = st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=12)
scalars |= st.sampled_from(
    ["add", "item", "delete", "delete_user", "merge_user", "²", "0001-01-01T00:00+23:59"]
)
keys = st.sampled_from(
    [
        "user",
        "item",
        "value",
        "timestamp",
        "op",
        "title",
        "tags",
        "hidden",
        "type",
        "into",
        "numbers",
        "vector",
        "items",
    ]
)
documents = st.recursive(scalars, lambda inner: st.lists(inner, max_size=3) | st.dictionaries(keys, inner))


@st.composite
def damaged(draw, encode):
    payload = bytearray(encode(draw(valid_events)))
    payload[draw(st.integers(0, len(payload) - 1))] = draw(st.integers(0, 255))
    return bytes(payload)


@settings(max_examples=600)
@given(
    st.binary()
    | documents.map(lambda document: json.dumps(document).encode())
    | st.builds(
        lambda event, key, value: json.dumps({**event, key: value}).encode(), valid_events, keys, scalars
    )
    | damaged(lambda event: json.dumps(event).encode())
    | damaged(lambda event: event_from_mapping(event).SerializeToString())
)
def test_any_bytes_give_events_or_a_dead_letter(payload):
    for decoder in (Decoder(), Decoder(format="protobuf"), Decoder(Fields(user="tags.user,tags.tags.into"))):
        batch = decode(payload, decoder)
        assert batch.size + len(batch.rejected) > 0 or json.loads(payload) == []
        assert len(batch_of(events_of(batch))) == len(batch)


USUAL = {"user": "ada", "item": 7, "value": 2, "timestamp": "2023-11-14T22:13:20+00:00"}
ODD = [
    *({"user": user} for user in ("", "a\0", "\ud800", "é" * 256, "é" * 257, "a" * 513, 7, True, 1.5, None)),
    *({"value": value} for value in (0, -1e9, 1e9 + 1, 10**400, True, "2", None)),
    *({"timestamp": at} for at in (None, 1, "20231114", "2023-11-14", "2023-11-14T22:20:00Z", 10**30, [])),
    *({"timestamp": at} for at in ("9999-01-01T00:00:00Z", "0001-01-01T00:00+23:59")),
    *({"op": op} for op in ("add", "delete", "delete_user", "item", "ADD", None, [])),
    *({"type": kind} for kind in ("buy", "", 5, {})),
    {"unseen": True},
    {"unseen": 1},
    {"__deleted": "true"},
    {"deep": json.loads("[" * 40 + "]" * 40)},
    {"by": [{"id": "a"}, {"id": "b"}]},
]
ODD_PAYLOADS = [None, b"", b"7", b"[]", b"{", b"\xef\xbb\xbf" + json.dumps(USUAL).encode()]


@pytest.mark.parametrize(
    "decoder", [Decoder(), Decoder(op="add", event_type="view"), Decoder(Fields(user="by.id,user"))]
)
def test_a_run_of_records_gives_what_each_gives_alone(decoder, monkeypatch):
    def read(records):
        batch, refused = decoder.read("ratings", records)
        letters = [(letter.origin, letter.reason, letter.payload) for letter in batch.rejected]
        return events_of(batch), batch.user_ids, batch.offsets.tolist(), letters, list(refused)

    monkeypatch.setattr(decoding, "_RUN", 2)
    monkeypatch.setattr(decoding, "_AFTER_FAILURE", 2)
    for odd in [*(json.dumps(USUAL | change).encode() for change in ODD), *ODD_PAYLOADS]:
        usual = [json.dumps(USUAL | {"user": user}).encode() for user in "abc"]
        records = [(1, at, RECORD_TIME, each) for at, each in enumerate([*usual, odd, odd, odd, *usual])]
        monkeypatch.setattr(decoding, "_SHORTEST_RUN", 3)
        alone = read(records)
        monkeypatch.setattr(decoding, "_SHORTEST_RUN", 1)
        assert read(records) == alone, odd
    monkeypatch.delattr(Decoder, "_add_each")
    assert len(read(records[:3])[0]) == 3


def test_a_run_with_a_value_that_is_no_number_is_refused_wherever_it_stands():
    for at in range(3):
        values = [1.0, 2.0]
        values.insert(at, float("nan"))
        wire = [Event(user="a", item="b", value=value).SerializeToString() for value in values * 20]
        batch = Decoder(format="protobuf").decode("t", [(0, 0, RECORD_TIME, each) for each in wire])
        assert (len(batch), len(batch.rejected)) == (40, 20)


@pytest.mark.parametrize("fields", [Fields(time="meta.ts"), Fields(user="who.id", time="meta.ts")])
def test_a_showing_keeps_its_own_time_on_a_topic_with_other_names(fields):
    shown = {"op": "shown", "user": "ada", "answer": "a1", "timestamp": 1000}
    assert decode(shown, Decoder(fields)).showings[0].time == 1000 * 10**6
