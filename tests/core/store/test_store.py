from concurrent.futures import ThreadPoolExecutor

import pytest

from lensq import limits
from lensq.decoding.decoder import Decoder
from lensq.errors import InvalidInputError, LimitError, NotFoundError
from lensq.events.builder import batch_of
from lensq.events.fields import Fields
from lensq.store import Store, descriptions, ids
from lensq.store.dead_letter_replay import replay
from lensq.store.tree import rows
from lensq.store.verify import verify
from tests.support.oracle import values


def event(op, time, value=1, user="u"):
    return {"op": op, "user": user, "item": "i", "value": value, "timestamp": time}


def consume(store, *payloads):
    store.apply(Decoder().decode("ratings", [(0, at, 5000, payload) for at, payload in enumerate(payloads)]))


CASES = {
    "the newest set wins": ([event("set", 2, 5), event("set", 1, 3)], 5),
    "a tie goes to the later arrival": ([event("set", 1, 5), event("set", 1, 3)], 3),
    "zero is a rating": ([event("set", 1, 0)], 0),
    "adds sum in any order": ([event("add", 3, 1), event("add", 1, 2), event("add", 2, 4)], 7),
    "an add builds on a set": ([event("set", 1, 5), event("add", 2, 1)], 6),
    "a late set cannot undo a delete": ([event("delete", 2), event("set", 1)], None),
    "a late add cannot undo a delete": ([event("delete", 2), event("add", 3, 4), event("add", 1)], 4),
    "a late delete spares a newer set": ([event("set", 2, 5), event("delete", 1)], 5),
    "a late set cannot undo delete_user": ([event("delete_user", 2), event("set", 1)], None),
    "delete_user takes what ties with it": ([event("set", 1), event("delete_user", 1)], None),
    "a deleted user can come back": ([event("add", 1), event("delete_user", 1), event("add", 1, 2)], 2),
    "an older delete_user leaves the newer one standing": (
        [event("delete_user", 5), event("delete_user", 2), event("set", 3)],
        None,
    ),
    "adds that cancel leave zero": ([event("add", 1, value) for value in (0.1, 0.2, -0.3)], 0),
    "so do small amounts beside large": ([event("add", 1, value) for value in (1e6, 0.07, -1e6, -0.07)], 0),
    "and thirds": ([event("add", 1, value) for value in (1 / 3, 1 / 7, -1 / 3, -1 / 7)], 0),
    "a small difference is no residue": ([event("add", 1, value) for value in (9e8, 1e-5, -9e8)], 1e-5),
    "a late delete_user spares a newer set": ([event("set", 2, 5), event("delete_user", 1)], 5),
}


def test_ops_mean_the_same_in_one_batch_and_in_many(store):
    expected = {}
    for name, (events, value) in CASES.items():
        store.record([{**each, "user": f"{name}, together"} for each in events])
        for each in events:
            store.record([{**each, "user": f"{name}, apart"}])
        if value is not None:
            expected |= {(f"{name}, {how}", "i"): value for how in ("together", "apart")}
    assert values(store) == expected


def test_a_large_batch_is_applied_in_parts_that_keep_rows_whole(sqlite_store, monkeypatch):
    monkeypatch.setattr(rows, "_EVENTS_AT_ONCE", 7)
    lengths = {"a": 3, "heavy": 300, "b": 1, "c": 7, "d": 12}
    pairs = [(user, str(item)) for item in range(300) for user, length in lengths.items() if item < length]
    for _ in range(2):
        sqlite_store.record([{"op": "add", "user": user, "item": item} for user, item in pairs * 2])
    assert values(sqlite_store) == dict.fromkeys(pairs, 4)
    assert verify(sqlite_store) == []


def test_odd_ids_round_trip(store, db_url):
    odd = ["007", "7", "a'b\"c", "%s ?", "x\ny\r", " pad ", "😀", "\\u0000", "NULL", "{a,b}", "é", "e\u0301"]
    store.record([{"user": name, "item": name, "value": at} for at, name in enumerate(odd)])
    with Store(db_url) as fresh:
        fresh.record([{"op": "add", "user": name, "item": name} for name in odd])
        assert values(fresh) == {(name, name): at + 1 for at, name in enumerate(odd)}
        assert [fresh.read_row(name)[1].values.tolist() for name in odd] == [
            [at + 1] for at in range(len(odd))
        ]


def test_ids_stay_right_when_the_cache_overflows(sqlite_store, monkeypatch):
    monkeypatch.setattr(ids, "_CACHED_IDS", 3)
    for _ in range(2):
        for first in range(0, 10, 5):
            sqlite_store.record([event("add", 1, user=user) for user in range(first, first + 5)])
    assert values(sqlite_store) == {(str(user), "i"): 2 for user in range(10)}


