"""Long work in bounded steps, so that a server can drop it between two of them when its caller has gone."""

from collections.abc import Callable, Generator, Iterator
from contextlib import AbstractContextManager
from typing import Generic, TypeAlias, TypeVar

from lensq.store import Snapshot

Answer = TypeVar("Answer")
# Yields after each step, and returns the answer. No step leaves a snapshot open.
Steps: TypeAlias = Generator[None, None, Answer]
# Opens one for each step. All are of one era, so an index means the same from step to step.
Snapshots: TypeAlias = Callable[[], AbstractContextManager[Snapshot]]


class Stepped(Generic[Answer]):
    """Iterate over it to take the steps, and then read `answer`."""

    answer: Answer

    def __init__(self, steps: Steps[Answer]) -> None:
        self._steps = steps

    def __iter__(self) -> Iterator[None]:
        self.answer = yield from self._steps


def finish(steps: Steps[Answer]) -> Answer:
    for _ in (run := Stepped(steps)):
        pass
    return run.answer
