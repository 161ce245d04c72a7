"""Revenue lines, from `Record` and from a topic's records."""

import json
import math
import random

import pytest

from lensq.decoding.decoder import Decoder
from lensq.engine.erasing import erase_users
from lensq.events.fields import Fields
from lensq.store import revenue, schema
from lensq.store.dead_letter_replay import replay
from lensq.store.verify import verify
from tests.support.oracle import values

DAY = 86_400


def line(user, amount, time, event_id=None, item="tent", type="buy", **more):
    stated = {"user": user, "item": item, "type": type, "revenue": amount, "event_id": event_id}
    return stated | {"op": "add", "timestamp": time} | more


def merge(guest, member, time):
    return {"op": "merge_user", "user": guest, "into": member, "timestamp": time}


def erase(user, time):
    return {"op": "delete_user", "user": user, "timestamp": time}


def lines(store, since=None):
    """Each line as (user, item, type, amount, currency, seconds, id), with None for a bad amount."""
    with store.snapshot() as snapshot:
        found, items = revenue.read(snapshot.session, since), snapshot.item_ids()
        rows = zip(
            snapshot.user_ids(found.users),
            [items[item] for item in found.items],
            [[*found.type_names, None][code] for code in found.types],
            [None if math.isnan(amount) else amount for amount in found.amounts.tolist()],
            [[*found.currency_names, None][code] for code in found.currencies],
            (found.times // 10**6).tolist(),
            found.event_ids,
            strict=True,
        )
        return sorted(rows, key=lambda row: (row[5], repr(row)))


def amounts(store):
    return [(row[0], row[3]) for row in lines(store)]


def stored(store):
    with store.snapshot() as snapshot:
        return revenue.length(snapshot.session)


def consume(store, records, decoder):
    records = [(0, at, 10**6, json.dumps(record).encode()) for at, record in enumerate(records)]
    store.apply(decoder.decode("orders", records))


def test_a_line_is_kept_whole_and_changes_no_rating(store):
    store.record([line("ada", 223.0, 5, "order-1", currency="eur"), line("bob", 9, 6, type=None)])
    store.record([line("bob", 0, 7), line("bob", None, 8)])
    assert lines(store) == [
        ("ada", "tent", "buy", 223.0, "EUR", 5, "order-1"),
        ("bob", "tent", None, 9.0, None, 6, ""),
    ]
    assert lines(store, since=6 * 10**6) == lines(store)[1:]
    assert values(store) == {("ada", "tent"): 1, ("bob", "tent"): 3}
    assert verify(store) == []


def test_only_a_set_or_an_add_makes_a_line(sqlite_store):
    money = {"revenue": 5, "event_id": "o1"}
    removal = {"op": "delete", "user": "ada", "item": "tent", "timestamp": 3}
    others = [each | money for each in (merge("guest", "ada", 2), removal, erase("bob", 4))]
    consume(sqlite_store, [line("ada", 20, 1), *others], Decoder())
    assert (amounts(sqlite_store), stored(sqlite_store), verify(sqlite_store)) == ([("ada", 20)], 1, [])


def test_an_empty_store_has_no_lines(store):
    assert lines(store) == []


def test_bad_money_keeps_its_rating_and_its_line(store):
    store.record([line("ada", math.nan, 1), line("ada", 5, 2, currency="euros")])
    assert [row[3:5] for row in lines(store)] == [(None, None), (5, "XXX")]
    assert values(store) == {("ada", "tent"): 2}


def test_the_line_of_a_skipped_type_is_kept(store):
    store.set_types({"buy": 4})
    store.record([line("ada", 20, 1, "o1"), line("ada", -20, 2, "o1", type="refund")])
    store.record([line("new", -5, 3, item="stove", type="refund")])
    assert amounts(store) == [("ada", 20), ("ada", -20), ("new", -5)]
    assert values(store) == {("ada", "tent"): 4} and verify(store) == []


STORIES = {
    "a reloaded page counts once, at its first time": (
        [line("a", 10, 1, "o1"), line("a", 10, 2, "o1"), line("a", 11, 1, "o1")],
        [("a", 10)],
    ),
    "lines with no id all count": ([line("a", 10, 1), line("a", 10, 1)], [("a", 10), ("a", 10)]),
    "one id covers several items, types, signs and users": (
        [
            line("a", 1, 1, "o1"),
            line("a", 2, 2, "o1", item="stove"),
            line("a", 3, 3, "o1", type="cart"),
            line("a", -4, 4, "o1"),
            line("b", 5, 5, "o1"),
        ],
        [("a", 1), ("a", 2), ("a", 3), ("a", -4), ("b", 5)],
    ),
    "a guest's order that is sent again as the member's": (
        [line("g", 10, 1, "o1"), merge("g", "a", 2), line("a", 10, 3, "o1")],
        [("a", 10)],
    ),
    "a page that is reloaded after the tablet changed hands": (
        [
            merge("g", "a", 1),
            line("g", 10, 2, "o1"),
            merge("g", "b", 3),
            line("g", 10, 4, "o1"),
            line("g", 7, 5),
        ],
        [("a", 10), ("b", 7)],
    ),
    "a chain of logins": ([line("v", 3, 1), merge("v", "g", 2), merge("g", "a", 3)], [("a", 3)]),
    "an erasure takes the guest's lines, and spares later ones": (
        [line("g", 1, 1), merge("g", "a", 2), line("a", 2, 3), erase("a", 4), line("a", 3, 5)],
        [("a", 3)],
    ),
    "an erasure spares the tablet's next user": (
        [merge("g", "a", 1), line("g", 1, 2), merge("g", "b", 3), line("g", 2, 4), erase("a", 5)],
        [("b", 2)],
    ),
}


@pytest.mark.parametrize("story", STORIES)
def test_any_order_of_arrival_and_any_commits_give_the_same_lines(sqlite_store, story):
    events, expected = STORIES[story]
    rng = random.Random(0)
    for attempt in range(12):
        # Each attempt has people of its own.
        named = [
            each | {key: f"{each[key]}{attempt}" for key in ("user", "into") if key in each}
            for each in events
        ]
        rng.shuffle(named)
        while named:
            cut = rng.randint(1, len(named))
            sqlite_store.record(named[:cut])
            del named[:cut]
        found = [(user[0], amount) for user, amount in amounts(sqlite_store) if user[1:] == str(attempt)]
        assert found == expected


def test_a_repeat_of_a_line_from_before_the_period_is_not_in_it(sqlite_store):
    sqlite_store.record([line("ada", 10, 1, "o1"), line("ada", 10, 9, "o1")])
    assert lines(sqlite_store, since=5 * 10**6) == []


def test_an_erasure_leaves_no_byte_of_a_line_and_a_late_one_is_not_stored(store):
    store.record([line("guest-1", 10, 1, "secret-1"), merge("guest-1", "ada", 2), line("bob", 5, 3, "o2")])
    erase_users(store, ["ada"], vacuum=False)
    store.record([line("ada", 10, 4, "secret-2"), line("guest-1", 10, 4, "secret-3")])
    assert amounts(store) == [("bob", 5)]
    assert [
        bytes(ids) for (ids,) in store.database.fetch(f"SELECT event_ids FROM {schema.revenue.name}")
    ] == [b"o2"]


def test_lines_outlive_the_log_and_are_kept_for_400_days(store):
    store.set_log_size(0)
    store.record([line("ada", day, day * DAY) for day in (1, 10, 11, 300)])
    store.record([line("ada", 410, 410 * DAY)])
    store.record([line("ada", 2, 2 * DAY)])
    assert [amount for _, amount in amounts(store)] == [11, 300, 410] and stored(store) == 3
    store.set_revenue_days(200)
    assert stored(store) == 2
    store.set_revenue_days(0)
    store.record([line("ada", 411, 411 * DAY)])
    assert stored(store) == 0


def test_small_commits_are_joined(sqlite_store):
    sent = [
        line(f"u{at}", at, at, f"o{at}", type=f"t{at % 3}", currency=("EUR", "USD")[at % 2])
        for at in range(1, 71)
    ]
    for event in sent:
        sqlite_store.record([event])
    keys = "user", "item", "type", "revenue", "currency", "timestamp", "event_id"
    assert lines(sqlite_store) == [tuple(event[key] for key in keys) for event in sent]
    assert sqlite_store.database.fetch(f"SELECT count(*) FROM {schema.revenue.name}")[0][0] < 32


def test_verify_notices_a_damaged_block(sqlite_store):
    sqlite_store.record([line("ada", 1, 1)])
    with sqlite_store.write() as transaction:
        transaction.session.run(f"UPDATE {schema.revenue.name} SET data = ?", b"torn")
    assert "revenue lines is damaged" in verify(sqlite_store)[0]


ORDER = {"customer": "ada", "id": "o1", "total": "30.00", "money": {"code": "EUR"}}
ORDER |= {"lines": [{"sku": "tent", "paid": 20}, {"sku": "stove", "paid": 10}]}
PATHS = {"user": "customer", "item": "lines.sku", "currency": "money.code", "event_id": "id"}


def test_field_flags_find_each_line_of_an_order(sqlite_store):
    consume(sqlite_store, [ORDER, ORDER], Decoder(Fields(**PATHS, revenue="lines.paid"), event_type="buy"))
    assert lines(sqlite_store) == [
        ("ada", "stove", "buy", 10, "EUR", 1000, "o1"),
        ("ada", "tent", "buy", 20, "EUR", 1000, "o1"),
    ]


@pytest.mark.parametrize("name", ["total", "revenue"])
def test_an_orders_total_counts_once_however_many_lines_it_has(sqlite_store, name):
    decoder = Decoder(Fields(**PATHS, revenue=name))
    order = ORDER | {name: 30, "id": None, "lines": [{"code": "map"}, *ORDER["lines"]]}
    consume(sqlite_store, [order], decoder)
    assert amounts(sqlite_store) == [("ada", 30)]
    mended = Decoder(Fields(**PATHS | {"item": "lines.sku,lines.code"}, revenue=name))
    assert replay(sqlite_store, lambda _: mended) == ([1], {})
    assert amounts(sqlite_store) == [("ada", 30)]
    assert values(sqlite_store) == {("ada", item): 1 for item in ("tent", "stove", "map")}


def test_an_orders_total_is_not_skipped_with_a_product_that_has_no_id(sqlite_store):
    order = ORDER | {"lines": [{"sku": 0}, *ORDER["lines"]]}
    consume(sqlite_store, [order], Decoder(Fields(**PATHS, revenue="total"), missing_ids=["0"]))
    assert amounts(sqlite_store) == [("ada", 30)]


def test_each_total_of_a_list_of_orders_counts_once(sqlite_store):
    orders = [
        {"total": 30, "lines": [{"sku": "tent"}, {"code": "map"}]},
        {"total": 7, "lines": ORDER["lines"]},
    ]
    paths = {"user": "customer", "revenue": "orders.total"}
    consume(
        sqlite_store,
        [{"customer": "ada", "orders": orders}],
        Decoder(Fields(**paths, item="orders.lines.sku")),
    )
    assert replay(sqlite_store, lambda _: Decoder(Fields(**paths, item="orders.lines.code"))) == ([1], {})
    assert amounts(sqlite_store) == [("ada", 30), ("ada", 7)]


def test_a_refund_with_no_item_is_a_dead_letter_though_its_type_is_skipped(sqlite_store):
    sqlite_store.set_types({"buy": 4})
    records = [
        {"user": "ada", "type": "refund", "revenue": -5},
        {"user": "ada", "type": "checkout", "revenue": 5},
    ]
    consume(sqlite_store, records, Decoder())
    assert [letter.origin.offset for _, letter in sqlite_store.dead_letters(5)] == [0]


def test_the_dead_letter_of_a_refused_sum_does_not_repeat_its_line(sqlite_store):
    consume(sqlite_store, [line("ada", 1, 1, value=1e9), line("ada", 2, 2, value=1e9)], Decoder())
    sqlite_store.record([{"op": "delete", "user": "ada", "item": "tent", "timestamp": 1.5}])
    assert replay(sqlite_store, lambda _: Decoder()) == ([1], {})
    assert amounts(sqlite_store) == [("ada", 1), ("ada", 2)]
