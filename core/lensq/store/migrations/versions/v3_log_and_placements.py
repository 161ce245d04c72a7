"""The event log, users' timelines, the fuller catalogue and placements. No row of the tree is rewritten."""

import time

import sqlalchemy as sa
from alembic import op

from lensq.store.migrations import copy_grants

revision = "3"
down_revision = "2"

_KEY = sa.BigInteger().with_variant(sa.Integer(), "sqlite")
_NEVER = -(2**63)
_COUNTERS = {"logged": 0, "log_size": 1_000_000, "showings": 0, "placements": 0, "fence": 0}
_INDEXES: dict[str, list[tuple[str, ...]]] = {
    "lensq_log": [("last", "size", "id"), ("newest",)],
    "lensq_user_changes": [("slot",), ("member",)],
    "lensq_vectors": [("revision",)],
    "lensq_showings": [("slot", "time")],
    "lensq_exposures": [("variant",)],
}

# Release 0.2 would write past the log and the timelines. It leaves `fence` behind `commits`, and gets an
# error that it takes for an outage, so that its agents wait and its clients try another sampler.
_FENCE = (
    "CREATE TRIGGER lensq_fence_3 BEFORE UPDATE OF events ON lensq_state FOR EACH ROW "
    "WHEN (NEW.commits <> OLD.commits AND NEW.fence <> NEW.commits)"
)
_REFUSE = """
CREATE OR REPLACE FUNCTION lensq_fence_3() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
RAISE EXCEPTION 'a newer release of lensq has upgraded this database. Upgrade lensq'
USING ERRCODE = 'object_not_in_prerequisite_state'; END $$
"""


def upgrade() -> None:
    for name, value in _COUNTERS.items():
        op.add_column(
            "lensq_state", sa.Column(name, sa.BigInteger, nullable=False, server_default=str(value))
        )
    for name, kind in (
        ("numbers", sa.Text),
        ("group_id", sa.Text),
        ("expires", sa.BigInteger),
        ("times", sa.Text),
    ):
        op.add_column("lensq_items", sa.Column(name, kind))
    tables = _tables()
    for table, columns in tables.items():
        # Restoring an older backup over a newer database leaves these behind.
        op.execute(f"DROP TABLE IF EXISTS {table}")
        op.create_table(table, *columns, sqlite_autoincrement=table == "lensq_fence")
        for index in _INDEXES.get(table, ()):
            op.create_index(f"ix_{table}_{index[0]}", table, list(index))
    _convert_links_and_deletions()

    if op.get_bind().dialect.name == "postgresql":
        op.execute(_REFUSE)
        op.execute(f"{_FENCE} EXECUTE FUNCTION lensq_fence_3()")
        for table in ("lensq_log", "lensq_vectors"):
            op.execute(f"ALTER TABLE {table} ALTER data SET STORAGE EXTERNAL")
        copy_grants(op.get_bind(), list(tables))
        return
    # Release 0.2 takes any error that a trigger raises for damage. It does retry "database or disk is full",
    # which is what SQLite says when a table has used up its row ids.
    op.execute(f"INSERT INTO lensq_fence VALUES ({2**63 - 1})")
    op.execute(f"{_FENCE} BEGIN INSERT INTO lensq_fence VALUES (NULL); END")


def _tables() -> dict[str, list[sa.schema.SchemaItem]]:
    def key(name: str) -> sa.Column[int]:
        return sa.Column(name, _KEY, primary_key=True, autoincrement=False)

    def numbers(*names: str, keys: int = 0) -> list[sa.Column[int]]:
        return [
            sa.Column(name, sa.BigInteger, nullable=False, primary_key=at < keys)
            for at, name in enumerate(names)
        ]

    def blob(name: str) -> sa.Column[bytes]:
        return sa.Column(name, sa.LargeBinary, nullable=False)

    return {
        "lensq_fence": [key("id")],
        "lensq_log": [key("id"), *numbers("last", "newest", "size"), blob("data")],
        "lensq_user_changes": [*numbers("slot", "time", "sequence", "member")],
        "lensq_owners": [*numbers("slot", "time", "sequence", "owner", keys=3)],
        "lensq_vectors": [key("slot"), *numbers("revision"), blob("data")],
        "lensq_placements": [
            sa.Column("name", sa.Text().with_variant(sa.Text(collation="C"), "postgresql"), primary_key=True),
            *(sa.Column(name, sa.Text, nullable=False) for name in ("source", "outcome", "experiments")),
        ],
        "lensq_showings": [
            key("number"),
            sa.Column("answer", sa.BigInteger, nullable=False, unique=True),
            *numbers("slot", "time", "variant"),
            blob("items"),
        ],
        "lensq_exposures": [*numbers("slot", "variant", "time", "answers", keys=2)],
        "lensq_outcomes": [*numbers("slot", "kind", "time", keys=2)],
    }


def _convert_links_and_deletions() -> None:
    """Write each as a change, and write the timeline that those changes give. -2 marks a purged erasure."""
    now = time.time_ns() // 1000
    # Nothing may be dated later than its arrival, or an erasure would not reach it.
    for table in ("lensq_links", "lensq_deleted_users"):
        op.execute(f"UPDATE {table} SET time = {now} WHERE time > {now}")

    def later(a: str, b: str) -> str:
        return f"CASE WHEN {b} IS NULL OR {a} > {b} THEN {a} ELSE {b} END"

    # Each guest and each deleted user, with its row and the last deletion of either.
    people = f"""(
        SELECT l.slot, l.member, l.time, {later("g.time", "m.time")} AS erased FROM lensq_links l
        LEFT JOIN lensq_deleted_users g ON g.slot = l.slot
        LEFT JOIN lensq_deleted_users m ON m.slot = l.member
        UNION ALL SELECT slot, slot, NULL, time FROM lensq_deleted_users d
        WHERE NOT EXISTS (SELECT 1 FROM lensq_links l WHERE l.slot = d.slot)
    ) p"""
    op.execute(
        "INSERT INTO lensq_user_changes SELECT slot, time, -2, -2 FROM lensq_deleted_users UNION ALL "
        f"SELECT slot, {later('time', 'erased')}, -1, member FROM {people} WHERE slot <> member"
    )
    op.execute(
        f"INSERT INTO lensq_owners SELECT slot, {_NEVER}, {_NEVER}, "
        f"CASE WHEN erased IS NULL THEN member ELSE -2 END FROM {people} "
        f"UNION ALL SELECT slot, erased, -2, member FROM {people} WHERE erased IS NOT NULL"
    )
    op.execute("DELETE FROM lensq_deleted_users")
