"""Merges and erasures give the same store in any order of arrival."""

import itertools
import random
import time

import numpy as np
import pytest

from harness.households import in_order_of_time
from lensq import Store
from lensq.decoding.decoder import Decoder
from lensq.errors import InvalidInputError
from lensq.store import erasure
from lensq.store.tree import rows
from lensq.store.verify import verify
from tests.support.oracle import Oracle, contents, seen, values


def view(user, item):
    return {"op": "add", "user": user, "item": item}


def login(guest, member):
    return {"op": "merge_user", "user": guest, "into": member}


def erase(user):
    return {"op": "delete_user", "user": user}


def timed(events):
    return [event | {"timestamp": 1000 + at} for at, event in enumerate(events)]


def renamed(event, prefix):
    return event | {key: f"{prefix}:{event[key]}" for key in event.keys() & {"user", "into"}}


def links(store):
    with store.snapshot() as snapshot:
        return {guest: (member, at / 10**6) for guest, member, at in snapshot.links()}


# Events in order of time, and who has which item in the end.
CASES = {
    "a shared device": (
        [view("d", "x"), login("d", "ann"), view("d", "y"), login("d", "bob"), view("d", "z")],
        {"ann": "xy", "bob": "z"},
    ),
    "a guest is erased and then logs in": (
        [view("ann", "x"), view("g", "y"), erase("g"), login("g", "ann")],
        {"ann": "x"},
    ),
    "a guest logs in and the member is erased": (
        [view("g", "x"), view("ann", "y"), login("g", "ann"), erase("ann")],
        {},
    ),
    "one member of a shared device is erased": (
        [login("d", "ann"), view("d", "y"), login("d", "bob"), view("d", "z"), erase("ann")],
        {"bob": "z"},
    ),
    "erasing a device erases only its present member": (
        [view("ann", "x"), login("d", "ann"), view("bob", "y"), login("d", "bob"), erase("d")],
        {"ann": "x"},
    ),
    "an erasure cuts a sum": ([view("ann", "x"), erase("ann"), view("ann", "x")], {"ann": "x"}),
}


@pytest.mark.parametrize(("events", "outcome"), CASES.values(), ids=CASES)
def test_every_order_of_arrival_gives_the_same(sqlite_store, events, outcome):
    orders = list(itertools.permutations(timed(events)))
    # Each order has users of its own, and each of its events comes in a commit of its own.
    for step in range(len(events)):
        sqlite_store.record([renamed(order[step], number) for number, order in enumerate(orders)])
    expected = {
        (f"{number}:{user}", item): 1
        for number in range(len(orders))
        for user, items in outcome.items()
        for item in items
    }
    assert (values(sqlite_store), verify(sqlite_store)) == (expected, [])


WEIGHTS = {"view": 0.1, "buy": 4, "impression": 0, "refund": -4}


def random_story(rng, prefix):
    """Stars are set and deleted and goods are added to, since a set older than an add is ignored."""
    events = []
    for _ in range(rng.randint(5, 40)):
        user, other = rng.choices("abcde", k=2)
        choices = (
            {"user": user, "item": f"good{rng.randrange(6)}", "type": rng.choice(list(WEIGHTS))},
            {"user": user, "item": f"star{rng.randrange(3)}", "value": rng.randint(0, 5)},
            {"op": "delete", "user": user, "item": f"star{rng.randrange(3)}"},
            login(user, other),
            erase(user),
        )
        events.append(renamed(rng.choices(choices, (10, 5, 1, 4, 1))[0], prefix))
    return timed(events)


def deliver(store, stories, rng):
    """In commits of random sizes."""
    waiting = [list(story) for story in stories]
    while any(waiting):
        store.record([story.pop(0) for story in waiting for _ in range(min(rng.randint(0, 5), len(story)))])


