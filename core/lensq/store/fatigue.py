"""Reads what one user has been shown lately."""

import numpy as np

from lensq.linalg.arrays import Indices
from lensq.sql.database import Database
from lensq.store import schema
from lensq.store.people.tables import owner_sql

_NEWEST_SHOWINGS = 200
_SELECT = f"""
    WITH asker AS (
        SELECT coalesce(l.member, u.slot) AS slot
        FROM {schema.users.name} u LEFT JOIN {schema.links.name} l ON l.slot = u.slot WHERE u.id = ?
    )
    SELECT s.time, s.items FROM {schema.showings.name} s
    WHERE s.slot IN (
        SELECT slot FROM asker
        UNION ALL SELECT l.slot FROM {schema.links.name} l JOIN asker ON l.member = asker.slot
    ) AND s.time > ? AND {owner_sql("s.slot", "s.time")} = (SELECT slot FROM asker)
    ORDER BY s.time DESC, s.answer LIMIT {_NEWEST_SHOWINGS}
"""


def shown_since(database: Database, user: str, since: int) -> tuple[Indices, Indices]:
    """Each item of the user's newest showings after a time, with its time. Their guests' showings count."""
    found = database.fetch(_SELECT, user, since)
    items = np.frombuffer(b"".join([packed for _, packed in found]), "<u4").astype(np.int64)
    times = np.array([time for time, _ in found], np.int64)
    return items, times.repeat([len(packed) // 4 for _, packed in found])
