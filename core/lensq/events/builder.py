"""Checks events one at a time and gathers them into a batch."""

import re
import reprlib
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import chain, repeat
from operator import contains
from typing import Any

import numpy as np

from lensq import limits
from lensq.errors import InvalidInputError, LimitError
from lensq.events.batch import Batch, DeadLetter, Origin
from lensq.events.event import DETAILS, ItemEvent, Op, Showing
from lensq.events.rules import (
    OPS,
    check_detail_column,
    check_details,
    check_fields,
    check_id,
    check_ids,
    check_item_event,
    check_op,
    check_person,
    check_time,
    check_value,
    check_values,
    type_name,
)
from lensq.events.times import now_micros, parse_time, parse_times
from lensq.linalg.arrays import Indices

_ADD, _DELETE, _MERGE_USER = int(Op.ADD), int(Op.DELETE), int(Op.MERGE_USER)
_SECOND = 1_000_000
_RATING_OPS = {"set": int(Op.SET), "add": _ADD}
_ITEM_OPS = "item", "delete_item"
# The ids for which events other than ratings are skipped. An id that stands for none can still be deleted.
_NAMING = {"merge_user": ("user", "into"), "item": ("item",), "shown": ("user",)}
_ID_TIME = re.compile("[0-9a-f]{14}")
_DETAILS = frozenset(name for name, field in DETAILS.items() if not field.beside)


class BatchBuilder:
    """An event that names no op or no type gets the default one. One of the `missing_ids` is skipped."""

    def __init__(
        self,
        source: str,
        default_op: str = "set",
        default_type: str | None = None,
        missing_ids: Collection[str] = (),
    ) -> None:
        self.now = now_micros()
        self._rejected: list[DeadLetter] = []
        self._source = source
        self._default_op = default_op
        self._default_type = default_type
        self._missing_ids = missing_ids
        self._skipped = 0
        self._users: dict[str, int] = {}
        self._items: dict[str, int] = {}
        self._catalogue: list[ItemEvent] = []
        self._showings: list[Showing] = []
        self._values: list[float] = []
        # Each event's op, user, item, time, partition and offset: in blocks, and then the latest in a row.
        self._blocks: list[Indices] = []
        self._columns: list[int] = []
        self._type_names: dict[str, int] = {}
        # The columns that most streams never use, by the event's position.
        self._types: dict[int, int] = {}
        self._unseen: dict[int, int] = {}
        self._into: dict[int, int] = {}
        self._bare: list[int] = []
        # Each of these lists ends at the last event that has the detail.
        self._details: dict[str, list[Any]] = {}
        self._ignored = Counter[str]()

    def add(self, event: Mapping[str, Any], time: int, partition: int, offset: int) -> None:
        """Take one event, whose time defaults to `time`. A bad one raises, and leaves no trace."""
        get = event.get
        name = get("op")
        name = self._default_op if name is None else check_op(name)
        if (stamp := get("timestamp")) is not None:
            stated = check_time(parse_time(stamp), self.now)
            time = time if _from_fast_clock(stated, time) else stated
        elif name not in _ITEM_OPS:
            check_time(time, self.now)
        if self._missing_ids and any(str(get(key, "")) in self._missing_ids for key in _NAMING.get(name, ())):
            self._skipped += 1
            return None
        if name in _ITEM_OPS:
            return self._catalogue.append(
                check_item_event(event, time, (partition, offset), self._ignored, name)
            )
        if name == "shown":
            showing = check_fields(name, event)
            time = _answered_at(showing["answer"], time) if stamp is None else time
            return self._showings.append(Showing(**showing, time=time))

        op = OPS[name]
        user = (check_person if op == _MERGE_USER else check_id)("user", get("user"))
        item = check_id("item", get("item")) if op <= _DELETE else None
        into = check_person("into", get("into")) if op == _MERGE_USER else None
        value = check_value(get("value", 1.0)) if op <= _ADD else 0.0

        row = self._users.setdefault(user, len(self._users))
        column = 0 if item is None else self._items.setdefault(item, len(self._items))
        if op <= _ADD:
            if "type" in event or "unseen" in event or self._default_type:
                self._mark(event, len(self._values))
            if "value" not in event and get("op") is None:
                self._bare.append(len(self._values))
            if not _DETAILS.isdisjoint(event):
                for key, detail in check_details(event, self._ignored).items():
                    self._add_details(key, [detail])
        elif into is not None:
            self._into[len(self._values)] = self._users.setdefault(into, len(self._users))
        self._columns += (op, row, column, time, partition, offset)
        self._values.append(value)
        return None

    def add_ratings(self, events: Sequence[dict[str, Any]], places: Indices) -> bool:
        """`add` for many sets and adds, a column at a time. `places` has a row of its arguments for each.

        If any event is bad, or of another kind, this takes none and returns False.
        """
        keys: set[str] = set().union(*events)

        def column(key: str, absent: Any = None) -> list[Any]:
            if key not in keys:
                return [absent] * len(events)
            return list(map(dict.get, events, repeat(key), repeat(absent)))

        block = np.empty((len(events), 6), np.int64)
        block[:, 3:] = places
        try:
            block[:, 0] = list(map(_RATING_OPS.__getitem__, column("op", self._default_op)))
            users, items = check_ids("user", column("user")), check_ids("item", column("item"))
            values = check_values(column("value", 1.0))
            stated = (
                np.array(parse_times(column("timestamp")), np.int64) if "timestamp" in keys else block[:, 3]
            )
            for extreme in (stated.min(), stated.max()):
                check_time(int(extreme), self.now)
        except (InvalidInputError, KeyError, TypeError, OverflowError):
            return False
        block[:, 3] = np.where(_from_fast_clock(stated, block[:, 3]), block[:, 3], stated)
        block[:, 1] = [self._users.setdefault(user, len(self._users)) for user in users]
        block[:, 2] = [self._items.setdefault(item, len(self._items)) for item in items]
        if self._default_type or keys & {"type", "unseen"}:
            for position, event in enumerate(events, len(self._values)):
                self._mark(event, position)
        if not all(map(contains, events, repeat("value"))):
            self._bare += [
                position
                for position, event in enumerate(events, len(self._values))
                if "value" not in event and event.get("op") is None
            ]
        details: dict[str, list[Any]] = {}
        for name, field in DETAILS.items():
            if name in keys and (not field.beside or field.beside in details):
                found = column(name)
                if field.beside and None in details[field.beside]:
                    pairs = zip(details[field.beside], found, strict=True)
                    found = [None if lead is None else each for lead, each in pairs]
                details[name] = check_detail_column(name, found, self._ignored)
                self._add_details(name, details[name])
        self._close_block()
        self._blocks.append(block)
        self._values += values
        return True

    def _mark(self, event: Mapping[str, Any], position: int) -> None:
        if kind := self._type(event.get("type")):
            self._types[position] = self._type_names.setdefault(kind, len(self._type_names))
        if event.get("unseen") is True:
            self._unseen[position] = 1

    def _add_details(self, name: str, values: list[Any]) -> None:
        """They belong to the events that are about to be added."""
        if any(value is not None for value in values):
            column = self._details.setdefault(name, [])
            column += [None] * (len(self._values) - len(column))
            column += values

    def _close_block(self) -> None:
        self._blocks.append(np.array(self._columns, np.int64).reshape(-1, 6))
        self._columns = []

    def reject(
        self,
        reason: str,
        payload: bytes,
        time: int,
        partition: int,
        offset: int,
        event: Mapping[str, Any] | None = None,
    ) -> None:
        kind = None
        if event and (event.get("op") or self._default_op) in ("set", "add") and not _is_refund(event):
            kind = self._type(event.get("type"))
        if kind:
            self._type_names.setdefault(kind, len(self._type_names))
        origin = Origin(self._source, partition, offset)
        self._rejected.append(DeadLetter(origin, min(time, self.now), reason, payload, kind))

    def build(self) -> Batch:
        self._close_block()
        ops, users, items, times, partitions, offsets = np.concatenate(self._blocks).T
        bare = np.zeros(len(ops), np.bool_)
        bare[self._bare] = True
        batch = Batch(
            user_ids=list(self._users),
            item_ids=list(self._items),
            ops=ops.astype(np.uint8),
            users=users,
            items=items,
            values=np.array(self._values, np.float64),
            times=times,
            catalogue=self._catalogue,
            showings=self._showings,
            rejected=self._rejected,
            source=self._source,
            partitions=partitions,
            offsets=offsets,
            type_names=list(self._type_names),
            types=self._column(self._types) if self._type_names else None,
            unseen=self._column(self._unseen) > 0 if self._unseen else None,
            into=self._column(self._into) if self._into else None,
            details={
                name: np.fromiter(chain(column, repeat(None)), object, len(self._values))
                for name, column in self._details.items()
            },
            ignored=self._ignored,
            skipped=self._skipped,
            bare=bare if self._bare else None,
        )
        if self._missing_ids and (missing := batch.naming(self._missing_ids)).any():
            return replace(batch.take(~missing), skipped=batch.skipped + int(missing.sum()))
        return batch

    def _type(self, kind: object) -> str | None:
        if kind is None or kind == "":
            return self._default_type
        return kind if type(kind) is str and kind in self._type_names else type_name(kind)

    def _column(self, entries: dict[int, int]) -> Indices:
        column = np.full(len(self._values), -1, np.int64)
        column[list(entries)] = list(entries.values())
        return column