def assert_as_in_order_of_time(store, events):
    kept, merged = in_order_of_time(events)
    oracle = Oracle(WEIGHTS, ["buy"])
    for event in kept:
        oracle.apply(event)
    assert contents(store) == oracle.contents()
    assert (seen(store), links(store), verify(store)) == (oracle.seen, merged, [])
    with store.snapshot() as snapshot:
        logged, items = snapshot.recent_events(), snapshot.item_ids()
        found = zip(snapshot.user_ids(logged.users), logged.items, logged.times // 10**6, strict=True)
        assert sorted((user, items[item], at) for user, item, at in found) == sorted(
            (event["user"], event["item"], event["timestamp"]) for event in kept
        )


@pytest.mark.parametrize("ties", [False, True])
def test_random_events_merges_and_erasures_arrive_in_any_order(store, monkeypatch, ties):
    monkeypatch.setattr(rows, "LEAF_CAPACITY", 4)
    rng = random.Random(23)
    store.set_types(WEIGHTS, ["buy"])
    stories = [random_story(rng, number) for number in range(300)]
    for story in stories:
        rng.shuffle(story)
        if ties:
            # Of a guest's and a member's set with the same time, either may win.
            story[:] = [
                event | {"timestamp": event["timestamp"] // 4} for event in story if "star" not in str(event)
            ]
    deliver(store, stories, rng)
    assert_as_in_order_of_time(store, [event for story in stories for event in story])


def test_a_purge_changes_nothing_that_can_be_seen_and_still_stops_late_events(store):
    rng = random.Random(5)
    store.set_types(WEIGHTS, ["buy"])
    stories = [random_story(rng, number) for number in range(200)]
    events = [event for story in stories for event in story]
    late = [event for event in events if "item" in event and rng.random() < 0.3]
    held = set(map(id, late))
    deliver(store, [[event for event in story if id(event) not in held] for story in stories], rng)
    state = store.state()
    assert erasure.purge(store, np.arange(state.user_slots), state.era) > 100
    store.record(late)
    assert_as_in_order_of_time(store, events)
    assert erasure.purge(store, np.arange(state.user_slots), state.era) == 0
    assert_as_in_order_of_time(store, events)


def test_where_the_log_has_ended_a_rating_stands_for_its_latest_event(sqlite_store):
    first, ann, second, bob, third = timed(
        [view("d", "x"), login("d", "ann"), view("d", "x"), login("d", "bob"), view("d", "x")]
    )
    sqlite_store.record([first, ann, second])
    sqlite_store.set_log_size(0)
    sqlite_store.set_log_size(100)
    sqlite_store.record([third])
    sqlite_store.record([bob])
    assert values(sqlite_store) == {("ann", "x"): 2, ("bob", "x"): 1}
    sqlite_store.record([erase("ann")])
    assert (values(sqlite_store), verify(sqlite_store)) == ({("bob", "x"): 1}, [])


def test_a_fast_clock_neither_outlives_an_erasure_nor_beats_a_correction(sqlite_store):
    ahead = {"timestamp": time.time() + 300}
    sqlite_store.record([view("d", "x") | ahead, login("d", "ann") | ahead])
    sqlite_store.record([erase("ann")])
    assert (values(sqlite_store), links(sqlite_store)) == ({}, {})
    sqlite_store.record([{"user": "bob", "item": "x", "value": 1} | ahead])
    sqlite_store.record([{"user": "bob", "item": "x", "value": 5, "timestamp": time.time()}])
    assert values(sqlite_store) == {("bob", "x"): 5}


def test_a_fast_clock_is_caught_in_a_backlog_too(sqlite_store):
    sent = 1_700_000_000_000
    records = [
        (0, 0, sent + 60_000, b'{"op": "delete_user", "user": "ann"}'),
        (1, 0, sent, b'{"user": "ann", "item": "x", "timestamp": %d}' % (sent + 300_000)),
    ]
    sqlite_store.apply(Decoder().decode("topic", records))
    assert values(sqlite_store) == {}


@pytest.mark.parametrize("missing", ["undefined", "null", "None", "NaN", "[object Object]", " "])
def test_a_placeholder_is_refused_on_either_side_of_a_merge(sqlite_store, missing):
    for side, event in (("into", login("g", missing)), ("user", login(missing, "ann"))):
        with pytest.raises(InvalidInputError, match=f"{side} is .* stands for a missing id"):
            sqlite_store.record([event])


def test_a_device_that_repeats_its_merge_for_ever_takes_bounded_room(tmp_path):
    with Store(tmp_path / "lensq.db") as store:
        for _ in range(3):
            store.record([login("d", "ann")] * 200)
        assert store.database.fetch("SELECT count(*) FROM lensq_user_changes") == [(101,)]
