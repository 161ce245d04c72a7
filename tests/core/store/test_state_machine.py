import math

import numpy as np
import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, rule, run_state_machine_as_test

from lensq.events.builder import batch_of
from lensq.store import Store, schema
from lensq.store.tree import rows
from lensq.store.verify import verify
from tests.support.oracle import Oracle, contents, seen

USERS = ["007", "7", "o'brien", "😀\n", "ada"]
WEIGHTS = {"view": 0.1, "buy": 4, "shown": 0, "refund": -4}
ITEMS = [f"i{number}" for number in range(80)]

events = st.fixed_dictionaries(
    {
        "op": st.sampled_from(["set"] * 5 + ["add"] * 5 + ["delete"] * 3),
        "user": st.sampled_from(USERS),
        "type": st.sampled_from([None] * 5 + [*WEIGHTS, "unlisted"]),
        # These four share a page at every depth, or part only at the last.
        "item": st.sampled_from(["i0", "i8", "i64", "i1"]) | st.sampled_from(ITEMS),
        "value": st.sampled_from([0.0, 1.0, -2.5, 0.1, 6e8, 1e-9]),
        "timestamp": st.integers(1, 6),
    }
)


def machine(db):
    class StoreAgainstDict(RuleBasedStateMachine):
        def __init__(self):
            super().__init__()
            # Two writers, so that each meets ids that the other assigned.
            self.stores = [Store(db), Store(db)]
            with self.stores[0].database.writing() as session:
                for table in set(schema.metadata.sorted_tables) - {schema.state, schema.writers}:
                    session.connection.execute(table.delete())
                counters = {column.name: 0 for column in schema.state.c if column.name not in KEPT}
                counters["commits"] = schema.state.c.commits + 1
                counters["fence"] = -counters["commits"]
                session.connection.execute(schema.state.update().values(**counters))
                session.run("UPDATE lensq_writers SET commits = commits + 1")
            self.stores[1].set_types(WEIGHTS, ["buy", "refund"])
            self.stores[0].record([{"op": "item", "item": item} for item in ITEMS])
            self.oracle = Oracle(WEIGHTS, ["buy", "refund"])

        def teardown(self):
            for store in self.stores:
                store.close()

        @rule(batch=st.lists(events, max_size=25), writer=st.integers(0, 1))
        def apply(self, batch, writer):
            self.stores[writer].apply(batch_of(batch))
            for event in batch:
                self.oracle.apply(event)

        @rule(user=st.sampled_from(USERS), time=st.integers(1, 6), stride=st.sampled_from([1, 3, 8]))
        def rate_many(self, user, time, stride):
            rating = {"user": user, "value": 1, "timestamp": time}
            self.apply([rating | {"item": item} for item in ITEMS[::stride]], 0)

        @rule(batch=st.lists(events, min_size=1, max_size=5))
        def fail_before_commit(self, batch):
            batch = batch_of([{"user": "stranger", "item": "strange"}, *batch])
            with pytest.raises(ZeroDivisionError), self.stores[0].write([batch]) as transaction:
                transaction.apply(batch)
                raise ZeroDivisionError

        @invariant()
        def agrees(self):
            store, ratings = self.stores[1], self.oracle.ratings
            assert contents(store) == self.oracle.contents()
            assert seen(store) == self.oracle.seen
            assert verify(store) == []
            status = store.status()
            assert status.ratings == len(ratings)
            assert status.users == len({user for user, _ in ratings})
            assert status.items == len({item for _, item in ratings})
            ignored = status.rejected, status.late, status.skipped
            assert ignored == (self.oracle.refused, self.oracle.late, self.oracle.skipped)
            with store.snapshot() as snapshot:
                everyone, columns = np.arange(snapshot.shape[0]), np.arange(len(ITEMS))
                users = snapshot.user_ids(everyone)
                dense = np.array([ratings.get((user, item), 0.0) for user in users for item in ITEMS])
                dense = dense.reshape(len(users), len(ITEMS))
                assert np.array_equal(snapshot.submatrix(everyone, columns[::7]), dense[:, ::7])
                assert np.array_equal(snapshot.entries(everyone, everyone * 8), dense[everyone, everyone * 8])
                assert np.allclose(snapshot.row_norms(everyone), np.linalg.norm(dense, axis=1), 1e-12, 0)
                assert math.isclose(snapshot.frobenius_norm(), np.linalg.norm(dense), rel_tol=1e-12)
            _, row = store.read_row(USERS[0])
            member = USERS[0]
            live = {(member, ITEMS[item]): value for item, value in zip(row.items, row.values, strict=True)}
            assert live == {key: value for key, value in ratings.items() if key[0] == member}

    return StoreAgainstDict


KEPT = ("version", "id", "description", "pinned", "writer", "log_size")


def test_the_store_agrees_with_a_dict(db_url, monkeypatch):
    # Small leaves, so that 80 items make a trie three pages deep.
    monkeypatch.setattr(rows, "LEAF_CAPACITY", 4)
    run_state_machine_as_test(machine(db_url), settings=settings(max_examples=25, stateful_step_count=12))
