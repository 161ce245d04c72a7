"""aiokafka's consumer, made to read from the database's offsets. Every use of its private parts is here."""

import asyncio
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any, TypeAlias

import aiokafka.client
import aiokafka.consumer.fetcher
from aiokafka import AIOKafkaConsumer, TopicPartition
from aiokafka.errors import CommitFailedError, IllegalStateError, KafkaError, OffsetOutOfRangeError
from aiokafka.protocol.metadata import MetadataRequest

from lensq.events.batch import DeadLetter
from lensq_stream.poll import Poll, Span, Unreadable
from lensq_stream.record_batches import Fetched
from lensq_stream.settings import AgentSettings, KafkaSettings

Offsets: TypeAlias = Mapping[str, Mapping[int, int]]

POLL_BYTES = 32 * 2**20
# Records are unpacked this many at a time, so that a compressed fetch cannot overshoot the bound by much.
_STEP_RECORDS = 100
_BACKLOG_WAIT_MS = 200
_FRESH_WAIT_MS = 10
_REPORT_SECONDS = 2.0


class _Packed(bytes):
    """A partition's bytes, as the fetcher passes them on to be unpacked."""

    def has_next(self) -> bool:
        return len(self) > 0

    size_in_bytes = bytes.__len__


# aiokafka has no setting for these. It would ask the broker to create a topic that has just been deleted.
aiokafka.client.MetadataRequest = partial(MetadataRequest, allow_auto_topic_creation=False)
aiokafka.consumer.fetcher.MemoryRecords = _Packed
aiokafka.consumer.fetcher.PartitionRecords = lambda *arguments: Fetched(*arguments[:4])


def rebalance_seconds(settings: AgentSettings, stall_seconds: float) -> float:
    return max(settings.session_timeout, 1.2 * stall_seconds)


def request_seconds(settings: AgentSettings, stall_seconds: float) -> float:
    """The deadline of a call to the broker. Joining a group is one, so it must outlast a rebalance."""
    return rebalance_seconds(settings, stall_seconds) + 0.4 * stall_seconds


def _raise_failure(check: Callable[[], object]) -> None:
    """A cancelled task of aiokafka's is a failure of the client, which must not cancel whoever finds it."""
    try:
        check()
    except asyncio.CancelledError as error:
        raise KafkaError from error


