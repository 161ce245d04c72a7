"""Runs one Faust app from joining its group to leaving it, and restarts it if it stalls."""

import asyncio
import logging
import threading
import time
from collections.abc import AsyncIterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from functools import partial

from lensq.errors import UnavailableError
from lensq_stream.consumer import Consumer, request_seconds
from lensq_stream.driver import App, Delivery
from lensq_stream.health import Health
from lensq_stream.poll import Poll
from lensq_stream.retry import StoppedError, patiently
from lensq_stream.settings import AgentSettings, KafkaSettings
from lensq_stream.writer import TopicWriter

log = logging.getLogger(__name__)

_LOOP = "the agent's event loop"
_TICK_SECONDS = 0.05
_REPORT_SECONDS = 1.0
_LEAVE_SECONDS = 5.0


class Membership:
    """Raises UnavailableError once it has done no work for too long. A new one, newly connected, may."""

    def __init__(self, writers: Mapping[str, TopicWriter], ready: Health) -> None:
        self._writers = writers
        self._ready = ready
        self._ending = threading.Event()
        self._failure: BaseException | None = None
        self._writes = ThreadPoolExecutor(1, "writer")
        self._writing, self._sound = 0, False
        self._written_at = self._sound_at = time.monotonic()

    def run(self, group: str, kafka: KafkaSettings, settings: AgentSettings, stop: threading.Event) -> None:
        # asyncio.run would wait for ever for a task that Faust starts again when it is cancelled.
        with closing(asyncio.new_event_loop()) as loop:
            asyncio.set_event_loop(loop)
            try:
                loop.run_until_complete(self._run(group, kafka, settings, stop))
            finally:
                loop.run_until_complete(_cancel_the_rest())
                asyncio.set_event_loop(None)
                self._ready.forget(_LOOP)
        if self._failure is not None:
            raise self._failure

    async def _run(
        self, group: str, kafka: KafkaSettings, settings: AgentSettings, stop: threading.Event
    ) -> None:
        stall = self._ready.stall_seconds
        app = App(
            partial(Consumer, group, kafka, settings, stall),
            lambda: {topic: writer.offsets for topic, writer in self._writers.items()},
            lambda: {topic for topic, writer in self._writers.items() if writer.hold.resting},
        )
        app.agent(app.deliveries(), name="lensq.agent")(self._consume)
        app.on_partitions_assigned.connect(self._on_assigned)
        tasks = [asyncio.create_task(each) for each in (app.start(), _report(app), self._stand_by(app))]
        try:
            while not stop.is_set() and self._failure is None:
                self._watch(app, request_seconds(settings, stall))
                await asyncio.sleep(_TICK_SECONDS)
                for task in tasks:
                    if task.done():
                        task.result()
                if app.crashed:
                    raise app.crash_reason
        finally:
            self._ending.set()
            self._ready.clear()
            self._ready.forget(_LOOP)
            await asyncio.to_thread(self._writes.shutdown)
            for task in tasks:
                task.cancel()
            self._ready.beat(_LOOP, extra=2 * _LEAVE_SECONDS)
            await asyncio.wait([asyncio.create_task(_leave(app))], timeout=_LEAVE_SECONDS)
            app.abandon()

    def _watch(self, app: App, timeout: float) -> None:
        """Keep `ready` true to the work. A write that has to wait clears it, until it is done."""
        self._ready.beat(_LOOP)
        now, quiet = time.monotonic(), self._ready.stall_seconds / 2
        trouble = "Kafka does not answer" if app.reader is None else app.reader.trouble(quiet)
        late = now - self._written_at > quiet + 2 * _REPORT_SECONDS
        if trouble is None and late and not self._writing:
            trouble = "no poll reaches the agent"
        # An agent that is held up by a write leaves its group on purpose, and needs time to join again.
        if trouble is None or (late and self._writing):
            self._sound_at = now
        self._sound = trouble is None
        if trouble is not None:
            self._ready.clear()
            if now - self._sound_at > timeout:
                raise UnavailableError(trouble)
        elif not self._writing:
            self._show_ready()

    def _show_ready(self) -> None:
        if any(writer.hold for writer in self._writers.values()):
            self._ready.clear()
        else:
            self._ready.set()

    async def _consume(self, stream: AsyncIterable[Delivery]) -> None:
        """The agent. It lets no exception out, or Faust would start it again as if nothing had happened."""
        async for delivery in stream:
            delivery.taken = True
            if await self._write(delivery.polls):
                # Faust keeps the last message until the next arrives.
                delivery.polls.clear()
                delivery.done.set()

    async def _stand_by(self, app: App) -> None:
        """With no partitions no poll comes, but the agent must still know that it could write one."""
        while True:
            await asyncio.sleep(_REPORT_SECONDS)
            if app.reader is not None and app.reader.standing_by():
                await self._write({topic: Poll() for topic in self._writers})

    async def _write(self, polls: Mapping[str, Poll]) -> bool:
        def write() -> None:
            for topic, poll in polls.items():
                patiently(partial(self._writers[topic].write, poll), self._ending, self._ready)

        if self._ending.is_set():
            return False
        self._writing += 1
        try:
            await asyncio.get_running_loop().run_in_executor(self._writes, write)
        except Exception as error:
            self._ending.set()
            self._failure = self._failure or (None if isinstance(error, StoppedError) else error)
            return False
        finally:
            self._writing -= 1
        self._written_at = time.monotonic()
        if self._sound and not self._ending.is_set():
            self._show_ready()
        return True

    async def _on_assigned(self, app: App, assigned: set[tuple[str, int]], **_: object) -> None:
        for topic in self._writers:
            partitions = sorted(partition for name, partition in assigned if name == topic)
            log.info("assigned partitions %s of topic %s", partitions, topic)


async def _report(app: App) -> None:
    while True:
        await asyncio.sleep(_REPORT_SECONDS)
        await app.report_offsets()


async def _leave(app: App) -> None:
    # The database is already right. A failure here only makes the group wait for this member's timeout.
    with suppress(Exception):
        await app.report_offsets()
    with suppress(Exception):
        await app.stop()


async def _cancel_the_rest() -> None:
    for _ in range(5):
        if tasks := asyncio.all_tasks() - {asyncio.current_task()}:
            for task in tasks:
                task.cancel()
            await asyncio.wait(tasks, timeout=0.2)
