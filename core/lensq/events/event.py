"""The kinds of event. The client uses this module, so it needs no NumPy."""

import sys
from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import IntEnum

# The last second of the year 9999, in µs.
NO_EXPIRY = 253_402_300_799_000_000


class Op(IntEnum):
    SET = 0
    ADD = 1
    DELETE = 2
    DELETE_USER = 3
    MERGE_USER = 4


@dataclass(frozen=True, slots=True)
class ItemEvent:
    """A change to the catalogue. A field that is None keeps its stored value.

    Attributes:
        numbers: Each name is set by itself, and None removes that number.
        group: An empty one takes the item out of its group.
        expires: The time from which the item is hidden, in µs, or NO_EXPIRY.
        vector: An embedding, as float32 bytes. An empty one removes it.
        time: When the change was made, in µs. None means when it is stored.
        place: Its partition and offset, in case the store refuses it.
    """

    item: str
    title: str | None = None
    tags: tuple[str, ...] | None = None
    hidden: bool | None = None
    # The digests of stored request ids were made from a repr with only the fields above.
    numbers: Mapping[str, float | None] | None = field(default=None, repr=False)
    group: str | None = field(default=None, repr=False)
    expires: int | None = field(default=None, repr=False)
    vector: bytes | None = field(default=None, repr=False)
    time: int | None = field(default=None, repr=False, compare=False)
    place: tuple[int, int] = field(default=(0, 0), repr=False, compare=False)


@dataclass(frozen=True, slots=True)
class Showing:
    """An answer was shown to a user. `answer` is its id. A name that does not apply is empty."""

    user: str
    answer: str
    items: tuple[str, ...]
    placement: str
    experiment: str
    variant: str
    time: int = field(repr=False)


def from_numpy(value: object) -> object:
    """A NumPy array as a list, and a NumPy number or bool as Python's. Anything else stays as it is."""
    numpy = sys.modules.get("numpy")
    if numpy and isinstance(value, (numpy.ndarray, numpy.number, numpy.bool_)):
        return value.tolist()
    return value
