"""What the brokers know about a topic, with their failures as lensq's errors."""

import logging
import socket
import ssl
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Self

from kafka import KafkaAdminClient, TopicPartition, errors
from kafka.admin import OffsetSpec

from lensq.errors import AccessError, InvalidInputError, LensqError, UnavailableError
from lensq_stream.settings import KafkaSettings

_TIMEOUT_SECONDS = 5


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
        _quiet_clients()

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
                _probe(self._settings, self._options["ssl_context"])
                timeout = _TIMEOUT_SECONDS * 1000
                self._admin = _Admin(
                    **self._options, bootstrap_timeout_ms=timeout, request_timeout_ms=timeout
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


def explain(error: Exception, settings: KafkaSettings) -> LensqError:
    """One of kafka-python's errors, as a line for the operator."""
    kafka = f"Kafka at {settings.servers}"
    if isinstance(error, errors.SaslAuthenticationFailedError):
        return AccessError(
            f"{kafka} refused the --kafka-username, --kafka-password or --kafka-sasl-mechanism"
        )
    if isinstance(error, errors.AuthorizationError):
        return AccessError(
            f"{kafka} does not allow this user to use topic {settings.topic}: {type(error).__name__}"
        )
    if isinstance(error, errors.KafkaTimeoutError):
        return UnavailableError(f"{kafka} does not answer; if it is up, check the TLS and SASL flags")
    if isinstance(error, errors.BrokerResponseError) and not error.retriable:
        return InvalidInputError(
            f"{kafka} refused a request for topic {settings.topic}: {type(error).__name__}"
        )
    return UnavailableError(f"{kafka} is not available: {type(error).__name__}")


def _probe(settings: KafkaSettings, context: ssl.SSLContext | None) -> None:
    """Connect by hand first, because the client reports every failure to connect as a timeout."""
    for host, port in settings.addresses():
        try:
            with socket.create_connection((host, port), _TIMEOUT_SECONDS) as connection:
                if context:
                    context.wrap_socket(connection, server_hostname=host).close()
        except ssl.SSLCertVerificationError as error:
            raise AccessError(
                f"the certificate of Kafka at {host}:{port} is not trusted: "
                f"{error.verify_message}; see --kafka-ca"
            ) from None
        except (OSError, UnicodeError) as error:
            cause = getattr(error, "strerror", None) or error
        else:
            return
    raise UnavailableError(f"cannot reach Kafka at {settings.servers}: {cause}")


def _quiet_clients() -> None:
    """The clients log every retry, many times a second. lensq says once what it is waiting for."""
    for name in ("kafka", "aiokafka", "faust", "mode"):
        logger = logging.getLogger(name)
        if logger.level == logging.NOTSET:
            logger.setLevel(logging.CRITICAL)
