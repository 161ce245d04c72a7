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

_QUEUED_SECONDS = 0.002


class _Abandoned(Exception):
    pass


class ThreadPool:
    """Runs work in order of arrival, on at most `size` threads, none of which delays the process's exit.

    Work whose caller is cancelled while it waits is never started. Threads that compute only fight over the
    GIL, so beyond the first `eager` another joins in only while the queue stands still.
    """

    def __init__(self, name: str, size: int) -> None:
        self.name = name
        self.eager = self._size = size
        self._waiting: deque[_Job] = deque()
        self._alarm: SimpleQueue[bool] = SimpleQueue()
        self._lock = threading.Lock()
        self._awake = self._taken = 0
        self._watching = False
        self._moved = False
        for _ in range(size):
            threading.Thread(target=self._work, name=name, daemon=True).start()

    async def run(self, work: Callable[[Step], T]) -> T:
        result: asyncio.Future[T] = asyncio.get_running_loop().create_future()
        job = work, result
        self._waiting.append(job)
        if not self._wake(self.eager) and not self._watching:
            self._watch(None)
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

    def _wake(self, most: int) -> bool:
        with self._lock:
            if self._awake >= most:
                return False
            self._awake += 1
        self._alarm.put(True)
        return True

    def _watch(self, taken_before: int | None) -> None:
        self._watching = bool(self._waiting)
        if self._watching:
            if self._taken == taken_before:
                self._wake(self._size)
            asyncio.get_running_loop().call_later(_QUEUED_SECONDS, self._watch, self._taken)

    def _work(self) -> None:
        while self._alarm.get():
            mine = None
            while True:
                with self._lock:
                    # If another thread has been to the queue since this one, it will do alone.
                    spare = self._awake > self.eager and mine not in (None, self._taken)
                    if spare or not self._waiting:
                        self._awake -= 1
                        break
                    mine = self._taken = self._taken + 1
                    job = self._waiting.popleft()
                self._do(*job)
                del job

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
