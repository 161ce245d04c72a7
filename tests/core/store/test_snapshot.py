import numpy as np
import pytest

from lensq.algorithms.access import MatrixAccess
from lensq.errors import InvalidInputError
from lensq.events.batch import Batch
from lensq.store import Store
from lensq.store.tree import pages
from lensq.store.verify import verify
from tests.support.statistics import chi_square_p

# A right sampler falls below this once in a thousand seeds.
LEAST_P = 1e-3


def fill(store, dense):
    users, items = np.nonzero(dense)
    names = [[str(index) for index in range(size)] for size in dense.shape]
    zeros = np.zeros(len(users), np.int64)
    store.apply(Batch(*names, zeros.astype(np.uint8), users, items, dense[users, items], zeros))


@pytest.fixture
def dense():
    """700 users span three pages of norms, and user 3's 1,500 ratings make a trie three pages deep."""
    rng = np.random.default_rng(0)
    matrix = rng.integers(-2, 6, (700, 1500)) * (rng.random((700, 1500)) < 0.01) * 0.5
    matrix[3] = rng.choice([-1.0, 0.5, 2.0], 1500)
    matrix[5] = 0
    return matrix


def test_queries_match_the_matrix(store, dense):
    fill(store, dense)
    rng = np.random.default_rng(1)
    rows, columns = np.append(rng.integers(700, size=300), [3] * 100), rng.integers(1500, size=400)
    with store.snapshot() as snapshot:
        assert isinstance(snapshot, MatrixAccess)
        assert snapshot.shape == dense.shape
        assert snapshot.frobenius_norm() == pytest.approx(np.linalg.norm(dense), rel=1e-13)
        assert np.allclose(snapshot.row_norms(rows), np.linalg.norm(dense[rows], axis=1))
        assert np.array_equal(snapshot.entries(rows, columns), dense[rows, columns])
        assert np.array_equal(snapshot.submatrix(rows, columns), dense[np.ix_(rows, columns)])
        assert np.array_equal(snapshot.sparse_rows(rows).toarray(), dense[rows])
        assert np.array_equal(snapshot.sparse_rows().toarray(), dense)
        assert np.array_equal(snapshot.popularity(), (dense > 0).sum(axis=0))


def test_draws_follow_length_squared(store, dense):
    fill(store, dense)
    rng = np.random.default_rng(2)
    with store.snapshot() as snapshot:
        rows = np.bincount(snapshot.sample_rows(100_000, rng), minlength=700)
        heavy, light = snapshot.sample_columns(np.tile([3, 4], 100_000), rng).reshape(-1, 2).T
    norms = np.linalg.norm(dense, axis=1)
    observed = rows, np.bincount(heavy, minlength=1500), np.bincount(light, minlength=1500)
    for counts, vector in zip(observed, (norms, dense[3], dense[4]), strict=True):
        assert chi_square_p(counts, vector**2) > LEAST_P
        assert chi_square_p(counts, np.abs(vector)) < 1e-9


def test_distinct_rows_are_drawn_in_turn_by_length_squared(sqlite_store):
    fill(sqlite_store, np.diag([1.0, 2.0, 0.0, 3.0, 1.5]))
    weights = np.array([1.0, 4.0, 0.0, 9.0, 2.25])
    rng = np.random.default_rng(3)
    pairs, estimate = np.zeros((5, 5)), np.zeros(5)
    with sqlite_store.snapshot() as snapshot:
        for _ in range(4000):
            rows, chances = snapshot.sample_distinct_rows(2, rng)
            pairs[tuple(rows)] += 1
            estimate[rows] += 1 / chances / 4000
        everyone, chances = snapshot.sample_distinct_rows(10, rng)
    ordered = np.outer(weights / (weights.sum() - weights), weights)
    assert chi_square_p(pairs.ravel(), np.triu(ordered + ordered.T, 1).ravel()) > LEAST_P
    assert chi_square_p(pairs.ravel(), np.triu(np.outer(weights, weights), 1).ravel()) < LEAST_P
    # Dividing by the chances is unbiased. The tolerance is four standard errors of the rarest row.
    assert estimate == pytest.approx(np.sign(weights), abs=0.2)
    assert everyone.tolist() == [0, 1, 3, 4] and chances.tolist() == [1, 1, 1, 1]


def test_a_snapshot_ignores_later_writes(store, db_url):
    store.record([{"user": "a", "item": "x", "value": 3}])
    with store.snapshot() as snapshot, Store(db_url) as other:
        other.record([{"op": "delete_user", "user": "a"}, {"user": "b", "item": "y", "value": 4}])
        assert snapshot.frobenius_norm() == 3
        assert snapshot.sparse_rows().toarray().tolist() == [[3]]
    with store.snapshot() as snapshot:
        assert snapshot.sparse_rows().toarray().tolist() == [[0, 0], [0, 4]]


def test_nothing_can_be_drawn_from_zeros(sqlite_store):
    sqlite_store.record([{"user": "a", "item": "x", "value": 0}])
    rng = np.random.default_rng(0)
    with sqlite_store.snapshot() as snapshot:
        assert snapshot.sparse_rows().nnz == 1
        with pytest.raises(InvalidInputError, match="cannot draw a row"):
            snapshot.sample_rows(1, rng)
        with pytest.raises(InvalidInputError, match="row 0"):
            snapshot.sample_columns(np.array([0]), rng)
        with pytest.raises(InvalidInputError, match="column index"):
            snapshot.entries(np.array([0]), np.array([1]))


def test_a_user_with_a_million_ratings_costs_a_few_small_pages(sqlite_store, monkeypatch):
    fill(sqlite_store, np.ones((1, 1_000_000)))
    touched = []
    fetch, write = pages.read_blobs, pages.write_blobs

    def read_and_count(*arguments):
        blobs = fetch(*arguments)
        touched.extend(blobs)
        return blobs

    def write_and_count(session, table, keys, blobs):
        touched.extend(blobs)
        write(session, table, keys, blobs)

    def cost(action):
        touched.clear()
        with sqlite_store.snapshot() as snapshot:
            action(snapshot)
        assert max(map(len, touched)) < 4096
        return len(touched)

    rng, row = np.random.default_rng(0), np.array([0])
    with monkeypatch.context() as patch:
        patch.setattr(pages, "read_blobs", read_and_count)
        patch.setattr(pages, "write_blobs", write_and_count)
        patch.setattr(pages, "read_range", lambda *_: pytest.fail("read a whole row"))
        # Six pages of the row, four of norms and one of counts, each read and then written.
        for op in ("set", "add", "delete"):
            assert cost(lambda _, op=op: sqlite_store.record([{"op": op, "user": "0", "item": "777"}])) <= 22
        assert cost(lambda snapshot: snapshot.entries(row, np.array([999_999]))) == 6
        assert cost(lambda snapshot: snapshot.sample_columns(row, rng)) == 7
        assert cost(lambda snapshot: snapshot.sample_rows(1, rng)) == 5
        assert cost(lambda snapshot: snapshot.row_norms(row)) == 1
        assert cost(lambda snapshot: snapshot.frobenius_norm()) == 1
    assert sqlite_store.status().ratings == 999_999
    assert verify(sqlite_store) == []
