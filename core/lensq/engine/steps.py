"""Long work in bounded steps, so that a server can drop it between two of them when its caller has gone."""

from collections.abc import Generator, Iterator
from typing import Generic, TypeAlias, TypeVar

Answer = TypeVar("Answer")
# Yields after each step, and returns the answer. No step leaves a snapshot open.
Steps: TypeAlias = Generator[None, None, Answer]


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
