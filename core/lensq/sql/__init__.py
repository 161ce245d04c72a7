"""Connections, deadlines and dialects for SQLite and Postgres. This package knows nothing of ratings."""
