"""Alembic's entry point. The caller supplies a connection whose transaction holds the write lock."""

from alembic import context

from lensq.store.migrations import VERSION_TABLE

context.configure(connection=context.config.attributes["connection"], version_table=VERSION_TABLE)
context.run_migrations()
