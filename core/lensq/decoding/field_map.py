"""Follows the field flags into a record, to give the event or events that it holds."""

from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

from lensq.errors import InvalidInputError
from lensq.events.event import FIELDS, LISTS
from lensq.events.fields import Fields, flag_of
from lensq.events.rules import OP_NAMES, MissingIdError

ABSENT: Any = object()
_KEYS = frozenset(("op", "timestamp", *FIELDS))
_IDS = "user", "item", "into"
# These hold lists, so a path through a list gathers their entries and makes no further events.
_LISTS = {name for name, field in FIELDS.items() if field.form in LISTS}

Record = dict[str, Any]


class Fork(NamedTuple):
    """A list in the middle of a path: the keys that lead to it, its elements, and the rest of the path."""

    keys: tuple[str, ...]
    elements: list[Any]
    rest: tuple[str, ...]

    def values(self) -> Iterator[Any]:
        for element in self.elements:
            found = follow(element, self.rest)
            if type(found) is Fork:
                yield from found.values()
            elif found is not ABSENT and found is not None:
                yield found


class Path:
    """One flag's text: dotted paths with commas between. A key that is spelled just so goes before them.

    A path that leads to one of the `missing` ids counts as empty.
    """

    def __init__(self, text: str, missing: Collection[str] = ()) -> None:
        self.text, self._missing = text, missing
        choices = [each.strip() for each in text.split(",")] if "," in text else [text]
        self.choices = [(each, tuple(each.split("."))) for each in choices]

    def names(self) -> set[str]:
        return {self.text, *(name for whole, keys in self.choices for name in (whole, *keys))}

    def find(self, record: Record) -> Any:
        """The first value that is neither null nor empty text. Failing that, the first that is there."""
        if self.text in record:
            return record[self.text]
        first = ABSENT
        for whole, keys in self.choices:
            found = record[whole] if whole in record else follow(record, keys)
            if found is ABSENT:
                continue
            if type(found) is Fork:
                if next(found.values(), ABSENT) is not ABSENT:
                    return found
            elif found is not None and found != "" and not (self._missing and str(found) in self._missing):
                return found
            elif first is ABSENT:
                first = found
        return first

    def is_single(self, record: Record) -> bool:
        """Whether the record has one value here, and not one for each element of a list."""
        return (found := self.find(record)) is not ABSENT and type(found) is not Fork

    def cleared(self, record: Record, depth: int = 0) -> Record:
        """A copy with nulls here. The record may be what the first `depth` keys lead to."""
        for whole, keys in [(self.text, (self.text,)), *self.choices]:
            path = (whole,) if whole in record and not depth else keys[depth:]
            if path and (found := follow(record, path)) is not ABSENT and type(found) is not Fork:
                record = replaced(record, path, None)
        return record


class FieldMap:
    """It is false when every field has its usual name."""

    def __init__(self, fields: Fields, missing_ids: Collection[str] = ()) -> None:
        self.paths = {
            key: Path(text, missing_ids if key in _IDS else ()) for key, text in fields.paths().items()
        }
        self.revenue = self.paths.get("revenue") or Path("revenue")
        self.named = {
            key: {name: Path(text) for name, text in paths.items()}
            for key, paths in fields.named_paths().items()
        }
        flagged = [path.names() for paths in (self.paths, *self.named.values()) for path in paths.values()]
        # Every name that may be looked for, at any depth.
        self.names = (_KEYS - self.paths.keys()).union(*flagged)

    def __bool__(self) -> bool:
        return bool(self.paths or self.named)

    def rename(self, record: Record) -> Record | Fork:
        """The record under the usual names, or the list whose elements are each an event."""
        event = dict(record)
        for key, path in self.paths.items():
            found = path.find(record)
            if found is ABSENT:
                if key in event and not self._is_ours(record):
                    del event[key]
            elif type(found) is not Fork:
                event[key] = found
            elif key in _LISTS:
                event[key] = list(found.values())
            else:
                return found
        for key, paths in self.named.items():
            event[key] = values = {}
            for name, path in paths.items():
                if type(found := path.find(record)) is Fork:
                    return found
                if found is not ABSENT:
                    values[name] = found
        return event

    def _is_ours(self, record: Record) -> bool:
        """One of lensq's own events, with all its usual names, may share a topic with other records."""
        if (op := record.get("op")) not in OP_NAMES:
            return False
        flagged = (self.paths[key] for key in _IDS if key in self.paths and key in record)
        return op == "shown" or any(path.find(record) is ABSENT for path in flagged)

    def hint(self, error: BaseException) -> str:
        """Where an id was looked for, if the error is that it is missing."""
        if isinstance(error, MissingIdError) and (path := self.paths.get(error.field)):
            return f": the record has nothing at {path.text!r} ({flag_of(error.field)})"
        return ""

    def split(self, record: Record, fork: Fork) -> Iterator[tuple[Any, Record]]:
        """Each element with its event. A list inside an element splits that element in turn."""
        for element in fork.elements:
            part = self._with(record, fork.keys, None if type(element) is list else element)
            found = self.rename(part)
            if not isinstance(found, Fork):
                yield element, found
            elif found.keys[: len(fork.keys)] == fork.keys:
                inner = found.keys[len(fork.keys) :]
                for at, (each, event) in enumerate(self.split(part, found)):
                    if at and self.revenue.is_single(part) and not self.revenue.is_single(record):
                        # The element's total goes with its first line.
                        event["revenue"], element = None, self.revenue.cleared(element, len(fork.keys))
                    yield self._with(element, inner, each), event
            else:
                lists = " and ".join(".".join(each.keys) for each in (fork, found))
                raise InvalidInputError(f"the field flags lead through two lists, {lists}, and not one")

    def _with(self, node: Any, keys: tuple[str, ...], value: Any) -> Any:
        """Only the names in use are copied, so that a wide record costs no more for each element."""
        if not keys:
            return value
        kept = {name: node[name] for name in self.names if name in node}
        return kept | {keys[0]: self._with(node[keys[0]], keys[1:], value)}


def follow(node: Any, keys: tuple[str, ...]) -> Any:
    for at, key in enumerate(keys):
        if type(node) is list:
            return Fork(keys[:at], node, keys[at:])
        if type(node) is not dict or key not in node:
            return ABSENT
        node = node[key]
    return node


def replaced(node: Any, keys: tuple[str, ...], value: Any) -> Any:
    """A copy of `node` that has `value` at the end of the keys."""
    return node | {keys[0]: replaced(node[keys[0]], keys[1:], value)} if keys else value
