"""Threads that do blocking work for the event loop and the gRPC server, which must not wait."""

import asyncio
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from queue import SimpleQueue
from typing import Any, TypeVar

T = TypeVar("T")
# The work is given a function to call between its steps, which raises once nobody waits for the result.
Step = Callable[[], None]

_QUEUED_SECONDS = 0.002


class _Abandoned(Exception):
    pass


class Job:
    """`deliver` gets the work's result or its exception, on the pool's thread."""

    def __init__(self, work: Callable[[Step], Any], deliver: Callable[[Any], None]) -> None:
        self.work, self.deliver = work, deliver
        self.abandoned = False


class ThreadPool:
    """Runs work in order of arrival, on at most `size` threads, none of which delays the process's exit.

    Work that is abandoned while it waits is never started. Threads that compute only fight over the GIL, so
    beyond the first `eager` another joins in only while the queue stands still.
    """

    def __init__(self, name: str, size: int) -> None:
        self.name = name
        self.eager = self._size = size
        self._waiting: deque[Job] = deque()
        self._alarm: SimpleQueue[bool] = SimpleQueue()
        self._queued: SimpleQueue[bool] = SimpleQueue()
        self._lock = threading.Lock()
        self._awake = self._taken = 0
        self._watching = False
        self._moved = False
        for target in (self._watch, *[self._work] * size):
            threading.Thread(target=target, name=name, daemon=True).start()

    def submit(self, job: Job) -> None:
        with self._lock:
            self._waiting.append(job)
            if self._awake < self.eager:
                self._wake()
            elif self.eager < self._size and not self._watching:
                self._watching = True
                self._queued.put(True)

    def abandon(self, job: Job) -> None:
        job.abandoned = True
        with self._lock, suppress(ValueError):
            self._waiting.remove(job)

    async def run(self, work: Callable[[Step], T]) -> T:
        loop = asyncio.get_running_loop()
        result: asyncio.Future[T] = loop.create_future()

        def settle(outcome: T | Exception) -> None:
            if result.done():
                return
            if isinstance(outcome, Exception):
                result.set_exception(outcome)
            else:
                result.set_result(outcome)

        def deliver(outcome: T | Exception) -> None:
            # The loop may have closed while the work ran.
            with suppress(RuntimeError):
                loop.call_soon_threadsafe(settle, outcome)

        self.submit(job := Job(work, deliver))
        try:
            return await result
        except asyncio.CancelledError:
            self.abandon(job)
            raise

    @property
    def busy(self) -> bool:
        return self._awake > 0

    def has_moved(self) -> bool:
        """Whether a thread is free, or any work has taken a step since this was last asked."""
        moved, self._moved = self._moved, False
        return moved or self._awake < self._size

    def close(self) -> None:
        self._queued.put(False)
        for _ in range(self._size):
            self._alarm.put(False)

    def _wake(self) -> None:
        self._awake += 1
        self._alarm.put(True)

    def _watch(self) -> None:
        while self._queued.get():
            watching = True
            while watching:
                taken = self._taken
                time.sleep(_QUEUED_SECONDS)
                with self._lock:
                    watching = self._watching = bool(self._waiting)
                    if watching and self._taken == taken and self._awake < self._size:
                        self._wake()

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
                self._do(job)
                del job

    def _do(self, job: Job) -> None:
        def step() -> None:
            self._moved = True
            if job.abandoned:
                raise _Abandoned

        try:
            outcome = job.work(step)
        except Exception as error:
            outcome = error
        self._moved = True
        if not job.abandoned:
            job.deliver(outcome)
