"""A database of every released version opens whole, answers as it did, and takes new writes."""

import gzip
import json
import random
import re
import subprocess
import sys
from pathlib import Path

import psycopg
import pytest

from harness.postgres import through
from harness.processes import environment
from lensq import Admin, Sampler, Store, refit
from lensq.engine.erasing import erase_users
from lensq.engine.exporting import stored_tables
from lensq.errors import AccessError, UnavailableError
from lensq.store import erasure, migrations, schema
from lensq.store.person import Wanted
from lensq.store.verify import verify
from tests.core.store.released.make import HERE, REQUEST, observe
from tests.core.store.test_people import WEIGHTS, assert_as_in_order_of_time, random_story
from tests.support.clone import release
from tests.support.experiments import HOME, counted, visits
from tests.support.oracle import contents, values
from tests.support.postgres import role

RELEASED = ("1", "2", "3")
FIRST_RELEASE, THIRD_RELEASE = "31b577b", "fcbab5a"
NOT_IN_THE_FIRST = {"unseen": [], "links": [], "types": "--types none", "ignored": [0, 0]}
MERGE = [{"op": "merge_user", "user": "guest", "into": "u3"}]


def restore(db, version):
    if "://" not in db:
        Path(db).write_bytes(gzip.decompress((HERE / f"v{version}.db.gz").read_bytes()))
        return
    dump = gzip.decompress((HERE / f"v{version}.sql.gz").read_bytes()).decode()
    with psycopg.connect(db.replace("+psycopg", "")) as connection:
        # Lines that begin with a backslash are for psql.
        connection.execute(re.sub(r"^\\.*", "", dump, flags=re.MULTILINE))


@pytest.mark.parametrize("version", RELEASED)
def test_a_released_database_opens(db_url, version):
    restore(db_url, version)
    expected = json.loads((HERE / f"v{version}.json").read_bytes())
    with Store(db_url, create=False) as store:
        found = observe(store)
        assert found["exact"] == NOT_IN_THE_FIRST | expected["exact"]
        assert found["scores"] == pytest.approx(expected["scores"], rel=1e-4)

        before = values(store)
        assert store.record(REQUEST, "request-1").duplicate
        late = [("007", "i1"), ("007", "i2"), ("u19", "i0")]
        store.record([{"op": "add", "user": user, "item": item, "timestamp": 1} for user, item in late])
        store.record([{"op": "add", "user": "heavy 😀", "item": "i139"}])
        assert values(store) == before | {("heavy 😀", "i139"): 1.1}
        assert refit(store).version == Sampler(store).recommend("u3").description == 3
        assert verify(store) == []


def is_whole(store, version=1):
    ratings = json.loads((HERE / f"v{version}.json").read_bytes())["exact"]["ratings"]
    assert contents(store) == {(user, item): (value, time) for user, item, value, time in ratings}
    assert (store.status().description, verify(store)) == (2, [])
    return Sampler(store).recommend("u3").description == 2


@pytest.mark.parametrize("version", RELEASED)
def test_roles_that_cannot_migrate_read_older_versions_and_keep_their_rights(postgres, postgres_url, version):
    restore(postgres_url, version)
    urls = [role(postgres, postgres_url, rights) for rights in ("SELECT", "SELECT, INSERT, UPDATE, DELETE")]
    with Store(urls[0]) as reader, Store(urls[1]) as writer:
        assert is_whole(reader, version)
        with pytest.raises(AccessError, match="owner must open it once"):
            writer.record(MERGE)
        Store(postgres_url).close()
        writer.record(MERGE)
        assert len(reader.read_row("guest")[1].items) == len(reader.read_row("u3")[1].items) >= 6


def refuse(_):
    raise AccessError("this role may not migrate")


@pytest.mark.parametrize("version", RELEASED)
def test_an_older_version_is_read_as_it_will_be_once_migrated(db_url, version, monkeypatch):
    def read():
        with Store(db_url) as store:
            sampler, admin = Sampler(store), Admin(store)
            return store.state().version, [
                [each.item for each in sampler.recommend("u3", 5, fatigue=0.5).items],
                [each.item for each in sampler.similar("i3", 5).items],
                store.read_person("u3", Wanted(variants=True)).member,
                (sampler.items(search="title"), sampler.names(), list(sampler.users())),
                (admin.list_documents(), admin.list_rules()),
                [list(stored_tables(store, what)) for what in ("ratings", "events", "catalogue")],
                verify(store),
            ]

    restore(db_url, version)
    with monkeypatch.context() as patch:
        patch.setattr(migrations, "upgrade", refuse)
        before = read()
    assert (before[0], read()) == (int(version), (4, before[1]))


