"""Settled logins, the fuller catalogue, rules and revenue. No row of the tree is rewritten.

Each step is a function of its own, and `upgrade` calls them in order.
"""

import json
import time

import sqlalchemy as sa
from alembic import op

from lensq.store.migrations import copy_grants

revision = "4"
down_revision = "3"


def upgrade() -> None:
    _refuse_older_writers()
    _keep_lives()
    _follow_people()
    _label_log()
    _keep_revisions()
    _widen_catalogue()
    _keep_revenue()


def _refuse_older_writers() -> None:
    """Release 0.3 sets `fence` to `commits`, and this one to its negative. The error is that of version 3."""
    _add_counter("version", 4)
    trigger = (
        "CREATE TRIGGER lensq_fence_3 BEFORE UPDATE OF events ON lensq_state FOR EACH ROW "
        "WHEN (NEW.commits <> OLD.commits AND NEW.fence <> -NEW.commits)"
    )
    if _on_postgres():
        op.execute("DROP TRIGGER lensq_fence_3 ON lensq_state")
        op.execute(f"{trigger} EXECUTE FUNCTION lensq_fence_3()")
    else:
        op.execute("DROP TRIGGER lensq_fence_3")
        op.execute(f"{trigger} BEGIN INSERT INTO lensq_fence VALUES (NULL); END")


def _keep_revisions() -> None:
    """Each placement's text becomes its first revision."""
    name = sa.Text().with_variant(sa.Text(collation="C"), "postgresql")
    _create_table(
        "lensq_documents",
        sa.Column("name", name, primary_key=True),
        *_numbers("revision", "time", "format", keys=1),
        sa.Column("source", sa.Text),
    )
    op.execute("INSERT INTO lensq_documents SELECT name, 1, 0, 1, source FROM lensq_placements")


def _widen_catalogue() -> None:
    """Texts, availability and deletion, and the table that a search of the catalogue reads."""
    for name, kind in (("texts", sa.Text), ("available", sa.Boolean), ("deleted", sa.Boolean)):
        op.add_column("lensq_items", sa.Column(name, kind))
    _create_table("lensq_item_search", _key("slot"), sa.Column("text", sa.Text, nullable=False))
    read = sa.text(
        "SELECT slot, id, title, tags FROM lensq_items WHERE slot > :last ORDER BY slot LIMIT 10000"
    )
    search, last = sa.table("lensq_item_search", sa.column("slot"), sa.column("text")), -1
    while rows := op.get_bind().execute(read, {"last": last}).all():
        texts = [
            {"slot": slot, "text": " ".join((item, title or "", *json.loads(tags or "[]"))).casefold()}
            for slot, item, title, tags in rows
        ]
        op.get_bind().execute(search.insert(), texts)
        last = rows[-1][0]


def _keep_revenue() -> None:
    indexed = "oldest", "newest", "size"
    blobs = (sa.Column(name, sa.LargeBinary, nullable=False) for name in ("data", "event_ids"))
    _create_table(
        "lensq_revenue", _key("id"), *_numbers(*indexed), sa.Column("names", sa.Text, nullable=False), *blobs
    )
    for name in indexed:
        op.create_index(f"ix_lensq_revenue_{name}", "lensq_revenue", [name])
    # Postgres would otherwise compress every block, while the writer holds the common lock.
    for name in ("data", "event_ids") if _on_postgres() else ():
        op.execute(f"ALTER TABLE lensq_revenue ALTER {name} SET STORAGE EXTERNAL")


def _keep_lives() -> None:
    """`people/upgrading.py` fills these afterwards."""
    for table, name in (("owners", "life"), ("links", "life"), ("user_changes", "target")):
        op.add_column(f"lensq_{table}", sa.Column(name, sa.BigInteger, nullable=False, server_default="0"))
    op.add_column("lensq_user_changes", sa.Column("repeated", sa.Boolean))
    op.create_index("ix_lensq_owners_life", "lensq_owners", ["life", "slot"])
    for name in ("slot", "member"):
        op.drop_index(f"ix_lensq_user_changes_{name}")
    for name in ("slot", "member", "target"):
        op.create_index(f"ix_lensq_user_changes_{name}", "lensq_user_changes", [name, "time", "sequence"])
    _create_table("lensq_ends", _key("life"), *_numbers("time", "sequence", "next"))
    op.create_index("ix_lensq_ends_next", "lensq_ends", ["next"])
    _create_table("lensq_purges", _key("life"), *_numbers("time", "since"))


def _follow_people() -> None:
    """Version 3 kept only the owner at the time of writing, which now stands for the sender."""
    op.add_column("lensq_showings", sa.Column("sender", sa.BigInteger, nullable=False, server_default="0"))
    op.execute("UPDATE lensq_showings SET sender = slot")
    for table, names, keys, values in (
        (
            "lensq_exposures",
            "slot variant sender time last answers",
            3,
            "slot, variant, slot, time, time, answers",
        ),
        ("lensq_outcomes", "slot kind sender period time last", 4, "slot, kind, slot, 0, time, time"),
    ):
        op.execute(f"CREATE TABLE lensq_former AS SELECT * FROM {table}")
        _create_table(table, *_numbers(*names.split(), keys=keys))
        op.execute(f"INSERT INTO {table} SELECT {values} FROM lensq_former")
        op.execute("DROP TABLE lensq_former")
    op.create_index("ix_lensq_exposures_variant", "lensq_exposures", ["variant", "slot"])


def _label_log() -> None:
    """Nothing says how far back an older log is whole, or how old a block's oldest event is."""
    never = -(2**63)
    _add_counter("log_start", never)
    op.execute(f"UPDATE lensq_state SET log_start = {time.time_ns() // 1000} WHERE events > 0")
    op.add_column("lensq_log", sa.Column("oldest", sa.BigInteger, nullable=False, server_default=str(never)))
    op.add_column("lensq_log", sa.Column("labels", sa.LargeBinary))


def _on_postgres() -> bool:
    return op.get_bind().dialect.name == "postgresql"


def _add_counter(name: str, value: int = 0) -> None:
    op.add_column("lensq_state", sa.Column(name, sa.BigInteger, nullable=False, server_default=str(value)))


def _create_table(name: str, *columns: sa.schema.SchemaItem) -> None:
    # Restoring an older backup over a newer database leaves the table behind.
    op.execute(f"DROP TABLE IF EXISTS {name}")
    op.create_table(name, *columns)
    if _on_postgres():
        copy_grants(op.get_bind(), [name])


def _key(name: str) -> sa.Column[int]:
    kind = sa.BigInteger().with_variant(sa.Integer(), "sqlite")
    return sa.Column(name, kind, primary_key=True, autoincrement=False)


def _numbers(*names: str, keys: int = 0) -> list[sa.Column[int]]:
    """The first `keys` of them are the primary key."""
    return [
        sa.Column(name, sa.BigInteger, nullable=False, primary_key=at < keys) for at, name in enumerate(names)
    ]
