"""The batch: the one form in which events from Kafka, gRPC and files reach the store."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

from lensq.arrays import Floats, Indices


class Op(IntEnum):
    SET = 0
    ADD = 1
    DELETE = 2
    DELETE_USER = 3


@dataclass(frozen=True, slots=True)
class ItemEvent:
    """A change to the catalogue. A field that is None keeps its stored value."""

    item: str
    title: str | None = None
    tags: tuple[str, ...] | None = None
    hidden: bool | None = None


@dataclass(frozen=True, slots=True)
class Origin:
    """Where an event came from: a topic, partition and offset, or a file's name, 0 and a line number."""

    source: str
    partition: int
    offset: int


@dataclass(frozen=True, slots=True)
class DeadLetter:
    """Something that is not a valid event. `time` is its record's, in µs, so that a replay keeps its age."""

    origin: Origin
    time: int
    reason: str
    payload: bytes


@dataclass(frozen=True, slots=True)
class Batch:
    """Valid events as columns, in order of arrival.

    `users` and `items` index the distinct ids in `user_ids` and `item_ids`. The item of a DELETE_USER is
    ignored. `times` are µs since the epoch. `partitions` and `offsets` place each event in `source`, for the
    rare one that the store itself must refuse.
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

    def __len__(self) -> int:
        return len(self.ops)