class Consumer(AIOKafkaConsumer):  # type: ignore[misc]
    """The coroutines run on the consumer's own event loop. Any thread may call the other methods."""

    def __init__(
        self, group: str, kafka: KafkaSettings, settings: AgentSettings, stall_seconds: float
    ) -> None:
        session_ms = int(settings.session_timeout * 1000)
        super().__init__(
            **kafka.client_options(asynchronous=True),
            group_id=group,
            isolation_level="read_committed",
            enable_auto_commit=False,
            # A reset would move the position in the middle of a poll, and so hide a gap.
            auto_offset_reset="none",
            session_timeout_ms=session_ms,
            heartbeat_interval_ms=min(session_ms // 5, 1000, int(100 * stall_seconds)),
            max_poll_interval_ms=int(settings.max_poll_interval * 1000),
            rebalance_timeout_ms=int(rebalance_seconds(settings, stall_seconds) * 1000),
            request_timeout_ms=int(request_seconds(settings, stall_seconds) * 1000),
            max_partition_fetch_bytes=2 * 2**20,
            fetch_max_bytes=16 * 2**20,
            fetch_max_wait_ms=100,
            metadata_max_age_ms=int(400 * stall_seconds),
        )
        self._batch_records = settings.batch_records
        self._heard: dict[TopicPartition, tuple[int | None, float]] = {}
        self._heartbeat_at = 0.0

    async def start(self) -> None:
        await super().start()
        coordinator = self._coordinator
        coordinator._do_heartbeat = partial(self._noted, coordinator._do_heartbeat)
        coordinator._do_rejoin_group = partial(self._noted, coordinator._do_rejoin_group)
        coordinator._stop_heartbeat_task = partial(self._stop_task, "_heartbeat_task")
        coordinator._stop_commit_offsets_refresh_task = partial(self._stop_task, "_commit_refresh_task")
        coordinator.check_errors = partial(_raise_failure, coordinator.check_errors)

    async def _stop_task(self, name: str) -> None:
        """aiokafka awaits the task that it has cancelled, and is then cancelled itself unless the task hides
        that. One does not if it has not begun, or while it is leaving the group.
        """
        if (task := getattr(self._coordinator, name)) is not None and task.cancel():
            await asyncio.wait([task])
            if not task.cancelled():
                task.result()
        setattr(self._coordinator, name, None)

    async def _noted(self, call: Any, *arguments: object) -> Any:
        if succeeded := await call(*arguments):
            self._heartbeat_at = time.monotonic()
        return succeeded

    def attend(self) -> None:
        """Say that the agent can take a poll. Without this aiokafka leaves the group for good."""
        self._subscription._last_fetch_ended = time.monotonic()

    def trouble(self, quiet_seconds: float) -> str | None:
        """Why no records can be expected now. aiokafka itself retries in silence."""
        now, assignment = time.monotonic(), self._assignment()
        if assignment is None or now - self._heartbeat_at > quiet_seconds:
            return f"the agent is not in group {self._group_id}"
        for tp in sorted(assignment.tps):
            state = assignment.state_value(tp)
            stamp, heard_at = self._heard.get(tp, (None, 0.0))
            if state.paused or state.timestamp != stamp or tp in self._fetcher._records:
                self._heard[tp] = (state.timestamp, heard_at := now)
            if (state.timestamp is None and not state.paused) or now - heard_at > quiet_seconds:
                where = f"topic {tp.topic} partition {tp.partition} at offset {state._position}"
                return f"Kafka does not serve {where} (if its log is damaged there, see --skip)"
        return None

    def standing_by(self) -> bool:
        assignment = self._assignment()
        return assignment is None or not assignment.tps

    def _assignment(self) -> Any:
        subscription = self._subscription.subscription
        if subscription is None or self._subscription.reassignment_in_progress:
            return None
        return subscription.assignment

    def cut(self) -> None:
        """Close every connection, with no goodbye. Runs on the consumer's event loop."""
        for connection in list(self._client._conns.values()):
            connection.close()

    async def poll(self, offsets: Offsets, paused: set[str], timeout: float) -> dict[str, Poll] | None:
        """Read from `offsets` until caught up or full. None if there is no assignment, or it changed.

        Nothing is fetched for the topics that are `paused`.
        """
        assignment = self._assignment()
        if assignment is None or not assignment.tps:
            await asyncio.sleep(_BACKLOG_WAIT_MS / 1000)
            return None
        states = {tp: assignment.state_value(tp) for tp in assignment.tps}
        starts = {tp: offsets[tp.topic].get(tp.partition, 0) for tp in states}
        for tp, state in states.items():
            if not state.has_valid_position or state.position != starts[tp]:
                self.seek(tp, starts[tp])
            if state.paused != (tp.topic in paused):
                (self.resume if state.paused else self.pause)(tp)

        polls = {topic: Poll() for topic in offsets}
        try:
            await self._gather(polls, assignment, timeout)
        except Exception as error:
            if not assignment.active:
                return None
            if not isinstance(error, OffsetOutOfRangeError):
                raise
            for tp in error.args[0]:
                polls[tp.topic].out_of_range = True
        if not assignment.active:
            return None
        for tp, state in states.items():
            lag = None if state.lso is None else max(state.lso - state.position, 0)
            polls[tp.topic].spans[tp.partition] = Span(starts[tp], state.position, lag)
        return polls

    async def _gather(self, polls: dict[str, Poll], assignment: Any, timeout: float) -> None:
        states = [state for state in map(assignment.state_value, assignment.tps) if not state.paused]
        size, room, wait_ms = 0, self._batch_records, 0.0
        while size < POLL_BYTES and room:
            fetched = await self.getmany(timeout_ms=wait_ms, max_records=min(room, _STEP_RECORDS))
            for tp, found in fetched.items():
                poll = polls[tp.topic]
                records = [each for each in found if type(each) is tuple]
                poll.records += records
                room -= len(found)
                size += sum([len(each[3] or b"") + len(each[4] or b"") for each in records])
                if len(records) < len(found):
                    poll.damaged += [each for each in found if isinstance(each, DeadLetter)]
                    poll.unreadable += [each for each in found if isinstance(each, Unreadable)]
                    size = POLL_BYTES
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

    async def report(self, offsets: Offsets) -> None:
        """Copy the database's offsets to the group, for lag tools. Raises what ended a task of aiokafka's."""
        self._coordinator.check_errors()
        for task in (self._fetcher.error_future, self._client._sync_task):
            if task is not None and task.done():
                _raise_failure(task.result)
        if not self.standing_by():
            # A rebalance or a slow broker only delays the report until the next one.
            with suppress(CommitFailedError, IllegalStateError, TimeoutError):
                commit = self.commit({tp: offsets[tp.topic].get(tp.partition, 0) for tp in self.assignment()})
                await asyncio.wait_for(commit, _REPORT_SECONDS)
