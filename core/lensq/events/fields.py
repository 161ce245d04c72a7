"""The names under which a file or topic holds the parts of an event."""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class Fields:
    """None means the usual name. In JSON, a dotted path such as `actor.id` reaches into nested objects."""

    user: str | None = None
    item: str | None = None
    value: str | None = None
    time: str | None = None
    type: str | None = None
