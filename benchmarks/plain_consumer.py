"""What a good engineer would write without lensq: librdkafka, and a row for each rating, upserted in batches.

The newest rating wins, and the offsets commit with the rows. It checks less than lensq, and keeps no sums.
Run as `python -m benchmarks.plain_consumer DB ADDRESS TOPIC`.
"""

import sqlite3
import sys
import uuid
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from datetime import datetime
from typing import Any

import msgspec
import psycopg
from confluent_kafka import Consumer

Row = tuple[str, str, float, int]

# As large as the agent's, since a larger batch touches each page less often.
_BATCH = 250_000
_NEWEST = (
    "ON CONFLICT (who, item) DO UPDATE SET value = excluded.value, time = excluded.time "
    "WHERE excluded.time >= ratings.time"
)


class Event(msgspec.Struct):
    user: str
    item: str
    value: float
    timestamp: datetime


class Table:
    def __init__(self, db: str) -> None:
        self._postgres = "://" in db
        self._connection: Any = psycopg.connect(db) if self._postgres else sqlite3.connect(db, timeout=60)
        text, end = ('text COLLATE "C"', "") if self._postgres else ("text", "WITHOUT ROWID")
        setup = ("journal_mode = WAL", "synchronous = FULL", "cache_size = -262144")
        for pragma in () if self._postgres else setup:
            self._connection.execute(f"PRAGMA {pragma}")
        columns = f"who {text}, item {text}, value float, time bigint, PRIMARY KEY (who, item)"
        self._connection.execute(f"CREATE TABLE IF NOT EXISTS ratings ({columns}) {end}")
        self._connection.execute("CREATE TABLE IF NOT EXISTS offsets (place text PRIMARY KEY, next bigint)")
        self._connection.commit()

    def close(self) -> None:
        self._connection.close()

    def write(self, rows: list[Row], offsets: dict[str, int]) -> None:
        # In order of key, so that the index is walked once. Of a pair's repeats the newest is kept.
        rows = sorted({row[:2]: row for row in sorted(rows, key=lambda row: row[3])}.values())
        if self._postgres:
            arrays = "%b::text[], %b::text[], %b::float[], %b::bigint[]"
            columns = list(map(list, zip(*rows, strict=True)))
            self._connection.execute(f"INSERT INTO ratings SELECT * FROM unnest({arrays}) {_NEWEST}", columns)
        else:
            self._connection.executemany(f"INSERT INTO ratings VALUES (?, ?, ?, ?) {_NEWEST}", rows)
        marks = "%s, %s" if self._postgres else "?, ?"
        self._connection.cursor().executemany(
            f"INSERT INTO offsets VALUES ({marks}) ON CONFLICT (place) DO UPDATE SET next = excluded.next",
            list(offsets.items()),
        )
        self._connection.commit()

    def fill(self, rows: Iterable[Row]) -> None:
        """The quickest load of new, distinct ratings."""
        if self._postgres:
            with self._connection.cursor().copy("COPY ratings FROM STDIN") as copy:
                for row in rows:
                    copy.write_row(row)
        else:
            self._connection.executemany("INSERT INTO ratings VALUES (?, ?, ?, ?)", rows)
        self._connection.commit()

    def consumed(self) -> int:
        ((total,),) = self._connection.execute("SELECT coalesce(sum(next), 0) FROM offsets")
        self._connection.commit()
        return int(total)


@contextmanager
def table(db: str) -> Iterator[Table]:
    with closing(Table(db)) as opened:
        yield opened


def main() -> None:
    db, address, topic = sys.argv[1:]
    settings = {
        "bootstrap.servers": address,
        "group.id": uuid.uuid4().hex,
        "auto.offset.reset": "earliest",
        "enable.auto.commit": False,
        "queued.min.messages": 2 * _BATCH,
        "queued.max.messages.kbytes": 2**18,
        "fetch.queue.backoff.ms": 10,
    }
    consumer, decode = Consumer(settings), msgspec.json.Decoder(Event).decode
    consumer.subscribe([topic], on_assign=lambda *_: print("assigned partitions", flush=True))
    with table(db) as ratings:
        while True:
            rows, offsets = [], {}
            for message in consumer.consume(_BATCH, 0.5):
                event = decode(message.value())
                rows.append((event.user, event.item, event.value, int(event.timestamp.timestamp() * 1e6)))
                offsets[message.partition()] = message.offset() + 1
            if rows:
                ratings.write(rows, {f"{topic}/{partition}": end for partition, end in offsets.items()})


if __name__ == "__main__":
    main()
