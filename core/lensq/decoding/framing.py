"""The frames in which serializers put a schema's id before a record."""

from lensq.decoding.topic_source import UnknownSchemaError
from lensq.errors import InvalidInputError

# Confluent's frame is this byte and the id in four more. Neither JSON nor protobuf can begin so.
MAGIC = b"\0"
PREFIX_BYTES = 5
# AWS Glue's is a version, a mark of compression, and a UUID.
_GLUE, _GLUE_BYTES = (b"\3\0", b"\3\5"), 18


def schema_id(payload: bytes) -> int:
    number = int.from_bytes(payload[1:PREFIX_BYTES], signed=True)
    if len(payload) < PREFIX_BYTES or number <= 0:
        raise InvalidInputError(
            "record begins with a zero byte, but no schema id follows in Confluent's four bytes"
        )
    return number


def refuse_frame(payload: bytes) -> None:
    """Raise if the record is in a frame that cannot be read, or not without a registry."""
    if payload[:1] == MAGIC:
        raise UnknownSchemaError(f"record seems to name schema {schema_id(payload)}; give --registry")
    if payload.startswith(_GLUE) and len(payload) >= _GLUE_BYTES:
        raise UnknownSchemaError(
            "record is in the frame of AWS Glue's schema registry, which is not supported; "
            "write the topic as JSON, or with Confluent's serializers"
        )