def test_a_migration_needs_no_temporary_table_and_outlasts_the_timeout(postgres, postgres_url, monkeypatch):
    restore(postgres_url, 3)
    url = role(postgres, postgres_url, "ALL")
    with psycopg.connect(postgres_url, autocommit=True) as admin:
        owner = psycopg.conninfo.conninfo_to_dict(url)["user"]
        admin.execute(f"REVOKE TEMPORARY ON DATABASE {admin.info.dbname} FROM PUBLIC")
        admin.execute(f"GRANT CREATE ON SCHEMA public TO {owner}")
        for (table,) in admin.execute(
            "SELECT tablename FROM pg_tables WHERE schemaname = 'public'"
        ).fetchall():
            admin.execute(f"ALTER TABLE {table} OWNER TO {owner}")
        # It stands for the rewriting of millions of showings.
        admin.execute(
            "CREATE FUNCTION slow() RETURNS trigger LANGUAGE plpgsql AS "
            "'BEGIN PERFORM pg_sleep(3); RETURN NULL; END';"
            "CREATE TRIGGER slow AFTER UPDATE ON lensq_showings EXECUTE FUNCTION slow()"
        )
    monkeypatch.setenv("LENSQ_DB_TIMEOUT", "2")
    with Store(url) as store:
        assert store.state().version == 4 and is_whole(store, 3)


def test_a_replica_reads_the_first_version_and_follows_the_migration(postgres, postgres_url):
    restore(postgres_url, 1)
    with postgres.standby() as standby, Store(through(postgres_url, standby.port)) as replica:
        assert is_whole(replica)
        with Store(postgres_url) as primary:
            primary.record(MERGE)
        standby.catch_up()
        assert len(replica.read_row("guest")[1].items) == 6


@pytest.mark.parametrize("version", RELEASED)
def test_a_backup_from_before_the_upgrade_is_restored_under_a_running_store(
    postgres, postgres_url, tmp_path, version
):
    restore(postgres_url, version)
    postgres.dump(postgres_url, tmp_path / "backup")
    with Store(postgres_url) as store:
        store.record(MERGE)
        postgres.restore(postgres_url, tmp_path / "backup")
        with pytest.raises(UnavailableError, match="being restored"):
            store.status()
        assert is_whole(store, version)
        store.record([{"user": "newcomer", "item": "i0"}])
        assert (len(store.read_row("newcomer")[1].items), verify(store)) == (1, [])


OLD_WRITER = """
import sys
from lensq import Store
store = Store(sys.argv[1])
for line in sys.stdin:
    try:
        print(store.record([{"op": "add", "user": "guest", "item": "i"}]), flush=True)
    except Exception as error:
        print(repr(error), flush=True)
"""


@pytest.fixture(scope="module", params=[FIRST_RELEASE, THIRD_RELEASE])
def old_release(request, tmp_path_factory):
    """Its code, and the error that it gets. Later releases take theirs for an outage, and lose nothing."""
    refusal = "StoreError.*Upgrade lensq" if request.param == FIRST_RELEASE else "UnavailableError"
    return release(request.param, tmp_path_factory.mktemp("release")) / "core", refusal


@pytest.mark.skipif(sys.version_info >= (3, 15), reason="the older releases cannot open SQLite there")
def test_a_process_of_an_older_release_that_is_still_running_cannot_write(db_url, old_release):
    code, refusal = old_release
    options = {"env": environment({"PYTHONPATH": str(code)}), "text": True}
    pipes = dict.fromkeys(("stdin", "stdout"), subprocess.PIPE)
    with subprocess.Popen([sys.executable, "-c", OLD_WRITER, db_url], **pipes, **options) as old:

        def write():
            print(file=old.stdin, flush=True)
            return old.stdout.readline()

        assert "Recorded" in write()
        with Store(db_url) as store:
            store.record(MERGE)
            assert re.match(refusal, write())
            assert (values(store), verify(store)) == ({("u3", "i"): 1}, [])


