"""Agents, a refitter and a sampler that stay up on one trial, and the check that they all still work."""

import random
import threading
import urllib.error
import urllib.request
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from typing import Self, TypeVar

from harness.households import Households
from harness.processes import Process, free_port, service, wait_until
from harness.trial import PROBE, Trial
from harness.workload import SEEN_TYPE, WEIGHTS
from lensq import Client, FitSettings, RankingSettings
from lensq.errors import NotFoundError, NotReadyError, UnavailableError
from lensq.fitting.settings import save_settings

T = TypeVar("T")

# Short timers, so that a fault outlasts them in seconds.
QUICK = {
    "LENSQ_SESSION_TIMEOUT": "2",
    "LENSQ_MAX_POLL_INTERVAL": "10",
    "LENSQ_DB_TIMEOUT": "4",
    "LENSQ_INTERVAL": "2",
}
_TYPES = (
    "--types",
    ",".join(f"{name}={weight}" for name, weight in WEIGHTS.items()),
    "--seen-types",
    SEEN_TYPE,
)
_TIMEOUT_SECONDS = 240
_LOAD_STEPS = 15


def probe(port: int, path: str) -> int | None:
    """The status that a service's probe answers with, or None if it does not."""
    try:
        with urllib.request.urlopen(f"http://127.0.0.1:{port}{path}", timeout=10) as reply:
            return int(reply.status)
    except urllib.error.HTTPError as error:
        return error.code
    except OSError:
        return None


@dataclass
class Service:
    launch: Callable[[], Process]
    http: int
    process: Process
    # The last process that was ended on purpose.
    dismissed: Process | None = None

    def restart(self, end: Callable[[Process], None]) -> None:
        self.dismissed = self.process
        end(self.process)
        self.process = self.launch()

    @property
    def alive(self) -> bool:
        return probe(self.http, "/healthz") == 200

    @property
    def ready(self) -> bool:
        return probe(self.http, "/readyz") == 200


