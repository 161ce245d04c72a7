"""A topic, and how its records are written. Importing this loads no parser."""

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal, TypeAlias

from lensq.errors import InvalidInputError
from lensq.events.fields import Fields

Format: TypeAlias = Literal["json", "protobuf", "avro", "debezium"]
OnFault: TypeAlias = Literal["hold", "dead-letter"]

_URL = re.compile(
    r"https?://(\[[0-9A-Fa-f:.]+\]|[\w-]{1,63}(\.[\w-]{1,63})*\.?)(:(?P<port>\d{1,5}))?(/[\w.~%/:-]*)?",
    re.ASCII,
)


@dataclass(frozen=True, slots=True)
class RegistrySettings:
    """How to reach a schema registry that speaks Confluent's REST API."""

    url: str
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    ca: str | Path | None = None
    cert: str | Path | None = None
    key: str | Path | None = None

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
    format: Format = "json"
    op: str = "set"
    type: str | None = None
    registry: RegistrySettings | None = None
    on_fault: OnFault = "hold"

    @property
    def typed(self) -> bool:
        """Whether these settings make no sense without a type map."""
        return bool(self.type or self.fields.type)
