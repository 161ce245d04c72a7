"""The first schema. A migration spells out its tables, since `schema.py` moves on without it."""

import sqlalchemy as sa
from alembic import op

revision = "1"
down_revision = None

_KEY = sa.BigInteger().with_variant(sa.Integer(), "sqlite")
_ID = sa.Text().with_variant(sa.Text(collation="C"), "postgresql")


def _create(
    name: str, key: str | None, *columns: sa.schema.SchemaItem, numbers: str = "", texts: str = ""
) -> sa.Table:
    """`numbers` and `texts` name the columns that are plain and required."""
    return op.create_table(
        f"lensq_{name}",
        *([sa.Column(key, _KEY, primary_key=True, autoincrement=False)] if key else []),
        *(sa.Column(column, sa.BigInteger, nullable=False) for column in numbers.split()),
        *(sa.Column(column, sa.Text, nullable=False) for column in texts.split()),
        *columns,
    )


def _unique_id() -> sa.Column[str]:
    return sa.Column("id", _ID, nullable=False, unique=True)


def _bytes(name: str) -> sa.Column[bytes]:
    return sa.Column(name, sa.LargeBinary, nullable=False)


def upgrade() -> None:
    counters = "events users items ratings rejected user_slots item_slots catalogue last_dead_letter"
    pinned = sa.Column("pinned", sa.Boolean, nullable=False)
    state = _create("state", "id", sa.Column("description", sa.BigInteger), pinned, numbers=counters)
    op.bulk_insert(state, [{"id": 1, "pinned": False, **dict.fromkeys(counters.split(), 0)}])

    _create("users", "slot", _unique_id())
    _create("deleted_users", "slot", numbers="time")
    details = sa.Column("title", sa.Text), sa.Column("tags", sa.Text), sa.Column("hidden", sa.Boolean)
    _create("items", "slot", _unique_id(), *details, numbers="revision")
    op.create_index("ix_lensq_items_revision", "lensq_items", ["revision"])

    topic = sa.Column("topic", _ID, primary_key=True)
    _create(
        "offsets", None, topic, sa.Column("partition", sa.Integer, primary_key=True), numbers="next_offset"
    )
    _create(
        "dead_letters", "id", _bytes("payload"), numbers="partition offset time size", texts="source reason"
    )
    _create("requests", "number", _unique_id(), _bytes("digest"))
    _create("settings", None, sa.Column("key", _ID, primary_key=True), texts="value")
    _create("descriptions", "version", numbers="created events size", texts="summary arrays checksum")
    for pages in ("row_pages", "norm_pages", "count_pages", "description_pages"):
        _create(pages, "key", _bytes("data"))

    if op.get_bind().dialect.name == "postgresql":
        # Packed floats do not compress, and Postgres would try on every write.
        op.execute("ALTER TABLE lensq_description_pages ALTER COLUMN data SET STORAGE EXTERNAL")
        for pages in ("row_pages", "norm_pages", "count_pages"):
            op.execute(f"ALTER TABLE lensq_{pages} ALTER COLUMN data SET STORAGE PLAIN")
