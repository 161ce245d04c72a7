"""A matrix as ranges of rows. A pass is a function of one range, and `Parts` only maps and sums it."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Generic, TypeVar

Part = TypeVar("Part")
Result = TypeVar("Result")


class Parts(ABC, Generic[Part]):
    """The parts may be in another process, so a function given here must be one that a module names.

    It is called as `function(part, *shared)`, and must change neither.
    """

    @abstractmethod
    def map(self, function: Callable[..., Result], *shared: object) -> "Parts[Result]":
        """The function of each part, computed once and kept where the parts are."""

    @abstractmethod
    def sum(self, function: Callable[..., Result], *shared: object) -> Result:
        """The function of each part, joined in order by `add`."""


class Whole(Parts[Part]):
    """One part, in memory."""

    def __init__(self, part: Part) -> None:
        self.part = part

    def map(self, function: Callable[..., Result], *shared: object) -> "Whole[Result]":
        return Whole(function(self.part, *shared))

    def sum(self, function: Callable[..., Result], *shared: object) -> Result:
        return function(self.part, *shared)


def as_parts(matrix: Any) -> Parts[Any]:
    return matrix if isinstance(matrix, Parts) else Whole(matrix)


def add(left: Any, right: Any) -> Any:
    """Numbers and matrices add, lists join, and tuples do so field by field."""
    if isinstance(left, tuple):
        return getattr(left, "_make", tuple)(map(add, left, right))
    return left + right
