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
from lensq.experiments.reporting import report
from lensq.store import erasure
from lensq.store.tree import rows
from lensq.store.verify import verify
from tests.support.experiments import START, counted, launch, showing
from tests.support.oracle import Oracle, contents, seen, values


def view(user, item):
    return {"op": "add", "user": user, "item": item}


def login(guest, member):
    return {"op": "merge_user", "user": guest, "into": member}


def erase(user):
    return {"op": "delete_user", "user": user}


def rate(user, item, value):
    return {"user": user, "item": item, "value": value}


def unrate(user, item):
    return {"op": "delete", "user": user, "item": item}


def timed(events):
    return [event | {"timestamp": 1000 + at} for at, event in enumerate(events)]


def renamed(event, prefix):
    return event | {key: f"{prefix}:{event[key]}" for key in event.keys() & {"user", "into", "answer"}}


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
    "a visit stays with the first member of its device": (
        [login("visit", "d"), login("d", "ann"), login("d", "bob"), view("visit", "x")],
        {"ann": "x"},
    ),
    "a device is erased with each of its members": (
        [login("d", "ann"), erase("d"), view("d", "x"), login("d", "bob"), erase("d")],
        {},
    ),
    "an erasure reaches along a chain, and frees it": (
        [login("a", "b"), view("a", "x"), login("b", "c"), erase("a"), view("a", "y")],
        {"a": "y"},
    ),
    "an erasure covers a guest who logs in after it": (
        [view("visit", "x"), erase("ann"), login("visit", "d"), view("visit", "y"), login("d", "ann")],
        {"ann": "y"},
    ),
    "a cycle": (
        [view("a", "x"), login("a", "b"), login("b", "c"), login("c", "a"), view("c", "y")],
        {"c": "xy"},
    ),
    "a delete cuts a sum": ([view("ann", "x"), unrate("ann", "x"), view("ann", "x")], {"ann": "x"}),
    "a member's set cuts a guest's sum": (
        [rate("g", "x", 3), rate("ann", "x", 0.7), view("g", "x") | {"value": 0.3}, login("g", "ann")],
        {"ann": "x"},
    ),
    "a guest's delete cuts a member's sum": (
        [view("ann", "x"), unrate("g", "x"), view("ann", "x"), login("g", "ann")],
        {"ann": "x"},
    ),
}


def splits(events):
    """Every way to cut a list into commits."""
    for cuts in itertools.product([False, True], repeat=len(events) - 1):
        bounds = [0, *(at for at, cut in enumerate(cuts, 1) if cut), len(events)]
        yield [events[start:end] for start, end in itertools.pairwise(bounds)]


@pytest.mark.parametrize(("events", "outcome"), CASES.values(), ids=CASES)
def test_every_order_of_arrival_gives_the_same(sqlite_store, events, outcome):
    ways = [commits for order in itertools.permutations(timed(events)) for commits in splits(order)]
    # Each way has users of its own.
    for step in range(len(events)):
        sqlite_store.record(
            renamed(event, number)
            for number, commits in enumerate(ways)
            for event in (commits[step] if step < len(commits) else ())
        )
    expected = {
        (f"{number}:{user}", item): 1
        for number in range(len(ways))
        for user, items in outcome.items()
        for item in items
    }
    assert (values(sqlite_store), verify(sqlite_store)) == (expected, [])


WEIGHTS = {"view": 0.1, "buy": 4, "impression": 0, "refund": -4}


