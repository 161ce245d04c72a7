"""A fit in ranges, here and on real Dask workers, against the same fit in one piece."""

import errno
import operator
import pickle
import tempfile
import threading
import tracemalloc
from collections import Counter
from functools import partial
from itertools import cycle, product, repeat

import distributed
import numpy as np
import pytest
from dask.sizeof import sizeof
from dask.utils import key_split
from msgspec.structs import replace
from scipy import sparse

from benchmarks.synthetic import Chunk, Population
from harness.cluster import Cluster
from harness.processes import free_port, lensq
from harness.proxy import Proxy
from lensq.engine import Sampler
from lensq.errors import InvalidInputError, UnavailableError
from lensq.evaluation import stored
from lensq.fitting import FitSettings, ranges, refit, refitting, sample
from lensq.linalg import cluster as clusters
from lensq.linalg.parts import fold
from lensq.linalg.products import Strips
from lensq.linalg.sequential import SequentialParts
from lensq.ranking import RankingSettings, fit, link_sums
from lensq.ranking.links import Links
from lensq.store import Snapshot, Store

ALL = FitSettings(budget=None, linear_rank=6, ranking=RankingSettings(rank=12))
IN_MEMORY = replace(ALL, budget=10**9)


def fill(store, users=3000):
    for batch in Population(users, items=300, ratings_per_user=12, genres=6).batches():
        store.apply(batch)
    return store


def rng():
    return np.random.default_rng(0)


def draft(store, **options):
    """It is not published, so the next fit cannot take over its weights."""
    return refitting.fit_draft(store, ALL, rng(), **options)


@pytest.fixture
def large(monkeypatch):
    """Makes a store of 30,000 ratings a large one."""
    monkeypatch.setattr(ranges, "RANGE_RATINGS", 8000)


def assert_same_factors(found, expected, tolerance):
    assert found.linear.singular_values == pytest.approx(expected.linear.singular_values, rel=tolerance)
    ours, theirs = (each.ranking.factors @ each.ranking.factors.T for each in (found, expected))
    assert np.linalg.norm(ours - theirs) < tolerance * np.linalg.norm(theirs)
    assert (found.ranking.popularity == expected.ranking.popularity).all()


def test_ranges_give_the_factors_of_every_row_and_nearly_its_links(store, large):
    whole, ranged = (refit(fill(store) if s is IN_MEMORY else store, s, rng()) for s in (IN_MEMORY, ALL))
    assert_same_factors(ranged, whole, 1e-3)
    assert (ranged.summary.users, ranged.summary.ratings_share, ranged.summary.items_share) == (3000, 1, 1)
    for term in ("neighbours", "next"):
        ours, exact = (each.ranking.links(term).matrix.toarray() for each in (ranged, whole))
        assert np.linalg.norm(ours - exact) < 0.2 * np.linalg.norm(exact)


def test_a_sum_takes_each_part_once_and_in_order():
    for count in (1, 8, 9, 64, 75):
        assert SequentialParts(range(count)).sum(lambda part: (1, [part])) == (count, list(range(count)))
    assert fold("abcdefghijk", "({}{})".format) == "((((((((ab)c)d)e)f)g)h)((ij)k))"


def test_ranges_are_as_full_as_they_may_be_wherever_the_rows_were_sized(store, large, monkeypatch):
    monkeypatch.setattr(ranges, "_SIZED_ROWS", 256)
    with fill(store).snapshot() as snapshot:
        found = ranges.ranges_of(snapshot).sum(lambda part: [(part.first, part.rows)])
    sizes = [len(rows.items) for _, rows in found]
    assert sum(sizes) == store.state().ratings
    assert all(6500 < size <= 8000 for size in sizes[:-1])
    assert [first + rows.shape[0] for first, rows in found] == [first for first, _ in found[1:]] + [3000]


def test_memory_does_not_grow_with_the_users(tmp_path, large):
    def peak(users, settings):
        with Store(tmp_path / f"{users}-{settings.budget}.db") as store:
            # A refit holds the event log too, which has a bound of its own.
            store.set_log_size(8000)
            fill(store, users)
            tracemalloc.start()
            refit(store, settings, rng())
            most = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
        return most

    peak(700, ALL)  # Loads the kernels.
    few, many = peak(3000, ALL), peak(60_000, ALL)
    assert many < 1.2 * few
    assert peak(60_000, IN_MEMORY) > 2 * few