class Stack:
    """The services reach the trial's database at `db`, and its broker at `kafka`, which may be proxies."""

    def __init__(
        self,
        trial: Trial,
        db: str | None = None,
        *,
        kafka: str | None = None,
        agents: int = 1,
        timers: Mapping[str, str] = QUICK,
    ) -> None:
        self.trial = trial
        self._db, self._kafka = db or trial.db, kafka or trial.kafka.address
        self._agents, self._timers = agents, timers
        self._probes = 0
        # The long lanes count on having one topic.
        self._homes = (
            Households(trial.kafka, trial.random.getrandbits(32), f"{PROBE}home") if timers is QUICK else None
        )
        self.answers = 0

    def __enter__(self) -> Self:
        with ExitStack() as self._resources:
            save_settings(self.trial.store, FitSettings(linear_rank=4, ranking=RankingSettings(rank=4)))
            address, topic = f"127.0.0.1:{free_port()}", self.trial.topic
            topics = ",".join([topic, *(self._homes.topics.values() if self._homes else ())])
            reading = ("--kafka", self._kafka, "--topic", topics, "--group", topic, "--batch-records", 20)
            if self._timers is QUICK:
                reading += ("--stall-timeout", 8)
            self.agents = [self._start("agent", *reading, *_TYPES) for _ in range(self._agents)]
            self.refitter = self._start("refitter", "--min-events", 10**9, "--nice", 0)
            self.sampler = self._start("sampler", "--listen", address)
            self.services = [*self.agents, self.refitter, self.sampler]
            self.client = self._resources.enter_context(Client(address, timeout=30))
            self.trial.workload.produce(300)
            self.check()
            self._resources = self._resources.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._resources.close()

    def _start(self, name: str, *flags: object) -> Service:
        port = free_port()

        def launch() -> Process:
            log = self.trial.folder / f"{name}-{port}.log"
            where = ("--db", self._db, "--http", f"127.0.0.1:{port}")
            return self._resources.enter_context(service(name, *where, *flags, log=log, env=self._timers))

        return Service(launch, port, launch())

    def wait_until(self, condition: Callable[[], T], what: str) -> T:
        """Waits through an absent database or sampler, but fails at once if a service has ended."""

        def check() -> T | None:
            for each in self.services:
                process = each.process
                assert process.running or process is each.dismissed, (
                    f"a service ended:\n{process.output[-3000:]}"
                )
            with suppress(UnavailableError, NotReadyError):
                return condition()
            return None

        return wait_until(check, what, _TIMEOUT_SECONDS, pause=0.15)

    def next_commit(self) -> None:
        before = self.wait_until(self.trial.offsets, "the offsets")
        self.trial.workload.produce(40)
        self.wait_until(lambda: self.trial.offsets() != before, "a commit")

    @contextmanager
    def load(self, *writers: Callable[[], None]) -> Iterator[None]:
        """Events arrive, `writers` write, and the sampler is asked, until the block ends."""
        done = threading.Event()

        def repeat(action: Callable[[], None], steps: int) -> None:
            for _ in range(steps):
                action()
                if done.wait(0.2):
                    return

        if self._homes:
            self._homes.produce()
        produce = (lambda: self.trial.workload.produce(5), _LOAD_STEPS)
        actions = [produce, (self._ask, 10**6), *((writer, _LOAD_STEPS) for writer in writers)]
        with ThreadPoolExecutor(len(actions)) as pool:
            running = [pool.submit(repeat, *each) for each in actions]
            try:
                yield
            finally:
                done.set()
        for each in running:
            each.result()

    def _ask(self) -> None:
        """An answer may be missing or old, but may only name what was sent for that user."""
        items_of = self.trial.workload.items_of
        user = random.choice(list(items_of))
        with suppress(UnavailableError, NotFoundError, NotReadyError):
            named = {rating.item for rating in self.client.ratings(user, 1000)}
            answer = self.client.recommend(user, 5, explain=5)
            named |= {reason.item for each in answer.items for reason in each.reasons if reason.item}
            assert named <= items_of[user], f"the sampler says that {user} rated {named - items_of[user]}"
            self.answers += 1

    def record_new_item(self) -> None:
        """A new user rates a new item through the sampler, which must name that item and no other."""
        self._probes += 1
        name = f"{PROBE}{self._probes}"
        self.wait_until(
            lambda: self.client.record([{"user": name, "item": name}], request_id=name), "Record to work"
        )
        named: Sequence[str] = self.wait_until(
            lambda: [rating.item for rating in self.client.ratings(name)], "the new rating"
        )
        assert named == [name], f"the sampler names {named} for the new item {name}"

    def _check_homes(self, homes: Households) -> None:
        homes.produce()
        store, ends = self.trial.store, homes.ends()
        self.wait_until(
            lambda: ends == {topic: store.offsets(topic) for topic in ends}, "the households' events"
        )
        found = {
            key: float(row["value"])
            for key, row in self.trial.exported().items()
            if key[0].startswith(homes.prefix)
        }
        wrong = found.items() ^ homes.expected().items()
        assert not wrong, f"{len(wrong)} ratings of shared devices differ, such as {sorted(wrong)[:4]}"

    def check(self) -> None:
        """Every service works on what arrives from now on, says so, and has lost and doubled nothing."""
        trial = self.trial
        trial.workload.produce(20)
        self.record_new_item()
        events = trial.store.status().events
        self.wait_until(lambda: trial.offsets() == trial.workload.ends(), "the agents to catch up")
        if self._homes:
            self._check_homes(self._homes)
        trial.check()

        def refitted() -> bool:
            status = self.client.status()
            served = self.client.recommend("u0", 1).description
            return status.events - status.events_since_refit >= events and served == status.description

        self.wait_until(refitted, "a new description to be served")
        self.wait_until(lambda: all(each.ready and each.alive for each in self.services), "the probes")
        for each in self.services:
            assert "Traceback" not in each.process.output, each.process.output[-3000:]
