"""Links between users, marks of commits, and counts of ignored events. No row of the tree is rewritten."""

import secrets

import sqlalchemy as sa
from alembic import op

from lensq.store.migrations import copy_grants

revision = "2"
down_revision = "1"

_KEY = sa.BigInteger().with_variant(sa.Integer(), "sqlite")
_NEW_TABLES = {"lensq_links": ("slot", "member", "time"), "lensq_writers": ("id", "commits")}

# The first release knows nothing of links, seen marks or users' locks, and checks the version only when it
# starts. Each of its writes sets the counters that it knows of, and is undone for not counting the commit.
_FENCE = "CREATE TRIGGER lensq_fence BEFORE UPDATE OF events ON lensq_state FOR EACH ROW"
_UNCOUNTED = "WHEN (NEW.commits = OLD.commits)"
_REFUSAL = "'a newer release of lensq has upgraded this database. Upgrade lensq'"
_REFUSE = f"""
CREATE OR REPLACE FUNCTION lensq_fence() RETURNS trigger LANGUAGE plpgsql
AS $$ BEGIN RAISE EXCEPTION {_REFUSAL} USING ERRCODE = 'check_violation'; END $$
"""


def upgrade() -> None:
    for name in ("late", "skipped", "erasures", "commits", "writer"):
        op.add_column("lensq_state", sa.Column(name, sa.BigInteger, nullable=False, server_default="0"))
    for table, (key, *rest) in _NEW_TABLES.items():
        # Restoring an older backup over a newer database leaves these behind.
        op.execute(f"DROP TABLE IF EXISTS {table}")
        columns = (sa.Column(name, sa.BigInteger, nullable=False) for name in rest)
        op.create_table(table, sa.Column(key, _KEY, primary_key=True, autoincrement=False), *columns)
    op.create_index("ix_lensq_links_member", "lensq_links", ["member"])
    writer = 1 + secrets.randbits(62)
    op.execute(f"INSERT INTO lensq_writers VALUES ({writer}, 0)")
    op.execute(f"UPDATE lensq_state SET writer = {writer}")

    connection = op.get_bind()
    if connection.dialect.name != "postgresql":
        op.execute(f"{_FENCE} {_UNCOUNTED} BEGIN SELECT RAISE(ABORT, {_REFUSAL}); END")
        return
    op.execute(_REFUSE)
    op.execute(f"{_FENCE} {_UNCOUNTED} EXECUTE FUNCTION lensq_fence()")
    copy_grants(connection, list(_NEW_TABLES))
