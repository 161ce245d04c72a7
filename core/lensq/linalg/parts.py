"""A matrix as ranges of rows. A pass is a function of one range, and `Parts` only maps and sums it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Generic, TypeVar

Part = TypeVar("Part")
Result = TypeVar("Result")

_GROUP = 8


class Parts(ABC, Generic[Part]):
    """The parts may be in another process, so a function given here must be one that a module names.

    It is called as `function(part, *shared)`, and must change neither.
    """

    def map(self, function: Callable[..., Result], *shared: object) -> "Parts[Result]":
        """The function of each part. It is for cheap ones, since it may be computed again on every pass."""
        return _Mapped(self, function, shared)

    @abstractmethod
    def keep(self, function: Callable[..., Result], *shared: object) -> "Parts[Result]":
        """The function of each part, computed now and kept where the parts are."""

    @abstractmethod
    def sum(self, function: Callable[..., Result], *shared: object) -> Result:
        """The function of each part, joined by `add` as `fold` does."""

    def deal(self, work: Sequence[Result]) -> "Parts[Sequence[Result]]":
        """Other work for the same hands. It is cut to suit them, so its sum must not depend on the cuts."""
        return Whole(work)

    def together(self, *jobs: Callable[[], Any]) -> list[Any]:
        """Each job's result. They may run at once, so none may change what another reads."""
        return [job() for job in jobs]


class Whole(Parts[Part]):
    """One part, in memory."""

    def __init__(self, part: Part) -> None:
        self.part = part

    def map(self, function: Callable[..., Result], *shared: object) -> "Whole[Result]":
        return Whole(function(self.part, *shared))

    keep = map

    def sum(self, function: Callable[..., Result], *shared: object) -> Result:
        return function(self.part, *shared)


class _Mapped(Parts[Part]):
    def __init__(self, source: Parts[Any], function: Callable[..., Part], shared: tuple[object, ...]) -> None:
        self._source, self._first = source, (function, shared)

    def keep(self, function: Callable[..., Result], *shared: object) -> Parts[Result]:
        return self._source.keep(_Both(*self._first, function), *shared)

    def sum(self, function: Callable[..., Result], *shared: object) -> Result:
        return self._source.sum(_Both(*self._first, function), *shared)

    def deal(self, work: Sequence[Result]) -> Parts[Sequence[Result]]:
        return self._source.deal(work)

    def together(self, *jobs: Callable[[], Any]) -> list[Any]:
        return self._source.together(*jobs)


class _Both(Generic[Result]):
    """One function and then another, under the name of the second."""

    def __init__(
        self, first: Callable[..., Any], its: tuple[object, ...], then: Callable[..., Result]
    ) -> None:
        self._first, self._its, self._then, self.__name__ = first, its, then, then.__name__

    def __call__(self, part: Any, *shared: object) -> Result:
        return self._then(self._first(part, *self._its), *shared)


def as_parts(matrix: Any) -> Parts[Any]:
    return matrix if isinstance(matrix, Parts) else Whole(matrix)


def fold(results: Iterable[Any], join: Callable[[Any, Any], Any]) -> Any:
    """Join them in groups of eight, and those in turn.

    One process holds a partial sum for each level, and a cluster sums groups side by side. Both round alike.
    """
    # Each partial sum, with the number of results in it.
    levels: list[tuple[Any, int]] = []
    for result in results:
        levels.append((result, 1))
        del result
        unit = 1
        while len(levels) > 1 and levels[-1][1] == unit and levels[-2][1] < _GROUP * unit:
            levels[-2:] = [(join(levels[-2][0], levels[-1][0]), levels[-2][1] + unit)]
            unit *= _GROUP
    total = levels.pop()[0]
    while levels:
        total = join(levels.pop()[0], total)
    return total


def add(left: Any, right: Any) -> Any:
    """Numbers and matrices add, lists join, and tuples do so field by field."""
    if isinstance(left, tuple):
        return getattr(left, "_make", tuple)(map(add, left, right))
    return left + right
