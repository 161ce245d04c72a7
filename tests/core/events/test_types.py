import pytest

from lensq.decoding.decoder import Decoder
from lensq.errors import InvalidInputError
from lensq.events.builder import batch_of
from lensq.events.fields import Fields
from lensq.events.types import TypeMap
from tests.support.schemas import events_of

SHOP = TypeMap.parse("view=1, shown=0,refund=-4,buy=4", "buy,refund")
WHEN = {"timestamp": "2026-01-31T12:00:00Z"}


def event(user="u", item="i", **more):
    return {"user": user, "item": item, **WHEN, **more}


def test_a_type_adds_its_weight_times_the_value():
    batch, skipped = SHOP.apply(
        batch_of(
            [
                event(type="view"),
                event(type="shown"),
                event(type="buy", value=3, op="set"),
                event(type="refund"),
                event(value=5),
                event(op="delete", type="unlisted"),
            ]
        )
    )
    assert skipped == 0
    assert events_of(batch) == [
        event(op="add", value=1, unseen=True),
        event(op="add", value=0, unseen=True),
        event(op="add", value=12),
        event(op="add", value=-4),
        event(value=5),
        event(op="delete"),
    ]


def test_an_unlisted_type_is_skipped_and_leaves_no_id_behind():
    merge = {"op": "merge_user", "user": "guest", "into": "ada", **WHEN}
    events = [event("bot", "x", type="hover"), event("bot", "y", type={"a": 1}), merge, event(type="buy")]
    batch, skipped = SHOP.apply(batch_of(events))
    assert (skipped, batch.user_ids, batch.item_ids) == (2, ["guest", "ada", "u"], ["i"])
    assert events_of(batch) == [merge, event(op="add", value=4)]


def test_an_unlisted_type_is_no_dead_letter_whatever_else_it_lacks(store):
    payloads = (
        b'{"type": "page", "user": 1}',
        b'[{"type": "page"}, {"type": "buy"}, {"type": "page", "op": "x"}]',
    )
    batch = Decoder().decode("t", [(0, at, 1, payload) for at, payload in enumerate(payloads)])
    store.apply(batch)
    assert (store.status().skipped, store.status().rejected) == (0, 4)
    store.set_types({"buy": 1})
    store.apply(batch)
    assert (store.status().skipped, store.status().rejected) == (2, 4 + 2)


@pytest.mark.parametrize(
    "kind", ["view", "", 7, 1.5, None, True, ["a"], {"a": 1}, "\0", "\ud800", "x" * 9999]
)
def test_with_no_map_any_type_key_is_ignored_as_it_always_was(sqlite_store, kind):
    sqlite_store.record([event(value=4, type=kind, seen=False, into=3)] * 2)
    _, row = sqlite_store.read_row("u")
    assert row.values.tolist() == [4]


def test_a_topic_gives_its_type_to_all_events_unless_a_field_is_named():
    records = [(0, 0, 1, b'[{"user": 1, "item": 2, "type": "track", "kind": "buy"}, {"user": 1, "item": 2}]')]
    for fields, types in [(Fields(), ["view", "view"]), (Fields(type="kind"), ["buy", "view"])]:
        batch = Decoder(fields, event_type="view").decode("t", records)
        assert [each["type"] for each in events_of(batch)] == types


def test_a_map_survives_saving_and_printing():
    for each in (SHOP, TypeMap.parse("a=0.1234567891,b=c=2", "none"), TypeMap.parse("none")):
        assert TypeMap.from_json(each.to_json()) == each
        assert TypeMap.parse(*str(each).split()[1::2]) == each
    assert TypeMap.parse("a=1,b=2").seen == {"a", "b"}
    assert not TypeMap.from_json(None)


@pytest.mark.parametrize(
    ("types", "seen", "cause"),
    [
        ("view", None, "must be like view=1,buy=4, but has 'view'"),
        ("view=1,", None, "but has ''"),
        ("=1", None, "but has '=1'"),
        ("view=much", None, "but has 'view=much'"),
        ("view=1,view=2", None, "lists 'view' twice"),
        ("view=nan", None, "type 'view': value must be a number"),
        ("view=1e99", None, "type 'view': value is beyond the limit"),
        ("view=1", "buy", "--seen-types names 'buy', which --types does not list"),
    ],
)
def test_a_bad_map_says_what_is_wrong(types, seen, cause):
    with pytest.raises(InvalidInputError, match=cause):
        TypeMap.parse(types, seen)