@pytest.mark.parametrize("budget", [None, 1000])
@pytest.mark.parametrize("split", ["random", "time", "last", "file"])
def test_evaluate_measures_a_large_store_as_it_does_a_small_one(sqlite_store, request, budget, split):
    population = next(Population(3000, items=300, ratings_per_user=12, genres=6).chunks())
    held = np.arange(len(population.users)) % 5 == 0
    train, test = (Chunk(*(column[side] for column in vars(population).values())) for side in (~held, held))
    sqlite_store.apply(train.batch())
    stranger = Chunk(*(np.array([value]) for value in (7, 999, 5.0, 0)))

    def evaluate():
        options = {"test": [test.batch(), stranger.batch()]} if split == "file" else {"split": split}
        return stored.evaluate(sqlite_store, replace(ALL, budget=budget), rng(), **options)

    small = evaluate()
    request.getfixturevalue("large")
    found = evaluate()
    assert found.users < small.users / 2
    assert found.ranking.ndcg == pytest.approx(small.ranking.ndcg, rel=0.15)


def test_tune_reads_a_sample_of_a_large_store(sqlite_store, large, monkeypatch):
    read, tune = [], stored.tuning.tune
    monkeypatch.setattr(stored.tuning, "tune", lambda data, *a, **k: read.append(data) or tune(data, *a, **k))
    tuning = stored.tune(fill(sqlite_store), ALL, rng(), max_rank=8, save=False)
    assert tuning.ndcg >= tuning.starting_ndcg > 0
    assert len(read[0].sample.items) == pytest.approx(8000, rel=0.15)


def test_an_item_outside_the_budgets_sample_goes_to_users_like_its_own(store, monkeypatch):
    def rare(name):
        """Two light users of each tribe share an item of their own, and are too light to be drawn."""
        return [
            {"user": f"{tribe} {name} {user}", "item": f"{tribe}-{item}", "value": 0.01}
            for tribe, user, item in product("ab", "xy", (0, name))
        ]

    def scores(name):
        for tribe in "ab":
            own, other = (
                Sampler(store).recommend(f"{tribe}1", allow=[f"a-{name}", f"b-{name}"], goal="taste").items
            )
            assert own.item == f"{tribe}-{name}" and own.score > 1e-3 > abs(other.score)
            yield own.score

    tribes = product("ab", range(100), range(4))
    store.record({"user": f"{t}{n}", "item": f"{t}-{(n + step) % 8}", "value": 5} for t, n, step in tribes)
    store.record(rare("old"))
    settings = replace(ALL, budget=40, ranking=RankingSettings(rank=2, likes="positive"))
    summary = refit(store, settings, rng()).summary
    assert (summary.users, summary.items_share) == (40, 16 / 18)
    first = list(scores("old"))

    # A usual refit takes the old items from the outgoing description, and finds the new ones in the log.
    store.record(rare("new"))
    with monkeypatch.context() as patch:
        patch.setattr(Snapshot, "_chunks", lambda *_: pytest.fail("read every row"))
        refit(store, settings, rng(), warm=True)
    assert [*scores("old"), *scores("new")] == pytest.approx(2 * first, rel=0.05)

    # After an erasure nothing is carried over, or an item would keep the trace of its erased user.
    store.record([{"user": "b new x", "item": "a-old", "value": 0.01}])
    refit(store, settings, rng())
    store.record([{"op": "delete_user", "user": "b new x"}])
    refit(store, settings, rng(), warm=True)
    assert list(scores("old")) == pytest.approx(first, rel=0.2)


@pytest.mark.parametrize("budget", [2500, 5000], ids=["a sample", "every user"])
def test_a_refit_holds_no_more_ratings_however_long_the_rows(sqlite_store, large, monkeypatch, budget):
    whole = refit(fill(sqlite_store), IN_MEMORY, rng())
    monkeypatch.setattr(sample, "_most_ratings", lambda _: 10_000)
    held, fit_ranking = [], refitting.fit_ranking
    monkeypatch.setattr(
        refitting, "fit_ranking", lambda data, *a, **k: held.append(data) or fit_ranking(data, *a, **k)
    )
    found = refit(sqlite_store, replace(ALL, budget=budget), rng())
    assert 7000 < len(held[0].sample.items) <= 10_000
    assert found.linear.singular_values[0] == pytest.approx(whole.linear.singular_values[0], rel=0.1)


def test_a_full_disk_is_named(sqlite_store, large, monkeypatch):
    def full(**_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(tempfile, "TemporaryFile", full)
    with pytest.raises(UnavailableError, match=r"No space left.*TMPDIR"):
        refit(fill(sqlite_store), ALL)


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("cluster")) as running:
        running.add_workers(2)
        yield running


