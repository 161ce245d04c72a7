"""Threads that do an event loop's blocking work."""

import asyncio
import threading
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from queue import SimpleQueue
from typing import Any, TypeVar

T = TypeVar("T")
# The work is given a function to call between its steps, which raises once nobody waits for the result.
Step = Callable[[], None]
_Job = tuple[Callable[[Step], Any], "asyncio.Future[Any]"]


class _Abandoned(Exception):
    pass


class Crew:
    """Runs work in order of arrival, on at most `size` threads, none of which delays the process's exit.

    Work whose caller is cancelled while it waits is never started.
    """

    def __init__(self, name: str, size: int) -> None:
        self.name = name
        self._size = size
        self._waiting: deque[_Job] = deque()
        self._alarm: SimpleQueue[bool] = SimpleQueue()
        self._lock = threading.Lock()
        self._awake = 0
        self._moved = False
        for _ in range(size):
            threading.Thread(target=self._work, name=name, daemon=True).start()

    async def run(self, work: Callable[[Step], T]) -> T:
        result: asyncio.Future[T] = asyncio.get_running_loop().create_future()
        job = work, result
        self._waiting.append(job)
        self._wake()
        try:
            return await result
        except asyncio.CancelledError:
            with self._lock, suppress(ValueError):
                self._waiting.remove(job)
            raise

    def has_moved(self) -> bool:
        """Whether a thread is free, or any work has taken a step since this was last asked."""
        moved, self._moved = self._moved, False
        return moved or self._awake < self._size

    def close(self) -> None:
        for _ in range(self._size):
            self._alarm.put(False)

    def _wake(self) -> None:
        with self._lock:
            if self._awake < self._size:
                self._awake += 1
                self._alarm.put(True)

    def _work(self) -> None:
        while self._alarm.get():
            while job := self._next():
                self._do(*job)

    def _next(self) -> _Job | None:
        with self._lock:
            if self._waiting:
                return self._waiting.popleft()
            self._awake -= 1
            return None

    def _do(self, work: Callable[[Step], T], result: "asyncio.Future[T]") -> None:
        def step() -> None:
            self._moved = True
            if result.done():
                raise _Abandoned

        try:
            _deliver(result, result.set_result, work(step))
        except Exception as error:
            _deliver(result, result.set_exception, error)
        self._moved = True


def _deliver(result: "asyncio.Future[Any]", settle: Callable[[Any], None], outcome: object) -> None:
    def unless_cancelled() -> None:
        if not result.done():
            settle(outcome)

    # The loop may have closed while the work ran.
    with suppress(RuntimeError):
        result.get_loop().call_soon_threadsafe(unless_cancelled)
