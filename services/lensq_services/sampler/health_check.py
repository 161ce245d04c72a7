"""A worker's health, found by calling itself every second."""

import asyncio
import logging
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import closing

from lensq.errors import LensqError
from lensq_services.net.thread_pool import ThreadPool
from lensq_stream.health import Health

_log = logging.getLogger(__name__)

_PAUSE_SECONDS = 1.0
_OWN_CALL = "the sampler's call to itself"


class HealthCheck:
    """`serving` says whether the worker can answer now. It beats `health` unless the worker is stuck."""

    def __init__(self, health: Health, pools: Sequence[ThreadPool], ask: Callable[[], object]) -> None:
        self.serving = True
        self._health = health
        self._pools = pools
        self._ask = ask
        self._ended = False
        self._changed = asyncio.Event()

    async def run(self, reach_server: Callable[[], Awaitable[object]]) -> None:
        """Until cancelled. `reach_server` makes a real call through gRPC, and then `ask` needs the engine."""
        stall = self._health.stall_seconds
        clock = asyncio.get_running_loop().time
        moved = {pool.name: clock() for pool in self._pools}
        self._health.beat(_OWN_CALL)
        # A thread of its own, so that a queue of callers is not mistaken for a fault.
        with closing(ThreadPool("health", 1)) as own:
            try:
                while True:
                    problem = await self._call_self(reach_server, own)
                    for pool in self._pools:
                        if pool.has_moved():
                            moved[pool.name] = clock()
                            # Threads that are all on long calls may yet come back.
                            self._health.beat(f"the sampler's {pool.name}", extra=2 * stall)
                        elif clock() - moved[pool.name] > stall:
                            problem = f"none of its {pool.name} is getting anywhere"
                    self._report(problem)
                    await asyncio.sleep(min(_PAUSE_SECONDS, stall / 4))
            finally:
                for loop in (_OWN_CALL, *(f"the sampler's {name}" for name in moved)):
                    self._health.forget(loop)
                self.serving, self._ended = False, True
                self._changed.set()

    async def changes(self) -> AsyncIterator[bool]:
        """`serving` now, and again each time that it changes, until the worker stops."""
        told = None
        while told != self.serving or not self._ended:
            if told == self.serving:
                await self._changed.wait()
            else:
                told = self.serving
                yield told

    async def _call_self(self, reach_server: Callable[[], Awaitable[object]], own: ThreadPool) -> str | None:
        """What is wrong, if anything. An answer that the database is away still counts as a beat."""
        problem = None
        try:
            async with asyncio.timeout(self._health.stall_seconds):
                await reach_server()
                await own.run(lambda _: self._ask())
        except LensqError as error:
            problem = str(error)
        except TimeoutError:
            return "its own call got no answer"
        except Exception as error:
            return f"its own call failed: {error!r}"
        self._health.beat(_OWN_CALL)
        return problem

    def _report(self, problem: str | None) -> None:
        if self.serving == (problem is None):
            return
        if problem is None:
            _log.info("serving again")
        else:
            _log.warning("not serving: %s", problem)
        self.serving = problem is None
        self._changed.set()
        self._changed = asyncio.Event()
