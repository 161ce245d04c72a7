"""Every override of Faust and every use of aiokafka's private parts. Both packages are pinned for it.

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
from aiokafka import AIOKafkaConsumer, TopicPartition
from aiokafka.errors import CommitFailedError, IllegalStateError, OffsetOutOfRangeError
from faust.tables import TableManager
from faust.transport.drivers import aiokafka as stock
from faust.types import TP, ConsumerMessage
from mode.threads import WorkerThread

from lensq.events.decode import Record
from lensq_stream.poll import Poll, Span
from lensq_stream.settings import AgentSettings, KafkaSettings

_POLL_BYTES = 32 * 2**20
# Records are unpacked this many at a time, so that a compressed fetch cannot overshoot the bound by much.
_STEP_RECORDS = 100
_BACKLOG_WAIT_MS = 200
_FRESH_WAIT_MS = 10
_REPORT_SECONDS = 2.0
# A service logs under its class's module unless told otherwise, and these lines are Faust's, not lensq's.
_FAUST_LOG = logging.getLogger("faust")


@dataclass(slots=True)
class Delivery:
    """The value of a Faust message. The agent sets `taken` when it starts, and `done` when it ends."""

    poll: Poll
    taken: bool = False
    done: asyncio.Event = field(default_factory=asyncio.Event)


class App(faust.App):  # type: ignore[misc]
    """A Faust app that only consumes: no producer, web server, leader topic or data directory."""

    logger = _FAUST_LOG

    class BootStrategy(faust.App.BootStrategy):  # type: ignore[misc]
        enable_kafka_producer = False

    def __init__(
        self,
        group: str,
        kafka: KafkaSettings,
        settings: AgentSettings,
        offsets: Callable[[], Mapping[int, int]],
    ) -> None:
        super().__init__(
            "lensq",
            # Faust prefers its environment variables to these arguments; under this prefix there are none.
            env_prefix="LENSQ_UNUSED",
            loop=asyncio.get_running_loop(),
            TableManager=_NoTables,
            web_enabled=False,
            topic_disable_leader=True,
            stream_recovery_delay=0.0,
            stream_wait_empty=False,
        )
        self.group, self.kafka, self.settings, self.offsets = group, kafka, settings, offsets
        self.transport.Consumer = _Consumer

    def deliveries(self) -> Any:
        """The channel of `Delivery` values."""
        return self.topic(self.kafka.topic, schema=_Untouched(), acks=False)

    async def report_offsets(self) -> None:
        """Copy the database's offsets to the group, for lag tools. Raises what the group has refused."""
        thread = self.consumer._thread
        await thread.call_thread(thread.report, self.offsets())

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
        if not self.flow_active:
            await self.wait(self.can_resume_flow)
            return
        poll = await self._thread.call_thread(self._thread.poll, self.app.offsets(), timeout)
        routes = self._get_active_partitions()
        if poll is None or not routes or not self.flow_active:
            return
        # Faust routes by partition, and any that is assigned leads to the agent.
        tp = min(routes)
        delivery = Delivery(poll)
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

    def stop(self) -> None:
        self.join(timeout=1)


class _Thread(stock.AIOKafkaConsumerThread):  # type: ignore[misc]
    """`poll` and `report` run on the consumer's own event loop."""

    logger = _FAUST_LOG

    def on_crash(self, *_: object) -> None:
        """Faust would print a traceback. The error also reaches the agent, which reports it in one line."""

    def _create_worker_consumer(self, transport: object) -> AIOKafkaConsumer:
        session_ms = int(self.app.settings.session_timeout * 1000)
        return AIOKafkaConsumer(
            **self.app.kafka.client_options(),
            group_id=self.app.group,
            isolation_level="read_committed",
            enable_auto_commit=False,
            # A reset would move the position in the middle of a poll, and so hide a gap.
            auto_offset_reset="none",
            session_timeout_ms=session_ms,
            heartbeat_interval_ms=min(session_ms // 5, 1000),
            rebalance_timeout_ms=max(session_ms, 30_000),
            request_timeout_ms=max(session_ms, 30_000) + 10_000,
            max_partition_fetch_bytes=2 * 2**20,
            fetch_max_bytes=16 * 2**20,
            fetch_max_wait_ms=100,
            metadata_max_age_ms=10_000,
        )

    async def poll(self, offsets: Mapping[int, int], timeout: float) -> Poll | None:
        """Read from `offsets` until caught up or full. None if there is no assignment, or it changed."""
        consumer = self._ensure_consumer()
        assignment = consumer._subscription.subscription.assignment
        if assignment is None or not assignment.tps:
            await asyncio.sleep(_BACKLOG_WAIT_MS / 1000)
            return None
        states = {tp.partition: assignment.state_value(tp) for tp in assignment.tps}
        starts = {partition: offsets.get(partition, 0) for partition in states}
        for tp in assignment.tps:
            state, start = states[tp.partition], starts[tp.partition]
            if not state.has_valid_position or state.position != start:
                consumer.seek(tp, start)

        records: list[Record] = []
        out_of_range = False
        try:
            await self._gather(records, assignment, timeout)
        except Exception as error:
            if not assignment.active:
                return None
            if not isinstance(error, OffsetOutOfRangeError):
                raise
            out_of_range = True
        if not assignment.active:
            return None
        spans = {
            p: Span(
                starts[p], state.position, None if state.lso is None else max(state.lso - state.position, 0)
            )
            for p, state in states.items()
        }
        return Poll(spans, records, out_of_range)

    async def _gather(self, records: list[Record], assignment: Any, timeout: float) -> None:
        consumer = self._ensure_consumer()
        states = [assignment.state_value(tp) for tp in assignment.tps]
        size, wait_ms = 0, 0.0
        while size < _POLL_BYTES and (room := self.app.settings.batch_records - len(records)):
            fetched = await consumer.getmany(timeout_ms=wait_ms, max_records=min(room, _STEP_RECORDS))
            for tp, messages in fetched.items():
                partition = tp.partition
                records += [(partition, each.offset, each.timestamp, each.value) for each in messages]
                size += sum([each.serialized_value_size for each in messages])
            if not assignment.active:
                return
            if fetched and any(state.position < (state.lso or 0) for state in states):
                wait_ms = _BACKLOG_WAIT_MS
            elif wait_ms == 0:
                # What was fetched ahead is as old as the last commit. Asking once more saves newer events
                # from waiting out this commit as well.
                wait_ms = _FRESH_WAIT_MS if fetched else timeout * 1000
            else:
                return
            # Unpacking never waits, so heartbeats and the next fetch get their turn here.
            await asyncio.sleep(0)

    async def report(self, offsets: Mapping[int, int]) -> None:
        consumer = self._ensure_consumer()
        consumer._coordinator.check_errors()
        assigned: set[TopicPartition] = consumer.assignment()
        if assigned:
            # A rebalance or a slow broker only delays the report until the next one.
            with suppress(CommitFailedError, IllegalStateError, TimeoutError):
                commit = consumer.commit({tp: offsets.get(tp.partition, 0) for tp in assigned})
                await asyncio.wait_for(commit, _REPORT_SECONDS)
