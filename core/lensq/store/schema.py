"""The tables as this release knows them. A change here needs a migration. Times are µs since the epoch."""

from sqlalchemy import BigInteger, Boolean, Column, Index, Integer, LargeBinary, MetaData, Table, Text

metadata = MetaData()

# SQLite stores a row under its primary key only when the type is spelled INTEGER.
_Key = BigInteger().with_variant(Integer(), "sqlite")
_Id = Text().with_variant(Text(collation="C"), "postgresql")


def _key(name: str) -> Column[int]:
    return Column(name, _Key, primary_key=True, autoincrement=False)


def _numbers(*names: str, keys: int = 0) -> list[Column[int]]:
    """The first `keys` of them are the primary key."""
    return [Column(name, BigInteger, nullable=False, primary_key=at < keys) for at, name in enumerate(names)]


def _blob(name: str) -> Column[bytes]:
    return Column(name, LargeBinary, nullable=False)


def _pages(name: str) -> Table:
    return Table(name, metadata, _key("key"), _blob("data"))


state = Table(
    "lensq_state",
    metadata,
    _key("id"),
    *_numbers("events", "users", "items", "ratings", "rejected", "user_slots", "item_slots", "catalogue"),
    *_numbers("last_dead_letter", "late", "skipped", "erasures", "commits", "writer"),
    *_numbers("logged", "log_size", "log_start", "showings", "placements", "fence", "version"),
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
    Column("numbers", Text),
    Column("group_id", Text),
    Column("expires", BigInteger),
    # When each field was last set, as JSON.
    Column("times", Text),
    Column("texts", Text),
    Column("available", Boolean),
    Column("deleted", Boolean),
)

# Each item's id, title and tags in lower case, or nothing if it is deleted. A narrow table scans quickly.
item_search = Table("lensq_item_search", metadata, _key("slot"), Column("text", Text, nullable=False))

vectors = Table(
    "lensq_vectors",
    metadata,
    _key("slot"),
    Column("revision", BigInteger, nullable=False, index=True),
    _blob("data"),
)

# Blocks of recent events, with each one's last sequence number and span of time. See event_log.py.
log = Table(
    "lensq_log",
    metadata,
    _key("id"),
    *_numbers("last", "oldest", "newest", "size"),
    _blob("data"),
    Column("labels", LargeBinary),
    Index("ix_lensq_log_last", "last", "size", "id"),
    Index("ix_lensq_log_newest", "newest"),
)

# Every merge and erasure, and the life that it reached. The next four follow from these. See people/lives.py.
user_changes = Table(
    "lensq_user_changes",
    metadata,
    *_numbers("slot", "time", "sequence", "member", "target"),
    Column("repeated", Boolean),
    *(
        Index(f"ix_lensq_user_changes_{name}", name, "time", "sequence")
        for name in ("slot", "member", "target")
    ),
)

# The periods. `owner` is the life's row, which samplers of release 0.3 read during an upgrade.
owners = Table(
    "lensq_owners",
    metadata,
    *_numbers("slot", "time", "sequence", "owner", "life", keys=3),
    Index("ix_lensq_owners_life", "life", "slot"),
)

ends = Table(
    "lensq_ends",
    metadata,
    _key("life"),
    *_numbers("time", "sequence", "next"),
    Index("ix_lensq_ends_next", "next"),
)

# The life that each guest last merged into, with its row and the time. That life may have merged since.
links = Table(
    "lensq_links",
    metadata,
    _key("slot"),
    Column("member", BigInteger, nullable=False, index=True),
    *_numbers("time", "life"),
)

# Erased lives whose events from `since` on are hidden but not yet purged, and when that came about.
purges = Table("lensq_purges", metadata, _key("life"), *_numbers("time", "since"))

# Empty. Refitters of release 0.3 read it during an upgrade.
deleted_users = Table("lensq_deleted_users", metadata, _key("slot"), *_numbers("time"))

# The number of each writer's latest commit. See lineage.py.
writers = Table("lensq_writers", metadata, _key("id"), *_numbers("commits"))

row_pages = _pages("lensq_row_pages")
norm_pages = _pages("lensq_norm_pages")
count_pages = _pages("lensq_count_pages")
BUSY_TABLES = row_pages.name, norm_pages.name, count_pages.name, log.name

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

# `source` is the TOML, `outcome` what is being counted, and `experiments` the reports of ended ones.
placements = Table(
    "lensq_placements",
    metadata,
    Column("name", _Id, primary_key=True),
    *(Column(name, Text, nullable=False) for name in ("source", "outcome", "experiments")),
)

# The revisions of each placement's text, and of the shop's rules. See documents.py.
documents = Table(
    "lensq_documents",
    metadata,
    Column("name", _Id, primary_key=True),
    *_numbers("revision", "time", "format", keys=1),
    Column("source", Text),
)

# `answer`, `variant` and `kind` are hashes of names. See showings.py.
showings = Table(
    "lensq_showings",
    metadata,
    _key("number"),
    Column("answer", BigInteger, nullable=False, unique=True),
    *_numbers("slot", "sender", "time", "variant"),
    _blob("items"),
    Index("ix_lensq_showings_slot", "slot", "time"),
)

# When each user first and last saw each variant, and how many of its answers they have seen.
exposures = Table(
    "lensq_exposures",
    metadata,
    *_numbers("slot", "variant", "sender", "time", "last", "answers", keys=3),
    Index("ix_lensq_exposures_variant", "variant", "slot"),
)

# When each user first and last had each kind of outcome. `period` is the time if each one is kept, or else 0.
outcomes = Table(
    "lensq_outcomes", metadata, *_numbers("slot", "kind", "sender", "period", "time", "last", keys=4)
)

# The tables whose rows follow merges and erasures. A table of sums names the one that has its single rows,
# and comes before it. See people/personal.py.
PERSONAL: dict[Table, Table | None] = {exposures: showings, outcomes: None, showings: None}

# Blocks of revenue lines, with the times of each one's oldest and newest. See revenue.py.
revenue = Table(
    "lensq_revenue",
    metadata,
    _key("id"),
    *_numbers("oldest", "newest", "size"),
    Column("names", Text, nullable=False),
    _blob("data"),
    _blob("event_ids"),
    *(Index(f"ix_lensq_revenue_{name}", name) for name in ("oldest", "newest", "size")),
)

# On SQLite, a trigger uses this table to refuse the writes of older releases. See the migration to version 3.
fence = Table("lensq_fence", metadata, _key("id"))
