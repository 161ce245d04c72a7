"""The log of recent events, and what impressions and dislikes do to a rating."""

import itertools

import numpy as np
import pytest

from lensq.events.builder import batch_of
from lensq.store import event_log
from lensq.store.verify import verify
from tests.support.oracle import contents


def plays(times):
    return [{"op": "add", "user": f"u{at % 7}", "item": f"i{at % 5}", "timestamp": at} for at in times]


def logged_seconds(store, since=0):
    with store.snapshot() as snapshot:
        return (snapshot.recent_events(since).times // 10**6).tolist()


def test_the_log_keeps_the_newest_events_in_few_blocks(store):
    store.set_log_size(4096)
    for at in range(1, 41):
        store.record(plays([at]))
    before = store.state().logged
    store.record(plays(range(41, 601)))
    assert logged_seconds(store) == list(range(1, 601))
    assert logged_seconds(store, before) == list(range(41, 601))
    assert store.database.fetch("SELECT count(*) FROM lensq_log")[0][0] <= 3
    for first in range(601, 9001, 700):
        store.record(plays(range(first, first + 700)))
        assert verify(store) == []
    kept = logged_seconds(store)
    assert kept == list(range(kept[0], 9001)) and 4096 * 7 / 8 <= len(kept) <= 4096


def test_a_large_write_leaves_its_newest_events_by_time(store):
    store.set_log_size(16)
    batches = [batch_of(plays(range(first, 101, 4))) for first in (1, 2, 3, 4)]
    with store.write(batches) as transaction:
        for batch in batches:
            transaction.apply(batch)
    assert sorted(logged_seconds(store)) == list(range(85, 101))


@pytest.mark.parametrize("beside_today", [False, True])
def test_an_old_history_does_not_push_out_today(store, beside_today):
    store.set_log_size(400)
    today = list(range(10_000, 10_200))
    store.record(plays(today))
    for first in range(1, 2001, 40):
        fresh = [today[-1] + 1] * beside_today
        store.record(plays([*range(first, first + 40), *fresh]))
        today += fresh
    kept = sorted(logged_seconds(store))
    assert kept == [*range(kept[0], 2001), *today] and len(kept) >= 350
    assert (store.state().log_start, verify(store)) == ((kept[0] - 1) * 10**6, [])


@pytest.mark.parametrize("weights", [{}, {"view": 1, "buy": 4}])
def test_the_log_keeps_types_and_contexts_as_blocks_are_joined_and_cut(store, weights):
    store.set_types(weights)
    store.set_log_size(512)
    sent = {}
    for first in range(0, 700, 7):
        events = plays(at * 37 % 701 + 1 for at in range(first, first + 7))
        for event in events:
            at = event["timestamp"]
            sent[at] = ["view", "buy", None][at % 3], (f"shop:{at}", "web") if at % 4 else None
            event |= {"type": sent[at][0], "context": sent[at][1] and list(sent[at][1])}
        store.record([{"user": "u", "item": "i", "type": "unlisted"}] * bool(weights) + events)
    with store.snapshot() as snapshot:
        log = snapshot.recent_events()
    types, contexts = [*log.type_names, None], [*log.context_tags, None]
    found = {
        at // 10**6: (types[a], contexts[b])
        for at, a, b in zip(log.times, log.types, log.contexts, strict=True)
    }
    assert found.items() <= sent.items() and 448 <= len(found) < 600
    assert found.keys() >= set(sorted(sent)[-448:])
    assert len(log.context_tags) == np.count_nonzero(log.contexts >= 0)


def test_a_refused_event_is_not_logged(sqlite_store):
    large = [event | {"value": 9e8} for event in plays([35, 70])]
    assert sqlite_store.apply(batch_of(large)).refused == 1
    assert logged_seconds(sqlite_store) == [35]


def test_the_log_commits_with_the_ratings_or_not_at_all(store):
    batch = batch_of(plays([1]))
    with pytest.raises(ZeroDivisionError), store.write([batch]) as transaction:
        transaction.apply(batch)
        transaction.lock()
        raise ZeroDivisionError
    assert logged_seconds(store) == []


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        ("UPDATE lensq_log SET size = size + 1", "does not match its header"),
        ("UPDATE lensq_log SET data = substr(data, 2)", "is damaged"),
        ("UPDATE lensq_log SET labels = x'00'", "is damaged"),
        ("UPDATE lensq_state SET logged = 1", "never applied"),
        ("UPDATE lensq_state SET log_size = 2", "its size is set to 2"),
    ],
)
def test_verify_checks_the_log(sqlite_store, damage, message):
    sqlite_store.record(plays(range(1, 10)))
    sqlite_store.database.fetch(damage)
    (problem,) = verify(sqlite_store)
    assert message in problem
    sqlite_store.set_log_size(0)
    with sqlite_store.snapshot() as snapshot:
        assert event_log.length(snapshot.session) == 0


def in_every_order(store, kinds):
    """One user for each order in which events of these types can arrive."""
    store.set_types({"view": 1, "impression": 0, "dislike": -2}, seen=[])
    orders = list(itertools.permutations(enumerate(kinds, 1)))
    for step in zip(*orders, strict=True):
        store.record(
            {"user": f"u{user}", "item": "i", "type": kind, "timestamp": at}
            for user, (at, kind) in enumerate(step)
        )
    return [f"u{user}" for user in range(len(orders))]


def test_an_impression_does_not_make_a_like_newer(sqlite_store):
    in_every_order(sqlite_store, ["impression", "view", "impression"])
    assert set(contents(sqlite_store).values()) == {(1, 2_000_000)}


@pytest.mark.parametrize(
    ("kinds", "liking"),
    [(["view", "view", "view", "dislike", "impression"], 0), (["view", "view", "dislike", "view"], 1)],
)
def test_a_newer_dislike_ends_a_liking_and_leaves_the_sum(sqlite_store, kinds, liking):
    for user in in_every_order(sqlite_store, kinds):
        row = sqlite_store.read_row(user, liking=True)[1]
        assert (row.values.tolist(), row.seen.tolist()) == ([liking], [False])
    assert {value for value, _ in contents(sqlite_store).values()} == {1}
