"""Texts, availability and deletion in the stored catalogue, and the limits of one item."""

import itertools

import pytest

from lensq import limits
from lensq.errors import LimitError
from lensq.events.builder import batch_of


def item(name="a", **fields):
    return {"op": "item", "item": name, **fields}


def delete(name="a", **fields):
    return {"op": "delete_item", "item": name, **fields}


def stored(store):
    return store.catalogue_since(0)[0]


def test_texts_are_set_key_by_key_and_availability_apart_from_hidden(store):
    store.record([item(texts={"url": "/a", "image": "a.png"}, hidden=True, available=False)])
    store.record([item(texts={"image": None, "blurb": "Warm"}, available=True)])
    found = stored(store)
    assert (found.texts, found.hidden, found.available) == ({"url": "/a", "blurb": "Warm"}, True, True)


OLD = item(title="Old", tags=["x"], hidden=True, group="g", numbers={"price": 5}, vector=[1, 2], timestamp=1)
LIVES = {
    "deleted": ([OLD, item(texts={"url": "/a"}, timestamp=2), delete(timestamp=3)], True, None),
    "back": ([OLD, delete(timestamp=2), item(numbers={"stock": 1}, timestamp=3)], False, {"stock": 1}),
    "back with no field": ([OLD, delete(timestamp=2), item(timestamp=3), delete(timestamp=2.5)], False, None),
    "gone again": ([delete(timestamp=0.5), OLD, item(timestamp=2), delete(timestamp=3)], True, None),
}


@pytest.mark.parametrize(("events", "deleted", "numbers"), LIVES.values(), ids=LIVES)
def test_a_deletion_ends_what_came_before_it_in_any_order(sqlite_store, events, deleted, numbers):
    orders = list(itertools.permutations(events))
    for step in range(len(events)):
        sqlite_store.record(order[step] | {"item": f"apart{at}"} for at, order in enumerate(orders))
    sqlite_store.record(each | {"item": f"whole{at}"} for at, order in enumerate(orders) for each in order)
    for each in sqlite_store.catalogue_since(0):
        assert (each.deleted, each.listed, each.numbers) == (deleted, not deleted, numbers)
        assert (each.title, each.tags, each.hidden, each.texts) == ("", (), False, None)
        assert deleted or each.group == ""
    with sqlite_store.snapshot() as snapshot:
        assert not any(vectors.size for _, vectors in snapshot.vectors_since(0))


def test_a_rating_does_not_bring_a_deleted_item_back_and_an_older_event_is_late(store):
    store.record([item(title="Tent", timestamp=1), delete(timestamp=5), {"user": "u", "item": "a"}])
    store.record([item(title="Tent", timestamp=4)])
    assert (stored(store).deleted, store.status().late) == (True, 1)


@pytest.mark.parametrize(
    ("field", "most", "value"),
    [("numbers", limits.NUMBERS_PER_ITEM, 1), ("texts", limits.TEXTS_PER_ITEM, "x")],
)
def test_the_limit_is_for_the_item_and_removed_names_leave_little_behind(sqlite_store, field, most, value):
    def names(turn, given):
        return item(**{field: {f"{turn}-{n}": given for n in range(most)}}, timestamp=2 * turn + (not given))

    sqlite_store.record([names(0, value)])
    with pytest.raises(LimitError, match=rf"events\[0\]\.{field} of 'a' would pass the limit of {most}"):
        sqlite_store.record([names(1, value)])
    # From Kafka, the new names alone are a dead letter.
    mixed = item(title="Tent", **{field: {"new": value, "0-0": value * 2}})
    sqlite_store.apply(batch_of([mixed | {"timestamp": 0.5}]))
    assert sqlite_store.status().rejected == 1
    found = stored(sqlite_store)
    assert (found.title, len(getattr(found, field)), getattr(found, field)["0-0"]) == (
        "Tent",
        most,
        value * 2,
    )
    assert b"Tent" not in sqlite_store.dead_letters(1)[0][1].payload

    sqlite_store.record(each for turn in range(100) for each in (names(turn, None), names(turn + 1, value)))
    assert sqlite_store.database.fetch("SELECT length(times) FROM lensq_items")[0][0] < 60 * most
    # A removal that is forgotten still keeps an older event out.
    sqlite_store.record([names(100, None), names(3, value)])
    assert getattr(stored(sqlite_store), field) is None


def test_a_vector_of_another_length_costs_only_the_vector(store):
    store.record([item("b", vector=[1, 2])])
    store.apply(batch_of([item(vector=[1, 2, 3], numbers={"stock": 0})]))
    assert store.status().rejected == 1
    assert store.catalogue_since(0)[1].numbers == {"stock": 0}
