"""The tables as this release knows them. A change here needs a migration. Times are µs since the epoch."""

from sqlalchemy import BigInteger, Boolean, Column, Integer, LargeBinary, MetaData, Table, Text

metadata = MetaData()

# SQLite stores a row under its primary key only when the type is spelled INTEGER.
_Key = BigInteger().with_variant(Integer(), "sqlite")
_Id = Text().with_variant(Text(collation="C"), "postgresql")


def _key(name: str) -> Column[int]:
    return Column(name, _Key, primary_key=True, autoincrement=False)


def _numbers(*names: str) -> list[Column[int]]:
    return [Column(name, BigInteger, nullable=False) for name in names]


def _pages(name: str) -> Table:
    return Table(name, metadata, _key("key"), Column("data", LargeBinary, nullable=False))


state = Table(
    "lensq_state",
    metadata,
    _key("id"),
    *_numbers("events", "users", "items", "ratings", "rejected", "user_slots", "item_slots", "catalogue"),
    *_numbers("last_dead_letter", "late", "skipped", "erasures", "commits", "writer"),
    Column("description", BigInteger),
    Column("pinned", Boolean, nullable=False),
)

users = Table("lensq_users", metadata, _key("slot"), Column("id", _Id, nullable=False, unique=True))

items = Table(
    "lensq_items",
    metadata,
    _key("slot"),
    Column("id", _Id, nullable=False, unique=True),
    Column("revision", BigInteger, nullable=False, index=True),
    Column("title", Text),
    Column("tags", Text),
    Column("hidden", Boolean),
)

deleted_users = Table("lensq_deleted_users", metadata, _key("slot"), *_numbers("time"))

# A guest's events count for its member, who is never a guest. `time` is that of the merge.
links = Table(
    "lensq_links",
    metadata,
    _key("slot"),
    Column("member", BigInteger, nullable=False, index=True),
    *_numbers("time"),
)

# The number of each writer's latest commit. See lineage.py.
writers = Table("lensq_writers", metadata, _key("id"), *_numbers("commits"))

row_pages = _pages("lensq_row_pages")
norm_pages = _pages("lensq_norm_pages")
count_pages = _pages("lensq_count_pages")
TREE_TABLES = row_pages.name, norm_pages.name, count_pages.name

offsets = Table(
    "lensq_offsets",
    metadata,
    Column("topic", _Id, primary_key=True),
    Column("partition", Integer, primary_key=True),
    *_numbers("next_offset"),
)

dead_letters = Table(
    "lensq_dead_letters",
    metadata,
    _key("id"),
    Column("source", Text, nullable=False),
    *_numbers("partition", "offset", "time", "size"),
    Column("reason", Text, nullable=False),
    Column("payload", LargeBinary, nullable=False),
)

requests = Table(
    "lensq_requests",
    metadata,
    _key("number"),
    Column("id", _Id, nullable=False, unique=True),
    Column("digest", LargeBinary, nullable=False),
)

settings = Table(
    "lensq_settings", metadata, Column("key", _Id, primary_key=True), Column("value", Text, nullable=False)
)

descriptions = Table(
    "lensq_descriptions",
    metadata,
    _key("version"),
    *_numbers("created", "events", "size"),
    Column("summary", Text, nullable=False),
    Column("arrays", Text, nullable=False),
    Column("checksum", Text, nullable=False),
)

description_pages = _pages("lensq_description_pages")
