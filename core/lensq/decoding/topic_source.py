"""A topic, how its records are written, and the faults of that set-up. Importing this loads no parser."""

import re
from dataclasses import dataclass, field
from typing import Literal, TypeAlias

from lensq.errors import InvalidInputError
from lensq.events.event import FIELDS_OF
from lensq.events.fields import Fields
from lensq.settings import setting
from lensq.v1.credentials import File

Format: TypeAlias = Literal["json", "protobuf", "avro", "debezium"]
OnFault: TypeAlias = Literal["hold", "dead-letter"]

_URL = re.compile(
    r"https?://(\[[0-9A-Fa-f:.]+\]|[\w-]{1,63}(\.[\w-]{1,63})*\.?)(:(?P<port>\d{1,5}))?(/[\w.~%/:-]*)?",
    re.ASCII,
)
# Serializers put a schema's id in a frame before a record.
# Confluent's frame is this byte and the id in four more. Neither JSON nor protobuf can begin so.
MAGIC = b"\0"
PREFIX_BYTES = 5
# AWS Glue's is a version, a mark of compression, and a UUID.
_GLUE, _GLUE_BYTES = (b"\3\0", b"\3\5"), 18


class SetupError(InvalidInputError):
    """A record may be sound, but cannot be used until the flags, the registry or the connector change."""


class UnknownSchemaError(SetupError):
    """Stray bytes can look like a schema's id, so only a second record with this error proves a fault."""


@dataclass(frozen=True, slots=True)
class RegistrySettings:
    """How to reach a schema registry that speaks Confluent's REST API."""

    url: str = setting("--registry URL", "", "Fetch schemas from this schema registry.")
    username: str | None = setting("--registry-username", None, "Log in to the registry as this user.")
    password: str | None = setting(
        "--registry-password",
        None,
        "Log in to the registry with this password. It is safer to set LENSQ_REGISTRY_PASSWORD.",
        secret=True,
    )
    ca: File | None = setting(
        "--registry-ca FILE", None, "Trust the certificate authority in this file for the registry."
    )
    cert: File | None = setting(
        "--registry-cert FILE", None, "Present this client certificate to the registry, for mutual TLS."
    )
    key: File | None = setting(
        "--registry-key FILE", None, "Read that certificate's private key from this file."
    )

    def __post_init__(self) -> None:
        found = _URL.fullmatch(self.url)
        if not found or int(found["port"] or 0) >= 2**16:
            # The text is not repeated, since it may hold a password.
            raise InvalidInputError(
                "--registry must be like https://HOST:PORT, with any password in --registry-password"
            )
        if bool(self.username) != bool(self.password):
            raise InvalidInputError("--registry-username and --registry-password go together")
        if self.key and not self.cert:
            raise InvalidInputError("--registry-key needs --registry-cert")
        if (self.ca or self.cert) and not self.url.startswith("https:"):
            raise InvalidInputError("--registry-ca and --registry-cert need a --registry that is https://")


@dataclass(frozen=True, slots=True)
class TopicSource:
    """The settings are those of `Decoder`, and what the agent does at a fault of the set-up."""

    topic: str
    fields: Fields = field(default_factory=Fields)
    format: Format = setting("--format", "json", "Decode the records in this format.")
    op: str = setting(
        "--op",
        "set",
        "Say whether an event with no op replaces the stored rating (set) or adds to it (add).",
        choices=tuple(FIELDS_OF),
    )
    type: str | None = setting(
        "--event-type TYPE", None, "Give this type to every event that has none of its own."
    )
    registry: RegistrySettings | None = None
    on_fault: OnFault = setting(
        "--on-fault",
        "hold",
        "When a schema, a table's change or a long run of records cannot be used, pause the topic"
        " (hold), or set the records aside and go on (dead-letter).",
    )
    missing_ids: tuple[str, ...] = setting(
        "--missing-ids ID,...",
        (),
        "Take these ids of users or items, such as 0,anonymous, for no id. A field flag's next path is then "
        "tried, and an event that has no other id is skipped.",
        parse=lambda text: tuple(filter(None, map(str.strip, text.split(",")))),
    )

    @property
    def typed(self) -> bool:
        """Whether these settings make no sense without a type map."""
        return bool(self.type or self.fields.type)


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