@pytest.fixture
def shared(postgres_url):
    with Store(postgres_url) as store:
        yield fill(store)


def test_workers_read_a_replica_from_the_command_line(cluster, postgres, shared, postgres_url):
    with postgres.standby() as standby:
        standby.catch_up()
        replica = standby.url(postgres_url.rpartition("/")[2])
        local = refit(shared, ALL, rng())
        shared_only = shared.state().events
        standby.hold_back()
        shared.record([{"user": "late", "item": "i1"}])
        flags = "--budget", "all", "--rank", 12, "--linear-rank", 6, "--seed", 0
        lensq("refit", "--db", postgres_url, "--replica", replica, "--cluster", cluster.address, *flags)
    found = refitting.load_description(shared, local.version + 1)
    assert found.events == shared_only
    assert_same_factors(found, local, 1e-4)


def test_workers_find_the_snapshots_server_behind_a_load_balancer(cluster, postgres, shared, postgres_url):
    class Balancer(Proxy):
        target = property(lambda self: next(self.ports), lambda self, ports: setattr(self, "ports", ports))

    with postgres.standby() as standby, Balancer(repeat(standby.port)) as balancer:
        standby.catch_up()
        replica = postgres_url.replace(f":{postgres.port}/", f":{balancer.port}/")
        with (
            Store(replica, create=False) as source,
            source.snapshot() as snapshot,
            clusters.connect(cluster.address) as connected,
        ):
            workers = ranges.Workers(connected, replica)
            balancer.target = cycle([postgres.port, postgres.port, standby.port])
            rows = ranges.take(ranges.ranges_of(snapshot, workers), np.arange(snapshot.shape[0]))
            assert rows.lengths.sum() == shared.state().ratings
            balancer.target = repeat(postgres.port)
            with pytest.raises(InvalidInputError, match="give --replica the address of one standby"):
                ranges.ranges_of(snapshot, workers)


def test_another_database_is_no_replica(shared, tmp_path):
    with Store(tmp_path / "other.db") as other:
        other.record([{"user": "someone", "item": "something"}])
    with pytest.raises(InvalidInputError, match="replica is not a copy"):
        refit(shared, ALL, replica=str(tmp_path / "other.db"))


def test_the_workers_leave_out_retired_items_too(cluster, shared):
    shared.record({"op": "delete_item", "item": f"i{item}"} for item in range(0, 300, 3))
    local, spread = draft(shared), draft(shared, cluster=cluster.address)
    assert len(spread.columns) <= 200
    assert_same_factors(spread, local, 1e-3)


def test_a_budgets_missing_items_are_placed_by_the_workers(cluster, shared):
    local, spread = (
        refit(shared, replace(ALL, budget=20), rng(), cluster=at) for at in (None, cluster.address)
    )
    assert local.summary.items_share < 0.9
    assert_same_factors(spread, local, 1e-4)


def test_the_workers_size_the_ranges_and_make_the_lists_that_choose_the_weights(cluster, shared, large):
    with (
        distributed.Client(cluster.address, set_as_default=False) as client,
        distributed.get_task_stream(client) as stream,
    ):
        spread = draft(shared, cluster=cluster.address)
    assert spread.ranking.weights == draft(shared).ranking.weights
    assert {"lensq_sizes", "lensq_make_lists"} <= {key_split(task["key"]) for task in stream.data}


def test_both_fits_go_on_while_the_weights_are_chosen(cluster, shared, large, monkeypatch):
    local, validate, decompose = draft(shared), fit.validate, fit.decompose
    fit_refined, all_three = refitting.fit_refined, threading.Barrier(3, timeout=30)

    def met(function, *arguments):
        all_three.wait()
        return function(*arguments)

    monkeypatch.setattr(refitting, "fit_refined", partial(met, fit_refined))
    monkeypatch.setattr(fit, "validate", partial(met, validate))
    # The trial fit decomposes too, and is given no parts.
    monkeypatch.setattr(fit, "decompose", lambda *a: met(decompose, *a) if a[4:] else decompose(*a))
    assert_same_factors(refit(shared, ALL, rng(), cluster=cluster.address), local, 1e-4)


def test_a_failed_job_ends_those_beside_it_and_its_error_is_the_one_raised(cluster):
    def carry_on():
        for at in range(300):
            passes.append(parts.sum(operator.add, at))

    passes = []
    with clusters.connect(cluster.address) as connected:
        parts = connected.spread([1, 2])
        with pytest.raises(ZeroDivisionError):
            parts.together(carry_on, lambda: parts.together(carry_on, lambda: parts.sum(operator.mod, 0)))
    assert len(passes) < 300


