"""The packed copy of the ids, which spares a backlog its look-ups."""

from contextlib import suppress

import pytest

from lensq.events.builder import batch_of
from lensq.store import Store, ids, packed_ids, writing
from lensq.store.packed_ids import PackedIds
from tests.support.oracle import values

NAMES = ["a", "ab", "b", "é", "😀", 'q"\\', "a\nb", "7", "007", " "]


def adds(users):
    return [{"op": "add", "user": user, "item": "i"} for user in users]


@pytest.fixture
def packing_early(monkeypatch):
    monkeypatch.setattr(ids, "_PACK_LEAST", 2)
    monkeypatch.setattr(ids, "_PACKED_AT_ONCE", 3)
    monkeypatch.setattr(writing, "_IDS_AT_ONCE", 2)


def test_ids_with_one_hash_are_never_taken_for_each_other(monkeypatch):
    assert PackedIds([NAMES[4:]], PackedIds([NAMES[:4]])).find([*NAMES, "abc"]).tolist() == [*range(10), -1]
    monkeypatch.setattr(packed_ids, "hash", lambda _: 0, raising=False)
    for stored in NAMES:
        found = PackedIds([[stored]]).find([*NAMES, "abc"])
        assert found.tolist() == [0 if name == stored else -1 for name in (*NAMES, "abc")]


@pytest.mark.usefixtures("packing_early")
@pytest.mark.parametrize(("room", "looked_up"), [(2**20, ["new"]), (1, [*NAMES[3:], "new"])])
def test_a_backlog_looks_up_only_the_ids_that_are_not_packed(db_url, monkeypatch, room, looked_up):
    monkeypatch.setattr(ids, "_PACKED_BYTES", room + PackedIds().nbytes)
    with Store(db_url) as first, Store(db_url) as second:
        first.record(adds(NAMES))
        asked, look_up = set(), ids.look_up
        monkeypatch.setattr(ids, "look_up", lambda *given: asked.update(given[2]) or look_up(*given))
        second.record(adds([*reversed(NAMES), "new"]))
        assert asked - {"i"} == set(looked_up)
        assert values(second) == {(name, "i"): 2 for name in NAMES} | {("new", "i"): 1}


@pytest.mark.usefixtures("packing_early")
def test_ids_of_a_write_that_was_undone_are_not_packed(db_url):
    with Store(db_url) as first, Store(db_url) as second:
        first.record(adds(NAMES))
        with suppress(ZeroDivisionError), second.write() as transaction:
            transaction.apply(batch_of(adds(["undone"])))
            transaction.apply(batch_of(adds(NAMES)))
            raise ZeroDivisionError
        first.record(adds(["kept"]))
        second.record(adds(["undone", *NAMES]))
        assert [values(second)[name, "i"] for name in ("undone", "kept", "a")] == [1, 1, 2]
