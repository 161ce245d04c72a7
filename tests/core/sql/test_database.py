import sqlite3
from contextlib import closing
from pathlib import Path

import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
from alembic.script import ScriptDirectory

from harness.processes import free_port
from lensq.errors import InvalidInputError, NotFoundError, StoreError, UnavailableError
from lensq.store import Store, migrations, schema


def test_the_migrations_build_the_schema(store):
    with store.database.session() as session:
        context = MigrationContext.configure(
            session.connection, opts={"version_table": migrations.VERSION_TABLE}
        )
        assert compare_metadata(context, schema.metadata) == []
    scripts = ScriptDirectory(str(Path(migrations.__file__).parent)).walk_revisions()
    assert [script.revision for script in scripts] == list(reversed(migrations.REVISIONS))


def test_sqlite_uses_its_log_and_syncs_every_commit(sqlite_store):
    assert sqlite_store.database.fetch("PRAGMA journal_mode") == [("wal",)]
    assert sqlite_store.database.fetch("PRAGMA synchronous") == [(2,)]


def test_a_newer_database_is_refused_untouched(store, db_url):
    store.record([{"user": "u", "item": "i"}])
    store.database.fetch(f"UPDATE {migrations.VERSION_TABLE} SET version_num = '99'")
    store.close()

    def held():
        if "://" not in db_url:
            return Path(db_url).read_bytes()
        names = [*schema.metadata.tables, migrations.VERSION_TABLE]
        return [store.database.fetch(f"SELECT xmin::text, * FROM {name}") for name in names]

    before = held()
    with pytest.raises(StoreError, match="schema version 99, from a newer release"):
        Store(db_url)
    assert held() == before


def test_a_file_that_is_no_database_is_refused_untouched(tmp_path):
    path = tmp_path / "ratings.csv"
    path.write_text("user,item\n" * 200)
    with pytest.raises(StoreError, match="not a database"):
        Store(path)
    assert path.read_text() == "user,item\n" * 200


def test_a_query_does_not_create_a_database(tmp_path):
    with pytest.raises(NotFoundError, match="no database at"):
        Store(tmp_path / "typo.db", create=False)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("db", "reason"),
    [
        ("mysql://u:secret@127.0.0.1/x", "not mysql"),
        ("postgresql://u:secret@127.0.0.1:port/x", "not a valid URL"),
        ("postgresql://u:a@secret@127.0.0.1/x", "%40"),
        ("host=127.0.0.1 password=secret port", "not a valid URL"),
        ("postgresql://u:secret@127.0.0.1/x?nonsense=1", "not a valid URL"),
        (":memory:", "must name a file"),
        (".", "is a folder"),
        ("no/such/folder.db", "no folder"),
    ],
)
def test_a_bad_location_says_why(db, reason):
    with pytest.raises(InvalidInputError, match=reason) as refusal:
        Store(db)
    assert "secret" not in str(refusal.value)


def test_an_unreachable_postgres_keeps_its_password():
    with pytest.raises(UnavailableError, match="cannot use postgresql://u") as refusal:
        Store(f"postgres://u:secret@127.0.0.1:{free_port()}/x?sslpassword=secret")
    assert "secret" not in str(refusal.value)


def test_a_locked_database_is_unavailable_until_it_is_free(tmp_path, monkeypatch):
    monkeypatch.setenv("LENSQ_DB_TIMEOUT", "0.2")
    with Store(tmp_path / "l.db") as store:
        with closing(sqlite3.connect(tmp_path / "l.db")) as other:
            other.execute("BEGIN IMMEDIATE")
            with pytest.raises(UnavailableError, match="locked"):
                store.record([{"user": "u", "item": "i"}])
            assert store.status().ratings == 0
        assert store.record([{"user": "u", "item": "i"}]).events == 1


def test_a_read_outlives_a_dropped_connection(postgres_url):
    with Store(postgres_url) as store, Store(postgres_url) as other:
        store.record([{"user": "u", "item": "i"}])
        ((backend,),) = store.database.fetch("SELECT pg_backend_pid()")
        assert other.database.fetch("SELECT pg_terminate_backend(?, 5000)", backend) == [(True,)]
        assert store.read_row("u")[1].values.tolist() == [1]
