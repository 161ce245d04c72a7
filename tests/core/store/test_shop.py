"""Event types and guests, with the outcomes written out."""

import pytest

from lensq.decoding.decoder import Decoder
from lensq.errors import InvalidInputError, LimitError
from lensq.events.builder import batch_of
from lensq.events.types import TypeMap
from lensq.store.dead_letter_replay import replay
from lensq.store.verify import verify
from tests.support.oracle import seen, values


def rate(op, user, time, value=1):
    return {"op": op, "user": user, "item": "i", "value": value, "timestamp": time}


def merge(guest, member, time):
    return {"op": "merge_user", "user": guest, "into": member, "timestamp": time}


def erase(user, time):
    return {"op": "delete_user", "user": user, "timestamp": time}


MERGES = {
    "adds sum": ([rate("add", "g", 1, 2), rate("add", "a", 2, 3), merge("g", "a", 3)], {"a": 5}),
    "the guest's newer set wins": (
        [rate("set", "g", 2, 1), rate("set", "a", 1, 5), merge("g", "a", 3)],
        {"a": 1},
    ),
    "the member's newer set wins": (
        [rate("set", "g", 1, 1), rate("set", "a", 2, 5), merge("g", "a", 3)],
        {"a": 5},
    ),
    "later and late events follow": (
        [merge("g", "a", 3), rate("add", "g", 1), rate("add", "g", 4)],
        {"a": 2},
    ),
    "a repeat": ([rate("add", "g", 1), merge("g", "a", 2), merge("g", "a", 2), merge("g", "g", 3)], {"a": 1}),
    "a chain": ([rate("add", "g", 1), merge("g", "a", 2), merge("a", "b", 3), rate("add", "g", 4)], {"b": 2}),
    "a chain backwards": ([rate("add", "g", 1), merge("a", "b", 3), merge("g", "a", 2)], {"b": 1}),
    "a cycle": ([rate("add", "g", 1), merge("g", "a", 2), merge("a", "g", 3), rate("add", "g", 4)], {"a": 2}),
    "a shared device joins no members": (
        [
            rate("add", "g", 1),
            merge("g", "a", 2),
            merge("g", "b", 3),
            merge("g", "a", 2),
            rate("add", "g", 4, 7),
        ],
        {"a": 1, "b": 7},
    ),
    "deleting the member frees the guest": (
        [rate("add", "g", 1), merge("g", "a", 2), erase("a", 4), rate("add", "g", 3), rate("add", "g", 5, 7)],
        {"g": 7},
    ),
    "deleting the guest erases the person": ([rate("add", "g", 1), merge("g", "a", 2), erase("g", 3)], {}),
    "a late merge cannot undo a deletion": (
        [erase("a", 3), merge("g", "a", 2), rate("add", "g", 4)],
        {"g": 1},
    ),
}


def test_merges_mean_the_same_in_one_batch_and_in_many(store):
    expected, together = {}, []
    for name, (events, outcome) in MERGES.items():
        for how in ("together", "apart"):
            expected |= {(f"{name}, {how}: {user}", "i"): value for user, value in outcome.items()}
            for event in events:
                named = event | {
                    key: f"{name}, {how}: {event[key]}" for key in event.keys() & {"user", "into"}
                }
                together.append(named) if how == "together" else store.record([named])
    store.record(together)
    assert (values(store), verify(store)) == (expected, [])


def test_a_guest_is_answered_from_the_members_row_until_the_member_is_deleted(store):
    store.record([rate("set", "a", 1, 5), merge("g", "a", 2)])
    assert store.read_row("g")[1].values.tolist() == [5]
    with store.snapshot() as snapshot:
        assert snapshot.user_ids(snapshot.user_indices(["g", "a"])) == ["a", "a"]
        assert snapshot.links() == [("g", "a", 2_000_000)]
    store.record([erase("a", 3), rate("set", "a", 4, 5)])
    assert store.read_row("g")[1].values.tolist() == []
    assert store.database.fetch("SELECT * FROM lensq_links") == []


def test_a_sum_that_a_merge_cannot_make_is_refused_or_kept_as_a_dead_letter(store):
    store.record([rate("add", "g", 1, 9e8), rate("add", "a", 1, 9e8)])
    with pytest.raises(LimitError, match=r"events\[0\].into has a rating"):
        store.record([merge("g", "a", 2)])
    assert values(store) == {("g", "i"): 9e8, ("a", "i"): 9e8}
    assert store.apply(batch_of([merge("g", "a", 2)])).refused == 1
    store.record([rate("add", "a", 3, -9e8)])
    assert replay(store, lambda _: Decoder()) == ([1], {})
    assert values(store) == {("a", "i"): 9e8}


def test_types_count_the_same_in_any_order(store):
    store.set_types({"view": 0.1, "cart": 0.2, "buy": 4, "shown": 0}, seen=["buy"])
    log = [("view", "bought"), ("buy", "bought"), ("view", "bought"), ("view", "eyed"), ("cart", "eyed")]
    log += [("shown", "ignored"), ("scroll", "unknown")]
    events = [{"type": kind, "item": item, "timestamp": time} for time, (kind, item) in enumerate(log)]
    store.record([event | {"user": "forwards"} for event in events])
    for event in reversed(events):
        store.record([event | {"user": "backwards"}])
    users, worth = ("forwards", "backwards"), {"bought": 4.2, "eyed": 0.3, "ignored": 0}
    assert values(store) == {(user, item): value for user in users for item, value in worth.items()}
    assert seen(store) == {(user, "bought") for user in users}
    status = store.status()
    assert (status.events, status.skipped, status.late, status.rejected) == (12, 2, 0, 0)
    assert "unknown" not in [item.item for item in store.catalogue_since(0)]


def test_a_map_is_saved_with_the_write_that_brings_it_or_not_at_all(store):
    batch, types = batch_of([{"user": "u", "item": "i", "type": "buy"}]), TypeMap({"buy": 4})
    with pytest.raises(ZeroDivisionError), store.write([batch], types=types) as transaction:
        transaction.apply(batch)
        raise ZeroDivisionError
    assert not store.types()
    with store.write([batch], types=types) as transaction:
        transaction.apply(batch)
    assert (store.types(), values(store)) == (types, {("u", "i"): 4})


def test_a_request_id_tells_types_and_members_apart(sqlite_store):
    for number, (key, event) in enumerate([("type", rate("add", "u", 1)), ("into", merge("g", "a", 1))]):
        sqlite_store.record([event | {key: "one"}], f"r{number}")
        with pytest.raises(InvalidInputError, match="already used"):
            sqlite_store.record([event | {key: "other"}], f"r{number}")


def test_late_events_are_counted(store):
    store.record([rate("set", "u", 5), erase("gone", 5)])
    late = [rate("set", "u", 4), rate("add", "u", 4), rate("delete", "u", 4), rate("set", "gone", 4)]
    assert store.apply(batch_of([*late, rate("add", "u", 6)])).late == store.status().late == 4
