"""A topic, a database and real agents between them, for putting faults to."""

import csv
import io
import random
import signal
import sqlite3
import time
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Self

from harness.kafka import Kafka
from harness.postgres import Postgres, through
from harness.processes import Process, lensq, service
from harness.workload import Rating, Workload
from lensq.files import export_ratings
from lensq.store import Store
from lensq.store.verify import verify

PARTITIONS = 4
# Users whose names begin so are left out of the comparison, since a rewind may take their ratings.
PROBE = "probe-"
_BACKLOG = 2000
# Small transactions keep an agent busy for long, so that a fault is likely to land inside one.
_FLAGS = ("--batch-records", 40, "--session-timeout", 2)
_Export = dict[tuple[str, str], dict[str, str]]


class Trial:
    """Uses a new database on `postgres`, or else a SQLite file. Leaving its context kills its agents."""

    def __init__(
        self,
        kafka: Kafka,
        postgres: Postgres | None,
        folder: Path,
        seed: int,
        *,
        shop: bool = False,
        partitions: int = PARTITIONS,
    ) -> None:
        self.kafka = kafka
        self.postgres = postgres
        self.folder = folder
        self.random = random.Random(seed)
        self.topic = self.group = kafka.create_topic(partitions)
        self.workload = Workload(kafka, self.topic, partitions, seed, shop=shop)
        # What was stored by another way than the topic.
        self.besides: list[Rating] = []
        self._started = 0

    def __enter__(self) -> Self:
        self._resources = ExitStack()
        self.db = str(self.folder / "lensq.db")
        if self.postgres:
            self.db = self.postgres.create_database()
            self._resources.callback(self._drop, self.postgres)
        self.store = self._resources.enter_context(Store(self.db))
        return self

    def __exit__(self, *_: object) -> None:
        self._resources.close()

    def follow(self, postgres: Postgres) -> None:
        """Go on with a promoted standby."""
        self.store.close()
        self.postgres, self.db = postgres, through(self.db, postgres.port)
        self.store = self._resources.enter_context(Store(self.db))

    def _drop(self, postgres: Postgres) -> None:
        if postgres is self.postgres:
            postgres.drop_database(self.db)

    def agent(self, *flags: object, **env: str) -> Process:
        """Start `lensq agent`. A later flag overrides an earlier one."""
        self._started += 1
        where = ("--db", self.db, "--kafka", self.kafka.address, "--topic", self.topic, "--group", self.group)
        log = self.folder / f"agent-{self._started}.log"
        agent = service("agent", *where, *_FLAGS, *flags, log=log, env=env)
        return self._resources.enter_context(agent)

    def offsets(self) -> dict[int, int]:
        return self.store.offsets(self.topic)

    def backlog(self) -> int:
        return sum(self.workload.ends().values()) - sum(self.offsets().values())

    def top_up(self) -> None:
        if (missing := _BACKLOG - self.backlog()) > 0:
            self.workload.produce(missing)

    def wait_for_progress(self, agent: Process) -> None:
        """Return at a random moment soon after the next commit."""
        self.top_up()
        before = sum(self.offsets().values())
        # Should the agent have read everything already, this still gives it something to commit.
        self.workload.produce(100)
        agent.wait_until(lambda: sum(self.offsets().values()) > before, "a commit")
        time.sleep(self.random.uniform(0, 0.1))

    def catch_up(self, agent: Process) -> None:
        agent.wait_until(lambda: self.offsets() == self.workload.ends(), "the agent to catch up")

    def check(self) -> None:
        """Compare the export with the records below the stored offsets. No agent may write meanwhile."""
        self._compare(self.exported())
        assert verify(self.store) == []

    def exported(self) -> _Export:
        exported = io.BytesIO()
        export_ratings(self.store, exported)
        return _ratings(exported.getvalue().decode())

    def freeze(self, agent: Process) -> None:
        """SIGSTOP the agent at a moment when it neither has the write lock nor waits for it."""
        while True:
            agent.send(signal.SIGSTOP)
            time.sleep(0.1)
            if not self._locked():
                return
            agent.send(signal.SIGCONT)
            time.sleep(self.random.uniform(0, 0.01))

    def stop(self, agent: Process) -> None:
        assert agent.stop() == 0, agent.output
        assert "Traceback" not in agent.output, agent.output

    def finish(self, agent: Process) -> None:
        """Let the agent read everything, stop it, and check the result."""
        self.catch_up(agent)
        self.stop(agent)
        self.check()

    def check_by_commands(self) -> None:
        """`check`, through `lensq export` and `lensq verify`, which take seconds to start."""
        self._compare(_ratings(lensq("export", "--db", self.db).stdout))
        lensq("verify", "--db", self.db)

    def back_up(self) -> Path:
        backup = self.folder / "backup"
        if self.postgres:
            self.postgres.dump(self.db, backup)
        else:
            _copy_sqlite(self.db, backup)
        return backup

    def restore(self, backup: Path) -> None:
        if self.postgres:
            self.postgres.restore(self.db, backup)
        else:
            _copy_sqlite(backup, self.db)

    def _compare(self, export: _Export) -> None:
        offsets = self.offsets()
        expected = self.workload.expected(offsets, self.besides)
        rows = {key: row for key, row in export.items() if not key[0].startswith(PROBE)}
        found = {key: float(row["value"]) for key, row in rows.items()}
        wrong = found.items() ^ expected.ratings.items()
        assert not wrong, f"{len(wrong)} ratings differ at offsets {offsets}, such as {sorted(wrong)[:4]}"
        seen = {key for key, row in rows.items() if not row.get("unseen")}
        assert seen == self.workload.seen(offsets, self.besides), "the seen marks differ"
        assert self.store.status().rejected == expected.rejected

    def _locked(self) -> bool:
        if self.postgres:
            mine = "SELECT oid FROM pg_database WHERE datname = current_database()"
            return bool(
                self.store.database.fetch(
                    f"SELECT 1 FROM pg_locks WHERE locktype = 'advisory' AND database = ({mine})"
                )
            )
        with closing(sqlite3.connect(self.db, timeout=0)) as connection:
            try:
                connection.execute("BEGIN IMMEDIATE")
            except sqlite3.OperationalError:
                return True
        return False


def _ratings(export: str) -> _Export:
    return {
        (row["user"], row["item"]): row for row in csv.DictReader(io.StringIO(export)) if not row.get("op")
    }


def _copy_sqlite(source: str | Path, target: str | Path) -> None:
    with closing(sqlite3.connect(source)) as reader, closing(sqlite3.connect(target)) as writer:
        reader.backup(writer)
