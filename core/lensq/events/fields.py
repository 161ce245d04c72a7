"""The names under which a file or topic holds the parts of an event."""

from dataclasses import asdict, dataclass
from typing import Any

_ABSENT = object()


@dataclass(frozen=True, slots=True)
class Fields:
    """None means the usual name. In JSON, a dotted path such as `actor.id` reaches into nested objects.

    `into`, `title`, `tags` and `hidden` are for topics only.
    """

    user: str | None = None
    item: str | None = None
    value: str | None = None
    time: str | None = None
    type: str | None = None
    into: str | None = None
    title: str | None = None
    tags: str | None = None
    hidden: str | None = None

    def paths(self) -> dict[str, str]:
        """Where to look for each of an event's keys that is not in its usual place."""
        named = {"timestamp" if key == "time" else key: path for key, path in asdict(self).items()}
        return {key: path for key, path in named.items() if path not in (None, key)}


def rename(record: dict[str, Any], paths: dict[str, str]) -> dict[str, Any]:
    """A copy of the record in which each key of `paths` holds what its path leads to, or is absent."""
    event = dict(record)
    for key, path in paths.items():
        found = record[path] if path in record else _follow(record, path)
        if found is _ABSENT:
            event.pop(key, None)
        else:
            event[key] = found
    return event


def _follow(node: Any, path: str) -> Any:
    for key in path.split("."):
        if type(node) is not dict or key not in node:
            return _ABSENT
        node = node[key]
    return node
