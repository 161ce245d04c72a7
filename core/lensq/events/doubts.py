"""Counts the events that were applied but may not be what their producer meant, and warns of them."""

import logging
from collections import Counter
from collections.abc import Iterator

import msgspec
import numpy as np

from lensq.events.batch import Batch
from lensq.events.event import Op
from lensq.events.rules import PLACEHOLDERS
from lensq.events.types import TypeMap

log = logging.getLogger(__name__)


class Doubts(msgspec.Struct, frozen=True):
    """Counts of events. The store keeps their sum as JSON.

    Attributes:
        untyped: Sets and adds with no type, though the database has weights for types.
        placeholders: Those from an id that often stands for none, by names such as "user 0".
        ignored: Those that had a field of the wrong form, by the field's name.
    """

    untyped: int = 0
    placeholders: dict[str, int] = {}
    ignored: dict[str, int] = {}

    @classmethod
    def of(cls, batch: Batch, types: TypeMap) -> "Doubts":
        """`batch` has not been through the type map."""
        rates, placeholders = batch.ops <= Op.ADD, Counter[str]()
        for axis, ids, column in (
            ("user", batch.user_ids, batch.users),
            ("item", batch.item_ids, batch.items),
        ):
            for name in PLACEHOLDERS.intersection(ids):
                placeholders[f"{axis} {name}"] = int(np.count_nonzero(rates & (column == ids.index(name))))
        untyped = (
            np.count_nonzero(rates if batch.types is None else rates & (batch.types < 0)) if types else 0
        )
        return cls(int(untyped), dict(+placeholders), dict(batch.ignored))

    @classmethod
    def from_json(cls, text: str | None) -> "Doubts":
        return msgspec.json.decode(text or "{}", type=cls)

    def to_json(self) -> str:
        return msgspec.json.encode(self).decode()

    def __bool__(self) -> bool:
        return bool(self.untyped or self.placeholders or self.ignored)

    def __add__(self, other: "Doubts") -> "Doubts":
        return Doubts(
            self.untyped + other.untyped,
            dict(Counter(self.placeholders) + Counter(other.placeholders)),
            dict(Counter(self.ignored) + Counter(other.ignored)),
        )

    def warnings(self) -> Iterator[str]:
        if self.untyped:
            yield (
                "some events have no type, though types have weights. Such an event sets the rating if it "
                "has a value, and otherwise adds 1. If the type is in another field, pass --type-field"
            )
        for key in self.placeholders:
            axis, _, name = key.partition(" ")
            yield (
                f"some events have the {axis} {name!r}, which often stands for a missing id, and they all "
                f"count as one {axis}. If it does, leave them out, or list it in --missing-ids"
            )
        for name in self.ignored:
            yield f"some events have a field `{name}` of the wrong form, and were applied without it"


class WarningLog:
    """Logs each warning once, about the events of one source."""

    def __init__(self, source: str) -> None:
        self._source = source
        self._given: set[str] = set()

    def note(self, doubts: Doubts) -> None:
        for warning in doubts.warnings():
            if warning not in self._given:
                self._given.add(warning)
                log.warning("in %s, %s", self._source, warning)
