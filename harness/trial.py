"""A topic, a database and real agents between them, for putting faults to."""

import csv
import io
import random
import sqlite3
import time
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Self

from harness.kafka import Kafka
from harness.postgres import Postgres
from harness.processes import Process, lensq, service
from harness.workload import Workload
from lensq.store import Store

PARTITIONS = 4
# Small transactions keep an agent busy for long, so that a fault is likely to land inside one.
_FLAGS = ("--batch-records", 40, "--session-timeout", 2)


class Trial:
    """Uses a new database on `postgres`, or without it a SQLite file. Leaving its context kills its agents."""

    def __init__(self, kafka: Kafka, postgres: Postgres | None, folder: Path, seed: int) -> None:
        self.kafka = kafka
        self.postgres = postgres
        self.folder = folder
        self.random = random.Random(seed)
        self.topic = self.group = kafka.create_topic(PARTITIONS)
        self.workload = Workload(kafka, self.topic, PARTITIONS, seed)
        self._started = 0

    def __enter__(self) -> Self:
        self._resources = ExitStack()
        self.db = str(self.folder / "lensq.db")
        if self.postgres:
            self.db = self.postgres.create_database()
            self._resources.callback(self.postgres.drop_database, self.db)
        self.store = self._resources.enter_context(Store(self.db))
        return self

    def __exit__(self, *_: object) -> None:
        self._resources.close()

    def agent(self, *flags: object) -> Process:
        """Start `lensq agent`. A later flag overrides an earlier one."""
        self._started += 1
        where = ("--db", self.db, "--kafka", self.kafka.address, "--topic", self.topic, "--group", self.group)
        agent = service("agent", *where, *_FLAGS, *flags, log=self.folder / f"agent-{self._started}.log")
        return self._resources.enter_context(agent)

    def offsets(self) -> dict[int, int]:
        return self.store.offsets(self.topic)

    def backlog(self) -> int:
        return sum(self.workload.ends().values()) - sum(self.offsets().values())

    def top_up(self, backlog: int = 3000) -> None:
        self.workload.produce(max(backlog - self.backlog(), 0))

    def wait_for_progress(self, agent: Process) -> None:
        """Return at a random moment soon after the next commit."""
        before = sum(self.offsets().values())
        self.top_up()
        agent.wait_until(lambda: sum(self.offsets().values()) > before, "a commit")
        time.sleep(self.random.uniform(0, 0.1))

    def catch_up(self, agent: Process) -> None:
        agent.wait_until(lambda: self.offsets() == self.workload.ends(), "the agent to catch up")

    def check(self) -> None:
        """Compare the database with the records below its offsets. No agent may be writing meanwhile."""
        offsets = self.offsets()
        exported = csv.DictReader(io.StringIO(lensq("export", "--db", self.db).stdout))
        found = {(row["user"], row["item"]): float(row["value"]) for row in exported}
        expected = self.workload.expected(offsets)
        wrong = found.items() ^ expected.ratings.items()
        assert not wrong, f"{len(wrong)} ratings differ at offsets {offsets}, such as {sorted(wrong)[:4]}"
        assert self.store.status().rejected == expected.rejected
        lensq("verify", "--db", self.db)

    def finish(self, agent: Process) -> None:
        """Let the agent read everything, stop it, and check the result."""
        self.catch_up(agent)
        assert agent.stop() == 0, agent.output
        assert "Traceback" not in agent.output, agent.output
        self.check()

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


def _copy_sqlite(source: str | Path, target: str | Path) -> None:
    with closing(sqlite3.connect(source)) as reader, closing(sqlite3.connect(target)) as writer:
        reader.backup(writer)