def random_story(rng, prefix, logins=4):
    """Impressions go only to goods, since an older delete may remove a rating that has nothing else."""
    events = []
    for _ in range(rng.randint(5, 40)):
        user, other = rng.choices("abcde", k=2)
        star = f"star{rng.randrange(3)}"
        choices = (
            {"user": user, "item": f"good{rng.randrange(6)}", "type": rng.choice(list(WEIGHTS))},
            rate(user, star, rng.randint(0, 5)),
            view(user, star),
            unrate(user, star),
            login(user, other),
            erase(user),
        )
        events.append(renamed(rng.choices(choices, (7, 3, 4, 1, logins, logins / 4))[0], prefix))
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
    stories = [random_story(rng, number, rng.choice([4, 16])) for number in range(300)]
    for story in stories:
        rng.shuffle(story)
        if ties:
            story[:] = [event | {"timestamp": event["timestamp"] // 4} for event in story]
    deliver(store, stories, rng)
    assert_as_in_order_of_time(store, [event for story in stories for event in story])


def test_a_story_that_has_its_commits_to_itself_arrives_in_any_order(sqlite_store):
    # Beside others, a story would gain from whatever they make the store read.
    rng, events = random.Random(7), []
    sqlite_store.set_types(WEIGHTS, ["buy"])
    for number in range(25):
        story = random_story(rng, number, logins=12)
        rng.shuffle(story)
        deliver(sqlite_store, [story], rng)
        events += story
    assert_as_in_order_of_time(sqlite_store, events)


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


@pytest.mark.parametrize("spare", [False, True])
def test_showings_and_orders_follow_late_logins_through_purges(sqlite_store, spare):
    def story(prefix):
        for step in range(rng.randint(5, 25)):
            user, other = rng.choices("abcde", k=2)
            order = {
                "user": user,
                "item": "x",
                "type": "buy",
                "revenue": rng.choice([3, None]),
                "event_id": "o",
            }
            choices = order, showing(user, f"answer{step}", ["x"], 0), login(user, other), erase(user)
            yield renamed(rng.choices(choices, (4, 4, 4, 1))[0], prefix) | {"timestamp": START + 1000 * step}

    rng, purged = random.Random(1), 0
    launch(sqlite_store)
    events = [event for prefix in range(100) for event in story(prefix)]
    rng.shuffle(events)
    for part in range(5):
        sqlite_store.record(events[part::5])
        assert verify(sqlite_store) == []
        state = sqlite_store.state()
        purged += erasure.purge(sqlite_store, np.arange(part, state.user_slots, 3), state.era, spare=spare)
        assert verify(sqlite_store) == []
    assert purged > 10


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


def test_a_device_that_repeats_its_merge_for_ever_keeps_only_its_first_and_newest(sqlite_store):
    for first in (1000, 1200, 1400):
        sqlite_store.record(login("d", "ann") | {"timestamp": at} for at in range(first, first + 200))
    for table, count in (("user_changes", 101), ("owners", 100)):
        assert sqlite_store.database.fetch(f"SELECT count(*) FROM lensq_{table}") == [(count,)]
    late = [login("d", "bob"), view("d", "x"), view("d", "y")]
    sqlite_store.record(
        event | {"timestamp": at} for event, at in zip(late, (1590.2, 1590.4, 1591.5), strict=True)
    )
    assert (values(sqlite_store), verify(sqlite_store)) == ({("bob", "x"): 1, ("ann", "y"): 1}, [])


def steps_of(store, events):
    """How many hundred steps SQLite takes to record them. Unlike a time, this is the same in every run."""
    steps = itertools.count()
    with store.database.session() as session:
        session.driver.set_progress_handler(lambda: next(steps) < 0, 100)
    store.record(events)
    return next(steps)


PASTS = {
    "tills": lambda number: login(f"till{number % 5}", f"member{number * 7 % 60}"),
    "a chain": lambda number: login(f"visit{number}", f"visit{number + 1}"),
}


@pytest.mark.parametrize("nth", PASTS.values(), ids=PASTS)
def test_a_login_does_no_more_work_after_a_long_past(tmp_path, nth):
    work = []
    for past in (100, 3000):
        with Store(tmp_path / f"{past}.db") as store:
            store.record(nth(number) | {"timestamp": 1000 + number} for number in range(past))
            guest, later = nth(past)["user"], 1000 + past
            in_order = [nth(past) | {"timestamp": later}, view(guest, "x") | {"timestamp": later + 1}]
            late = [login("phone", nth(past)["into"]) | {"timestamp": 1050}]
            work.append(steps_of(store, in_order) + steps_of(store, late))
    assert work[1] <= 1.5 * work[0]


def test_the_first_id_of_a_long_chain_stands_for_the_last(store):
    store.record(timed([view("v0", "x"), *(login(f"v{number}", f"v{number + 1}") for number in range(300))]))
    store.record([login("v300", "ann"), view("v0", "y")])
    assert values(store) == {("ann", "x"): 1, ("ann", "y"): 1}
    assert len(store.read_row("v0")[1].items) == 2 and links(store)["v0"][0] == "ann"
    store.record([erase("v7")])
    assert (values(store), links(store), verify(store)) == ({}, {}, [])


def test_an_erasure_covers_what_has_left_the_log_of_a_sum_that_goes_on(sqlite_store):
    old, erasure_between, new = timed([view("ann", "x"), erase("ann"), view("ann", "x")])
    sqlite_store.set_log_size(0)
    sqlite_store.record([old])
    sqlite_store.set_log_size(100)
    sqlite_store.record([new])
    sqlite_store.record([erasure_between])
    assert values(sqlite_store) == {("ann", "x"): 1}


def test_a_delete_behind_adds_that_have_left_the_log_is_late(sqlite_store):
    first, delete, second = timed([view("ann", "x"), unrate("ann", "x"), view("ann", "x")])
    sqlite_store.set_log_size(0)
    sqlite_store.record([first, second])
    sqlite_store.set_log_size(100)
    sqlite_store.record([delete])
    assert (values(sqlite_store), sqlite_store.status().late) == ({("ann", "x"): 2}, 1)


def test_only_an_erasure_that_removes_something_is_counted(sqlite_store):
    sqlite_store.record([view("ann", "x")])
    for user, count in (("nobody", 0), ("nobody", 0), ("ann", 1), ("ann", 1)):
        sqlite_store.record([erase(user)])
        assert sqlite_store.state().erasures == count


def show(user, answer):
    return showing(user, answer, ["x"], 0, "control")


BUY = {"user": "ann", "item": "x", "type": "buy"}
# Events in order of time, and the report's users, conversions, answers and clicks.
SHOWN = {
    "erased between showings": (
        [show("ann", "a"), erase("ann"), show("ann", "b"), BUY, show("ann", "c")],
        [1, 1, 2, 1],
    ),
    "a device changes hands": (
        [login("d", "ann"), show("d", "a"), login("d", "bob"), show("d", "b"), BUY],
        [2, 1, 2, 1],
    ),
}


@pytest.mark.parametrize(("events", "each"), SHOWN.values(), ids=SHOWN)
def test_showings_and_outcomes_follow_their_person_in_every_order(store, events, each):
    launch(store)
    orders = list(
        itertools.permutations(event | {"timestamp": START + at} for at, event in enumerate(events))
    )
    for step in zip(*orders, strict=True):
        store.record(renamed(event, number) for number, event in enumerate(step))
    assert counted(report(store, "home"))["control"] == [count * len(orders) for count in each]


def test_verify_plays_the_merges_again(sqlite_store):
    sqlite_store.record([login("d", "ann"), login("d", "bob")])
    sqlite_store.database.fetch("DELETE FROM lensq_owners")
    assert verify(sqlite_store) == ["the stored owners of row 0 do not follow from its merges and erasures"]
