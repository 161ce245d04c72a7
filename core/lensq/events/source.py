"""A topic, and how its records are written. Importing this loads no parser."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Literal, TypeAlias

from lensq.events.fields import Fields

if TYPE_CHECKING:
    from lensq.events.decode import Decoder

Format: TypeAlias = Literal["json", "protobuf"]


@dataclass(frozen=True, slots=True)
class Source:
    """`op` and `type` are for the events that name none."""

    topic: str
    fields: Fields = field(default_factory=Fields)
    format: Format = "json"
    op: Literal["set", "add"] = "set"
    type: str | None = None

    @property
    def typed(self) -> bool:
        """Whether these settings make no sense without a type map."""
        return bool(self.type or self.fields.type)

    def decoder(self) -> "Decoder":
        from lensq.events.decode import Decoder

        return Decoder(self.fields, self.format, self.op, self.type)