def test_neighbouring_parts_are_summed_where_they_are(tmp_path, monkeypatch):
    # How much is stolen depends on the machine's load.
    monkeypatch.setenv("DASK_DISTRIBUTED__SCHEDULER__WORK_STEALING", "False")
    with Cluster(tmp_path) as steady:
        steady.add_workers(2)
        with (
            distributed.Client(steady.address, set_as_default=False) as client,
            distributed.get_task_stream(client) as stream,
            clusters.connect(steady.address) as connected,
        ):
            assert connected.spread(range(32)).keep(operator.mul, 2).sum(operator.add, 1) == 32**2
    sums = [task for task in stream.data if key_split(task["key"]) == "add_add"]
    assert sorted(Counter(task["worker"] for task in sums).values()) == [15, 16]
    assert sum(step["action"] == "transfer" for task in sums for step in task["startstops"]) == 1


def test_dask_knows_the_size_of_what_it_must_move_or_spill():
    matrix = sparse.random_array((1000, 1000), density=0.1, format="csr", rng=rng(), dtype=np.float32)
    for kept in (Strips(matrix, matrix.dtype), link_sums._Partial(Links.of(matrix), 100)):
        assert sizeof(kept) == pytest.approx(len(pickle.dumps(kept)), rel=0.05)


def test_a_workers_error_is_raised_here_and_shows_no_password(cluster, shared, postgres, monkeypatch):
    monkeypatch.setattr(shared.database, "address", postgres.url("no_such_database"))
    with pytest.raises(Exception, match="no_such_database") as raised:
        refit(shared, ALL, cluster=cluster.address)
    logs = "".join(process.output for process in (cluster.scheduler, *cluster.workers))
    assert "no_such_database" in logs, "the failed task was logged"
    assert postgres.password not in logs + str(raised.value)


@pytest.mark.usefixtures("large")
def test_a_killed_workers_ranges_are_read_again_at_the_same_moment(cluster, shared, postgres, monkeypatch):
    local, fit_ranking = draft(shared), refitting.fit_ranking

    def after_a_loss(*arguments, **options):
        shared.record({"op": "delete_user", "user": f"u{user}"} for user in range(0, 3000, 3))
        cluster.workers[0].kill()
        return fit_ranking(*arguments, **options)

    monkeypatch.setattr(refitting, "fit_ranking", after_a_loss)
    found = refit(shared, ALL, rng(), cluster=cluster.address)
    # Rounding can flip a singular vector, or turn two with close values. Their products do not change.
    assert_same_factors(found, local, 1e-4)
    for name, array in local.ranking.to_arrays().items():
        if name != "factors":
            np.testing.assert_allclose(found.ranking.to_arrays()[name], array, atol=1e-5, err_msg=name)
    assert "to lose already computed task" in cluster.scheduler.output
    assert postgres.password not in cluster.scheduler.output


def test_a_cluster_that_is_away_leaves_the_last_description(shared, sqlite_store, tmp_path, monkeypatch):
    version = refit(shared, ALL).version
    with Cluster(tmp_path) as idle:
        with pytest.raises(InvalidInputError, match="Postgres"):
            refit(fill(sqlite_store, 50), ALL, cluster=idle.address)
        monkeypatch.setattr(clusters, "CONNECT_SECONDS", 3)
        with pytest.raises(UnavailableError, match="has no worker"):
            refit(shared, ALL, cluster=idle.address)
        monkeypatch.setattr(clusters, "CONNECT_SECONDS", 10)
        idle.add_workers(1)
        monkeypatch.setattr(
            refitting, "review", lambda *_: idle.scheduler.kill() or refitting.LiveReview(None)
        )
        with pytest.raises(UnavailableError, match=f"lost the cluster at {idle.address}"):
            refit(shared, ALL, cluster=idle.address)
    monkeypatch.setattr(clusters, "CONNECT_SECONDS", 1)
    with pytest.raises(UnavailableError, match="cannot reach the cluster"):
        refit(shared, ALL, cluster=f"tcp://127.0.0.1:{free_port()}")
    with pytest.raises(InvalidInputError, match="scheduler's address"):
        refit(shared, ALL, cluster="carrier-pigeon://127.0.0.1:1")
    assert Sampler(shared).recommend("u1").description == version