def test_guests_and_erasures_of_the_second_version_go_on_under_the_new_rule(db_url):
    restore(db_url, 2)
    with Store(db_url) as store:
        before = values(store)
        views = [
            ("visitor", "i20", 1_700_000_000),
            ("u19", "i20", 1_600_000_000),
            ("visitor", "i21", 1_700_000_300),
        ]
        store.record({"op": "add", "user": user, "item": item, "timestamp": at} for user, item, at in views)
        store.record([{"op": "merge_user", "user": "visitor", "into": "bob", "timestamp": 1_700_000_200}])
        assert values(store) == before | {("007", "i20"): 1, ("bob", "i21"): 1}
        store.record([{"op": "delete_user", "user": "007"}])
        assert values(store) == {key: value for key, value in before.items() if key[0] != "007"} | {
            ("bob", "i21"): 1
        }
        assert verify(store) == []


OLD_PEOPLE = """
import json, sys
import numpy as np
from lensq import Store
from lensq.store import erasure
with Store(sys.argv[1]) as store:
    weights, purged, hidden = json.load(sys.stdin)
    store.set_types(weights, ["buy"])
    store.record(purged)
    erasure.purge(store, np.arange(store.state().user_slots), 0)
    store.record(hidden)
"""


def test_the_merges_and_erasures_of_the_third_release_go_on_in_any_order(db_url, tmp_path):
    code, rng = release(THIRD_RELEASE, tmp_path) / "core", random.Random(3)
    earlier, late = ([], []), []
    for number in range(60):
        # That release could not mix sets and adds, and a purged erasure is final.
        for event in (each for each in random_story(rng, number) if "star" not in str(each)):
            may_be_late = "item" in event or number % 2
            (late if may_be_late and rng.random() < 0.3 else earlier[number % 2]).append(event)
    given, env = json.dumps([WEIGHTS, *earlier]).encode(), environment({"PYTHONPATH": str(code)})
    subprocess.run([sys.executable, "-c", OLD_PEOPLE, db_url], input=given, env=env, check=True)
    with Store(db_url) as store:
        assert_as_in_order_of_time(store, [*earlier[0], *earlier[1]])
        store.record(late)
        assert_as_in_order_of_time(store, [*earlier[0], *earlier[1], *late])


OLD_EXPERIMENT = """
import json, sys
import numpy as np
from lensq import Store, save_placement
from lensq.store import erasure
with Store(sys.argv[1]) as store:
    home, purged, hidden = json.load(sys.stdin)
    store.record({"op": "item", "item": f"i{number}"} for number in range(8))
    save_placement(store, "home", home)
    for event in purged:
        store.record([event])
    erasure.purge(store, np.arange(store.state().user_slots), 0)
    for event in hidden:
        store.record([event])
"""


@pytest.mark.skipif(sys.version_info >= (3, 15), reason="the older releases cannot open SQLite there")
def test_an_experiment_of_the_third_release_keeps_its_counts_through_logins_and_erasures(
    db_url, tmp_path, monkeypatch
):
    events, expected = visits(60, seed=4)
    env = environment({"PYTHONPATH": str(release(THIRD_RELEASE, tmp_path) / "core")})
    given = json.dumps([HOME, events[: len(events) // 2], events[len(events) // 2 :]]).encode()
    subprocess.run([sys.executable, "-c", OLD_EXPERIMENT, db_url], input=given, env=env, check=True)
    with monkeypatch.context() as patch:
        patch.setattr(migrations, "upgrade", refuse)
        with Store(db_url) as store:
            assert (store.state().version, counted(Sampler(store).report("home"))) == (3, expected)
    with Store(db_url) as store:
        assert (counted(Sampler(store).report("home")), verify(store)) == (expected, [])
        erase_users(store, [f"{kind}-{person}" for kind in ("member", "guest") for person in range(60)])
        monkeypatch.setattr(erasure, "GRACE_SECONDS", 0)
        erasure.purge_due(store, gather=False)
        tables = (*schema.PERSONAL, schema.log, schema.links, schema.purges, schema.row_pages)
        assert [table.name for table in tables if store.database.fetch(f"SELECT 1 FROM {table.name}")] == []
        assert verify(store) == []
