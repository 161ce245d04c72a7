"""The batch: the one form in which events from Kafka, gRPC and files reach the store."""

import hashlib
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from itertools import compress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lensq.events.event import FIELDS_OF, ItemEvent, Op, Showing
from lensq.linalg.arrays import Floats, Indices

_NEWER_ITEM_FIELDS = [name for name, each in FIELDS_OF["item"].items() if each.lenient]


@dataclass(frozen=True, slots=True)
class Origin:
    """Where an event came from: a topic, partition and offset, or a file's name, 0 and a line number."""

    source: str
    partition: int
    offset: int


@dataclass(frozen=True, slots=True)
class DeadLetter:
    """Something that is not a valid event. `time` is its record's, in µs, so that a replay keeps its age.

    `type` is that of a set or an add. It is not stored: it lets a type map skip what it has no use for.
    """

    origin: Origin
    time: int
    reason: str
    payload: bytes
    type: str | None = None


@dataclass(frozen=True, slots=True)
class Batch:
    """Valid events as columns, in order of arrival.

    `users` and `items` index the distinct ids in `user_ids` and `item_ids`. The item of a DELETE_USER or a
    MERGE_USER is ignored. `times` are µs since the epoch. `partitions` and `offsets` place each event in
    `source`, for the rare one that the store itself must refuse.

    These columns are None when nothing uses them, not even a dead letter. `types` indexes `type_names`,
    with -1 for an event that has none. `unseen` marks a set or an add that leaves its item free to be
    recommended. `into` indexes `user_ids` for a MERGE_USER, and is -1 elsewhere. `dislikes` marks an add
    whose type has a negative weight. Once the type map has been applied, `types` is None, and
    `weighed_types` has what it had. `bare` marks an event that stated neither an op nor a value.

    `details` has a column for each of the DETAILS that some event states, such as `revenue`, with None for
    the other events. `ignored` counts the lenient fields that had the wrong form, by name. `skipped`
    counts the events that were left out for an id that stands for none.
    """

    user_ids: Sequence[str]
    item_ids: Sequence[str]
    ops: NDArray[np.uint8]
    users: Indices
    items: Indices
    values: Floats
    times: Indices
    catalogue: Sequence[ItemEvent] = ()
    rejected: Sequence[DeadLetter] = ()
    source: str = ""
    partitions: Indices | None = None
    offsets: Indices | None = None
    type_names: Sequence[str] = ()
    types: Indices | None = None
    unseen: NDArray[np.bool_] | None = None
    into: Indices | None = None
    dislikes: NDArray[np.bool_] | None = None
    weighed_types: Indices | None = None
    showings: Sequence[Showing] = ()
    details: Mapping[str, NDArray[np.object_]] = field(default_factory=dict)
    ignored: Mapping[str, int] = field(default_factory=dict)
    skipped: int = 0
    bare: NDArray[np.bool_] | None = None

    def __len__(self) -> int:
        return len(self.ops)

    @property
    def size(self) -> int:
        """How many valid events it has of every kind. `len` leaves out item events and showings."""
        return len(self.ops) + len(self.catalogue) + len(self.showings)

    @property
    def revenue(self) -> Floats | None:
        """Each event's revenue, with NaN where it has none or a bad one. None if no event has any."""
        return self.details["revenue"].astype(np.float64) if "revenue" in self.details else None

    def naming(self, ids: Collection[str]) -> NDArray[np.bool_]:
        """Which sets, adds and deletes have a user or an item among these ids."""
        users, items = (
            np.array([*(each in ids for each in own), False]) for own in (self.user_ids, self.item_ids)
        )
        return np.asarray((self.ops <= Op.DELETE) & (users[self.users] | items[self.items]))

    def digests(self) -> list[bytes]:
        """What a request id remembers of its events: as this release has it, and as earlier ones had it."""
        # Times are left out: an event without one is stamped anew on each attempt.
        digest = hashlib.sha256(repr((self.user_ids, self.item_ids, self.catalogue)).encode())
        for numbers in (self.ops, self.users, self.items, self.values):
            digest.update(numbers.tobytes())
        for name in ("types", "unseen", "into"):
            if (column := getattr(self, name)) is not None:
                digest.update(repr((name, self.type_names)).encode() + column.tobytes())
        extras = [(each.numbers, each.group, each.expires, each.vector) for each in self.catalogue]
        if self.showings or any(extra != (None,) * 4 for extra in extras):
            digest.update(repr((extras, self.showings)).encode())
        earlier = digest.digest()[:16]
        # Earlier releases ignored the lenient fields, so a call that is retried across the upgrade differs.
        newer: list[object] = [(name, column.tolist()) for name, column in sorted(self.details.items())]
        newer += [
            (at, name, value)
            for at, each in enumerate(self.catalogue)
            for name in _NEWER_ITEM_FIELDS
            if (value := getattr(each, name)) is not None
        ]
        newer += [at for at, each in enumerate(self.catalogue) if each.deleted]
        digest.update(repr(newer).encode() if newer else b"")
        return [digest.digest()[:16], earlier]

    def take(self, chosen: NDArray[np.bool_] | Indices | slice) -> "Batch":
        """The chosen events, with only the ids that they use. All that is not in columns stays."""
        columns: dict[str, Any] = {
            each.name: column[chosen]
            for each in fields(self)
            if isinstance(column := getattr(self, each.name), np.ndarray)
        }
        items = np.where(columns["ops"] <= Op.DELETE, columns["items"], -1)
        item_ids, (items,) = _renumber(self.item_ids, [items])
        columns["items"] = np.maximum(items, 0)
        names = [name for name in ("users", "into") if name in columns]
        user_ids, users = _renumber(self.user_ids, [columns[name] for name in names])
        columns.update(zip(names, users, strict=True))
        details = {name: column[chosen] for name, column in self.details.items()}
        return replace(self, user_ids=user_ids, item_ids=item_ids, details=details, **columns)


def _renumber(ids: Sequence[str], columns: list[Indices]) -> tuple[list[str], list[Indices]]:
    """Drop the ids that no column uses. -1 stays -1."""
    used = np.zeros(len(ids) + 1, np.bool_)
    for column in columns:
        used[column] = True
    numbers = np.cumsum(used) - 1
    numbers[-1] = -1
    return list(compress(ids, used.tolist())), [numbers[column] for column in columns]
