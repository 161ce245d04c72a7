"""The bounded table of what could not be applied. When it is full, the oldest letters go."""

from collections.abc import Sequence

from sqlalchemy import func, select

from lensq import limits
from lensq.events.batch import DeadLetter, Origin
from lensq.sql.session import Session
from lensq.store import schema

_TABLE = schema.dead_letters


def add(session: Session, letters: Sequence[DeadLetter], first_id: int) -> None:
    rows = [
        {
            "id": number,
            "source": _storable(letter.origin.source),
            "partition": letter.origin.partition,
            "offset": letter.origin.offset,
            "time": letter.time,
            "reason": _storable(letter.reason),
            # One byte over the limit, so that what is left of an oversized record is still refused on replay.
            "payload": (payload := letter.payload[: limits.RECORD_BYTES + 1]),
            "size": len(payload),
        }
        for number, letter in list(enumerate(letters, first_id))[-limits.DEAD_LETTERS :]
    ]
    session.connection.execute(_TABLE.insert(), rows)

    newest_first = _TABLE.c.id.desc()
    running = select(
        _TABLE.c.id,
        func.row_number().over(order_by=newest_first).label("place"),
        func.sum(_TABLE.c.size).over(order_by=newest_first).label("bytes"),
    ).subquery()
    beyond = (running.c.place > limits.DEAD_LETTERS) | (running.c.bytes > limits.DEAD_LETTER_BYTES)
    session.connection.execute(_TABLE.delete().where(_TABLE.c.id.in_(select(running.c.id).where(beyond))))


def read(session: Session, limit: int) -> list[tuple[int, DeadLetter]]:
    """The newest letters first, each with its id."""
    rows = session.connection.execute(select(_TABLE).order_by(_TABLE.c.id.desc()).limit(limit))
    return [
        (row.id, DeadLetter(Origin(row.source, row.partition, row.offset), row.time, row.reason, row.payload))
        for row in rows
    ]


def remove(session: Session, ids: Sequence[int]) -> bool:
    """Returns whether they were all still there."""
    found = session.fetch_by(_TABLE, "id", "id", ids)
    session.delete_by(_TABLE, "id", ids)
    return len(found) == len(ids)


def _storable(text: str) -> str:
    return text.replace("\0", "\\x00").encode(errors="backslashreplace").decode()
