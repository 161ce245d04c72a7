"""The logical types of Avro and Kafka Connect: times and decimals that travel as integers and bytes."""

from lensq.errors import LimitError
from lensq.events.times import Micros

_DAY = 86_400 * 10**9
# Nanoseconds in each type's unit. All count from the epoch, and one with no zone is taken to be in UTC.
TIME_UNITS = {
    "date": _DAY,
    "timestamp-millis": 10**6,
    "timestamp-micros": 10**3,
    "timestamp-nanos": 1,
    "local-timestamp-millis": 10**6,
    "local-timestamp-micros": 10**3,
    "local-timestamp-nanos": 1,
    "org.apache.kafka.connect.data.Date": _DAY,
    "org.apache.kafka.connect.data.Timestamp": 10**6,
    "io.debezium.time.Date": _DAY,
    "io.debezium.time.Timestamp": 10**6,
    "io.debezium.time.MicroTimestamp": 10**3,
    "io.debezium.time.NanoTimestamp": 1,
}
# Within these a decimal fits a float, and takes no time to convert.
_DECIMAL_BYTES, _DECIMAL_SCALE = 64, 150


class Money(float):
    """An amount that came with its currency."""

    currency = ""


def time_of(count: int, unit: int) -> Micros:
    return Micros(count * unit // 1000)


def decimal_of(unscaled: bytes, scale: int) -> int | float:
    """A whole number stays exact, since it may be an id."""
    if len(unscaled) > _DECIMAL_BYTES or abs(scale) > _DECIMAL_SCALE:
        raise LimitError(f"a decimal is past the limit of {_DECIMAL_BYTES} bytes and {_DECIMAL_SCALE} places")
    number = int.from_bytes(unscaled, signed=True)
    return int(number * 10**-scale) if scale <= 0 else float(number / 10**scale)


def number_of(text: str) -> int | float:
    """A decimal that travels as text. A whole number stays exact here too."""
    return int(text) if text.isdigit() else float(text)
