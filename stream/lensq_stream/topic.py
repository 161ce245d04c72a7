"""What the brokers know about a topic, with their failures as lensq's errors."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Self

from kafka import KafkaAdminClient, TopicPartition, errors
from kafka.admin import OffsetSpec

from lensq.errors import UnavailableError
from lensq_stream.failures import TIMEOUT_MS, explain, probe, quiet_clients
from lensq_stream.settings import KafkaSettings


class MissingTopicError(UnavailableError):
    """The brokers answer, but do not have the topic."""


@dataclass(frozen=True, slots=True)
class Extent:
    """A topic's id, and for each partition the offsets that it still holds."""

    topic_id: str
    partitions: dict[int, range]


class Topic:
    """Connects on first use, and again after a failure. Not thread-safe."""

    def __init__(self, settings: KafkaSettings) -> None:
        self.name = settings.topic
        self._settings = settings
        self._options = settings.client_options()
        self._admin: Any = None
        quiet_clients()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._disconnect()

    def id(self) -> str:
        """Differs once the topic has been deleted and created again. Constant before Kafka 2.8."""
        with self._connected():
            return str(self._describe().get("topic_id"))

    def extent(self) -> Extent:
        with self._connected():
            described = self._describe()
            partitions = [
                TopicPartition(self.name, each["partition_index"]) for each in described["partitions"]
            ]
            first = self._admin.list_partition_offsets(dict.fromkeys(partitions, OffsetSpec.EARLIEST))
            end = self._admin.list_partition_offsets(dict.fromkeys(partitions, OffsetSpec.LATEST))
        held = {each.partition: range(first[each].offset, end[each].offset) for each in partitions}
        return Extent(str(described.get("topic_id")), held)

    def create_if_missing(self, partitions: int) -> None:
        with self._connected():
            try:
                self._describe()
            except MissingTopicError:
                try:
                    self._admin.create_topics({self.name: {"num_partitions": partitions}})
                except errors.TopicAlreadyExistsError:
                    return

    def _describe(self) -> dict[str, Any]:
        described: dict[str, Any] = self._admin.describe_topics([self.name])[0]
        error = errors.for_code(described["error_code"])
        if error is errors.UnknownTopicOrPartitionError:
            raise MissingTopicError(f"topic {self.name} does not exist on Kafka at {self._settings.servers}")
        if error is not errors.NoError:
            raise error
        return described

    @contextmanager
    def _connected(self) -> Iterator[None]:
        try:
            if self._admin is None:
                probe(self._settings)
                self._admin = _Admin(
                    **self._options, bootstrap_timeout_ms=TIMEOUT_MS, request_timeout_ms=TIMEOUT_MS
                )
            yield
        except errors.KafkaError as error:
            self._disconnect()
            raise explain(error, self._settings) from None

    def _disconnect(self) -> None:
        if self._admin is not None:
            self._admin.close()
            self._admin = None


class _Admin(KafkaAdminClient):  # type: ignore[misc]
    def __init__(self, **options: Any) -> None:
        try:
            super().__init__(**options)
        except errors.KafkaError:
            # A failed bootstrap leaves the client's thread running, and the agent retries for ever.
            self._closed = False
            self.close()
            raise