def _answered_at(answer: str, reported: int) -> int:
    """An answer's id may begin with its time, so that a showing sent after its click still comes first."""
    stated = int(found[0], 16) if (found := _ID_TIME.match(answer)) else reported
    return stated if 0 < reported - stated <= 3600 * _SECOND else reported


def _is_refund(event: Mapping[str, Any]) -> bool:
    """A refund counts whatever its type, so a bad one is never skipped for that."""
    return bool(check_details(event, Counter()).get("revenue", 0) < 0)


def _from_fast_clock(stated: Any, recorded: Any) -> Any:
    """An event that is dated after its own Kafka record came from a fast clock, and takes the record's time.

    A record from long before its event has a wrong time itself. The store also caps every time at its own.
    """
    ahead = stated - recorded
    return (ahead > _SECOND) & (ahead <= limits.FUTURE_SECONDS * _SECOND)


def batch_of(events: Iterable[Mapping[str, object]], source: str = "record") -> Batch:
    """The batch of a caller who can be told of a mistake: the first bad event raises."""
    builder = BatchBuilder(source)
    for position, event in enumerate(events):
        if position >= limits.EVENTS_PER_RECORD:
            raise LimitError(f"events has more than the limit of {limits.EVENTS_PER_RECORD} entries")
        if not isinstance(event, Mapping):
            raise InvalidInputError(f"events[{position}] must be a mapping, not {reprlib.repr(event)}")
        try:
            builder.add(event, builder.now, 0, position)
        except InvalidInputError as error:
            raise type(error)(f"events[{position}].{error}") from None
    return builder.build()