def test_sums_do_not_drift(sqlite_store):
    sqlite_store.record([event("set", 1, 0.001, user="small")])
    sqlite_store.record([event("set", 1, 1e9), event("set", 1, 1e9, user="other")])
    sqlite_store.record([event("delete", 2), event("delete_user", 2, user="other")])
    with sqlite_store.snapshot() as snapshot:
        assert snapshot.frobenius_norm() == 0.001


def test_item_events_change_only_what_they_state(store):
    store.record(
        [{"op": "item", "item": "a", "title": "Dune", "tags": ["film"]}, {"op": "item", "item": "b"}]
    )
    revision = store.state().catalogue
    store.record([{"op": "item", "item": "a", "hidden": True}])
    assert [item[:5] for item in store.catalogue_since(revision)] == [(0, "a", "Dune", ("film",), True)]
    store.record([{"op": "item", "item": "a", "tags": []}, {"op": "item", "item": "a", "hidden": False}])
    assert [item[:5] for item in store.catalogue_since(0)] == [
        (0, "a", "Dune", (), False),
        (1, "b", "", (), False),
    ]


def test_a_request_id_applies_once(store):
    play = [{"op": "add", "user": "u", "item": "i"}]
    assert [store.record(play, "r1").duplicate for _ in range(2)] == [False, True]
    with pytest.raises(InvalidInputError, match="request_id was already used"):
        store.record([{"op": "add", "user": "other", "item": "i"}], "r1")
    assert values(store) == {("u", "i"): 1}


def test_record_is_all_or_nothing(store):
    with pytest.raises(LimitError, match=r"events\[1\].value would take the sum"):
        store.record([event("add", 1, 9e8), event("add", 1, 9e8)], "r1")
    assert store.status().events == 0
    assert not store.record([event("add", 1)], "r1").duplicate


def test_offsets_commit_with_their_batch_or_not_at_all(store):
    with store.write() as transaction:
        transaction.set_offsets("ratings", {0: 5, 1: 7})
    with pytest.raises(ZeroDivisionError), store.write() as transaction:
        transaction.apply(Decoder().decode("ratings", [(0, 5, 1, b'{"user":1,"item":2}'), (0, 6, 1, b"?")]))
        transaction.set_offsets("ratings", {0: 7})
        raise ZeroDivisionError
    assert store.offsets("ratings") == {0: 5, 1: 7}
    assert (store.status().events, store.dead_letters(10)) == (0, [])


def test_writers_that_start_together_lose_nothing(db_url):
    def write(number):
        with Store(db_url) as store:
            for step in range(15):
                store.apply(batch_of([event("add", 1), event("add", 1, user=f"{number}-{step}")]))

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(write, range(4)))
    with Store(db_url) as store:
        assert (values(store)["u", "i"], store.status().users, verify(store)) == (60, 61, [])


def test_dead_letters_are_bounded_in_number_and_size(store, monkeypatch):
    monkeypatch.setattr(limits, "DEAD_LETTERS", 3)
    monkeypatch.setattr(limits, "DEAD_LETTER_BYTES", 100)
    consume(store, b"a", b"b")
    consume(store, b"c", b"\0d", b"e", b"f")
    assert [(number, letter.payload) for number, letter in store.dead_letters(10)] == [
        (6, b"f"),
        (5, b"e"),
        (4, b"\0d"),
    ]
    consume(store, b"x" * 60, b"y" * 60)
    assert [letter.payload for _, letter in store.dead_letters(10)] == [b"y" * 60]
    assert store.status().rejected == 8


def test_a_mended_dead_letter_counts_once(store):
    consume(store, b'{"op":"add","uid":"u","item":"i"}', b"garbage")
    decoder = {"ratings": Decoder(Fields(user="uid"))}.get
    replayed, refused = replay(store, decoder)
    assert replayed == [1] and "not valid JSON" in refused[2]
    assert replay(store, decoder)[0] == []
    assert replay(store, lambda _: Decoder(), [2], b'{"user":"v","item":"i"}') == ([2], {})
    assert values(store) == {("u", "i"): 1, ("v", "i"): 1}
    assert store.read_row("v")[1].times.tolist() == [5_000_000]
    assert store.status().rejected == 0
    with pytest.raises(NotFoundError, match="no dead letter 2"):
        replay(store, decoder, [2])


def test_status_gives_the_live_quality_of_the_active_description(store):
    assert store.status().live_ndcg is None
    with store.write() as transaction:
        for summary in ({"live": {"ndcg": 0.3, "trending_ndcg": 0.1}}, {}):
            descriptions.write(transaction.session, descriptions.Packed(summary, {}, 0), 0)
        transaction.state = transaction.state._replace(description=1)
    assert (store.status().live_ndcg, store.status().trending_ndcg) == (0.3, 0.1)
