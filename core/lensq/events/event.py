"""The kinds of event. The client uses this module, so it needs no NumPy."""

import sys
from dataclasses import dataclass
from enum import IntEnum


class Op(IntEnum):
    SET = 0
    ADD = 1
    DELETE = 2
    DELETE_USER = 3
    MERGE_USER = 4


@dataclass(frozen=True, slots=True)
class ItemEvent:
    """A change to the catalogue. A field that is None keeps its stored value."""

    item: str
    title: str | None = None
    tags: tuple[str, ...] | None = None
    hidden: bool | None = None


def from_numpy(value: object) -> object:
    """A NumPy array as a list, and a NumPy number or bool as Python's. Anything else stays as it is."""
    numpy = sys.modules.get("numpy")
    if numpy and isinstance(value, (numpy.ndarray, numpy.number, numpy.bool_)):
        return value.tolist()
    return value
