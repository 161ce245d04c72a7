"""Produces batches to Kafka as JSON, one event to a record."""

from collections.abc import Iterable
from contextlib import closing
from itertools import chain, islice

from kafka import KafkaProducer
from kafka.errors import KafkaError

from lensq.errors import InvalidInputError
from lensq.events.batch import Batch
from lensq.events.encode import encode_events
from lensq_stream.failures import explain
from lensq_stream.settings import KafkaSettings
from lensq_stream.topic import Topic

# The client buffers without limit, so it is flushed after this many records.
_IN_FLIGHT = 20_000


def publish(batches: Iterable[Batch], kafka: KafkaSettings, *, partitions: int = 4) -> int:
    """Send every event, keyed by user, and return their number once the brokers have them all.

    A missing topic is created with `partitions` partitions. The batches' dead letters are not sent.
    """
    if partitions < 1:
        raise InvalidInputError("--partitions must be at least 1")
    records = chain.from_iterable(map(encode_events, batches))
    # A file that cannot be read should fail before it leaves an empty topic behind.
    chunk = list(islice(records, _IN_FLIGHT))
    with Topic(kafka) as topic:
        topic.create_if_missing(partitions)
    confirmed = 0
    try:
        with closing(_producer(kafka)) as producer:
            while chunk:
                receipts = [producer.send(kafka.topic, value, key) for key, value in chunk]
                producer.flush()
                for receipt in receipts:
                    if receipt.exception is not None:
                        raise receipt.exception
                confirmed += len(chunk)
                chunk = list(islice(records, _IN_FLIGHT))
    except KafkaError as error:
        cause = explain(error, kafka)
        raise type(cause)(
            f"{cause}; the first {confirmed:,} events were published, and perhaps more"
        ) from None
    return confirmed


def _producer(kafka: KafkaSettings) -> KafkaProducer:
    return KafkaProducer(
        **kafka.client_options(),
        acks="all",
        enable_idempotence=True,
        # The client's checksum is pure Python, so fewer bytes are also faster to send.
        compression_type="gzip",
        batch_size=256 * 1024,
        linger_ms=200,
        delivery_timeout_ms=60_000,
        reconnect_backoff_max_ms=1000,
        metrics_enabled=False,
    )
