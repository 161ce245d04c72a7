"""The Faust agent: reads a topic into the store, counting each event exactly once."""

import asyncio
import logging
import secrets
import threading
from collections.abc import AsyncIterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial

from aiokafka.errors import KafkaError

from lensq.events.decode import Decoder
from lensq.store import Store
from lensq_stream.driver import App, Delivery
from lensq_stream.failures import explain
from lensq_stream.patience import StoppedError, patiently
from lensq_stream.settings import AgentSettings, KafkaSettings
from lensq_stream.topic import Topic
from lensq_stream.writer import TopicChangedError, Writer

log = logging.getLogger(__name__)

_TICK_SECONDS = 0.05
_REPORT_SECONDS = 1.0
_STOP_SECONDS = 5.0


def run_agent(
    store: Store,
    kafka: KafkaSettings,
    settings: AgentSettings,
    *,
    stop: threading.Event,
    ready: threading.Event,
) -> None:
    """Consume until `stop` is set, waiting whenever the database, the broker or the topic is not there.

    `ready` is set while the agent is in its group and waits for nothing. What no retry can cure, such as a
    gap or a wrong password, raises a LensqError. Starting again always resumes at the right place.
    """
    decoder = Decoder(settings.fields, settings.format, settings.op)
    with Topic(kafka) as topic, suppress(StoppedError):
        while not stop.is_set():
            writer = patiently(partial(Writer, store, topic, decoder, settings.on_gap), stop, ready)
            group = settings.group or patiently(partial(_default_group, store), stop, ready)
            log.info("reading topic %s from %s in group %s", kafka.topic, kafka.servers, group)
            try:
                asyncio.run(_Session(writer, ready).run(group, kafka, settings, stop))
            except TopicChangedError:
                log.info("topic %s is not the one that was being read; checking it again", kafka.topic)
            except KafkaError as error:
                if not error.retriable:
                    raise explain(error, kafka) from error
                log.warning("%s; joining the group again", explain(error, kafka))
                stop.wait(_REPORT_SECONDS)


class _Session:
    """One Faust app, from joining the group to leaving it."""

    def __init__(self, writer: Writer, ready: threading.Event) -> None:
        self._writer = writer
        self._ready = ready
        self._ending = threading.Event()
        self._failure: BaseException | None = None
        self._writes = ThreadPoolExecutor(1, "lensq-writer")

    async def run(
        self, group: str, kafka: KafkaSettings, settings: AgentSettings, stop: threading.Event
    ) -> None:
        app = App(group, kafka, settings, lambda: self._writer.offsets)
        app.agent(app.deliveries(), name="lensq.agent")(self._consume)
        app.on_partitions_assigned.connect(self._on_assigned)
        tasks = [asyncio.create_task(app.start()), asyncio.create_task(self._report(app))]
        try:
            while not stop.is_set() and self._failure is None:
                await asyncio.sleep(_TICK_SECONDS)
                for task in tasks:
                    if task.done():
                        task.result()
                if app.crashed:
                    raise app.crash_reason
        finally:
            self._ending.set()
            await asyncio.to_thread(self._writes.shutdown)
            self._ready.clear()
            for task in tasks:
                task.cancel()
            await asyncio.wait([asyncio.create_task(_leave(app))], timeout=_STOP_SECONDS)
        if self._failure is not None:
            raise self._failure

    async def _consume(self, stream: AsyncIterable[Delivery]) -> None:
        """The agent. It lets no exception out, or Faust would start it again as if nothing had happened."""
        loop = asyncio.get_running_loop()
        async for delivery in stream:
            delivery.taken = True
            if self._ending.is_set():
                continue
            write = partial(self._writer.write, delivery.poll)
            try:
                await loop.run_in_executor(self._writes, patiently, write, self._ending, self._ready)
            except Exception as error:
                self._ending.set()
                self._failure = None if isinstance(error, StoppedError) else error
            else:
                self._ready.set()
                # Faust keeps the last message until the next arrives.
                delivery.poll.records.clear()
                delivery.done.set()

    async def _on_assigned(self, app: App, assigned: set[tuple[str, int]], **_: object) -> None:
        log.info("assigned partitions %s", sorted(partition for _, partition in assigned))
        self._ready.set()
        if not assigned and not self._ending.is_set():
            # No poll will come to take the lost partitions out of the gauge.
            self._writes.submit(self._writer.lag.update, {})

    async def _report(self, app: App) -> None:
        while True:
            await asyncio.sleep(_REPORT_SECONDS)
            if app.topics.started:
                await app.report_offsets()


async def _leave(app: App) -> None:
    # The database is already right. A failure here only makes the group wait for this member's timeout.
    with suppress(Exception):
        if app.topics.started:
            await app.report_offsets()
    with suppress(Exception):
        await app.stop()


def _default_group(store: Store) -> str:
    with store.write() as tx:
        group = tx.setting("group")
        if group is None:
            group = f"lensq-{secrets.token_hex(4)}"
            tx.set_setting("group", group)
    return group
