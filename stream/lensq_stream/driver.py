"""Every override of Faust, which is pinned for it.

Faust spends about 80 µs on a message, so the agent gets a whole poll as one. Faust's own offsets are not
used: each poll starts at the database's, so a message that Faust drops in a rebalance is read again.
"""

import asyncio
import logging
from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import faust
from faust.tables import TableManager
from faust.transport.drivers import aiokafka as stock
from faust.types import TP, ConsumerMessage
from mode.threads import WorkerThread

from lensq_stream.consumer import Consumer, Offsets
from lensq_stream.poll import Poll

# A service logs under its class's module unless told otherwise, and these lines are Faust's, not lensq's.
_FAUST_LOG = logging.getLogger("faust")


@dataclass(slots=True)
class Delivery:
    """The value of a Faust message. The agent sets `taken` when it starts, and `done` when it ends."""

    polls: dict[str, Poll]
    taken: bool = False
    done: asyncio.Event = field(default_factory=asyncio.Event)


class App(faust.App):  # type: ignore[misc]
    """A Faust app that only consumes: no producer, web server, leader topic or data directory."""

    logger = _FAUST_LOG

    class BootStrategy(faust.App.BootStrategy):  # type: ignore[misc]
        enable_kafka_producer = False

    def __init__(
        self, connect: Callable[[], Consumer], offsets: Callable[[], Offsets], paused: Callable[[], set[str]]
    ) -> None:
        super().__init__(
            "lensq",
            # Faust prefers its environment variables to these arguments; under this prefix there are none.
            env_prefix="LENSQ_UNUSED",
            loop=asyncio.get_running_loop(),
            TableManager=_NoTables,
            web_enabled=False,
            topic_disable_leader=True,
            topic_allow_declare=False,
            stream_recovery_delay=0.0,
            stream_wait_empty=False,
        )
        self.connect, self.offsets, self.paused = connect, offsets, paused
        self.reader: Consumer | None = None
        self.transport.Consumer = _Consumer

    def deliveries(self) -> Any:
        """The channel of `Delivery` values."""
        return self.topic(*self.offsets(), schema=_Untouched(), acks=False)

    async def report_offsets(self) -> None:
        """Copy the database's offsets to the group, for lag tools. Raises what the group has refused."""
        if self.reader is not None and self.topics.started:
            await self.consumer._thread.call_thread(self.reader.report, self.offsets())

    def abandon(self) -> None:
        """End the consumer's thread if it still runs, so that it cannot keep its place in the group."""
        if self.reader is not None:
            loop = self.consumer._thread.thread_loop
            with suppress(RuntimeError):
                loop.call_soon_threadsafe(self.reader.cut)
                loop.call_soon_threadsafe(loop.call_soon, loop.stop)

    def _create_directories(self) -> None:
        """There are no tables to keep on disk."""


class _NoTables(TableManager):  # type: ignore[misc]
    logger = _FAUST_LOG

    async def on_start(self) -> None:
        """Faust's, without its second of sleep for tables to be declared."""
        await self._update_channels()
        await self.recovery.start()


class _Untouched(faust.Schema):  # type: ignore[misc]
    def loads_value(self, app: App, message: Any, **_: object) -> Any:
        return message.value


class _Consumer(stock.Consumer):  # type: ignore[misc]
    logger = _FAUST_LOG

    def _new_consumer_thread(self) -> "_Thread":
        return _Thread(self, loop=self.loop, beacon=self.beacon, Worker=_DaemonThread)

    async def seek_to_committed(self) -> Mapping[TP, int]:
        return {}

    def verify_event_path(self, now: float, tp: TP) -> None:
        """Faust's watchdog looks for acknowledgements, which this consumer does not make."""

    async def getmany(self, timeout: float) -> AsyncIterator[tuple[TP, ConsumerMessage]]:
        self.app.reader.attend()
        if not self.flow_active:
            await self.wait(self.can_resume_flow, timeout=timeout)
            return
        polls = await self._thread.call_thread(
            self.app.reader.poll, self.app.offsets(), self.app.paused(), timeout
        )
        routes = self._get_active_partitions()
        if polls is None or not routes or not self.flow_active:
            return
        # Faust routes by partition, and any that is assigned leads to the agent.
        tp = min(routes)
        delivery = Delivery(polls)
        generation = self.app.consumer_generation_id
        yield (
            tp,
            ConsumerMessage(*tp, 0, 0.0, 0, (), None, delivery, None, 0, 0, tp, generation_id=generation),
        )

        # One poll at a time bounds memory. One that is never taken was dropped by a rebalance.
        while not delivery.done.is_set() and not self.should_stop:
            with suppress(TimeoutError):
                await asyncio.wait_for(delivery.done.wait(), timeout)
            if not delivery.taken:
                break


class _DaemonThread(WorkerThread):  # type: ignore[misc]
    """Leaving a group can hang while the broker is down, which must not keep the process alive."""

    def start(self) -> None:
        self.daemon = True
        super().start()

    def run(self) -> None:
        # An event loop that is stopped from outside raises.
        with suppress(RuntimeError):
            super().run()

    def stop(self) -> None:
        self.join(timeout=1)


class _Thread(stock.AIOKafkaConsumerThread):  # type: ignore[misc]
    logger = _FAUST_LOG

    def on_crash(self, *_: object) -> None:
        """Faust would print a traceback. The error also reaches the agent, which reports it in one line."""

    def _create_worker_consumer(self, transport: object) -> Consumer:
        reader: Consumer = self.app.connect()
        self.app.reader = reader
        return reader
