"""Rows as they were before each event, and the cases that are made of them."""

import numpy as np

from lensq.fitting.sample import read_data
from lensq.ranking.cases import cases_before
from lensq.ranking.likes import Likes


def test_a_case_is_the_row_that_the_store_held_just_before_its_event(sqlite_store):
    rng, rows = np.random.default_rng(0), {}
    sqlite_store.set_types({"view": 1, "buy": 4}, ["buy"])
    for time in range(1, 121):
        user, item = str(rng.integers(4)), str(rng.integers(6))
        row = sqlite_store.read_row(user)[1]
        rows[time * 10**6] = [column.tolist() for column in row]
        kind = {"type": str(rng.choice(["view", "buy"]))} if time % 4 else {"value": int(rng.integers(1, 9))}
        sqlite_store.record([{"user": user, "item": item, "timestamp": time, **kind}])
    with sqlite_store.snapshot() as snapshot:
        timeline = read_data(snapshot, None, rng).data.timeline
    assert sorted(timeline.sequence) == list(range(120))
    for entry, time in enumerate(timeline.states.times.tolist()):
        found = cases_before(timeline, np.array([entry]), Likes("raw"), 1, rng)["repeat"]
        assert [column.tolist() for column in found.rows[1:5]] == rows[time]
        assert found.test.indices.tolist() == [timeline.states.items[entry]]
