"""Keeps single reads, bulk reads and writes apart, so that no kind of call takes the room of another."""

import threading
import time
from collections import Counter
from typing import NamedTuple

from lensq import limits
from lensq_services.net.thread_pool import Step, ThreadPool

# More reads at once than this only fight over the GIL.
READS_AT_ONCE = 8
# A write may wait for a user that an import holds, and the others should pass it. With the bulk calls they
# hold five connections at most, which leaves single reads one of the six that a process has by default.
WRITES_AT_ONCE = 3
BULK_AT_ONCE = 2

# While single reads wait, a bulk call works for one turn, and then rests for up to _RESTS times as long.
_TURN_SECONDS = 0.002
_RESTS = 8


class Lane(NamedTuple):
    """Calls that share a limit on how many are in progress. The public port's have lanes of their own."""

    pool: ThreadPool
    public: bool = False


class Lanes:
    def __init__(self) -> None:
        self.reads = ThreadPool("reads", READS_AT_ONCE)
        self.bulk = ThreadPool("bulk calls", BULK_AT_ONCE)
        self.writes = ThreadPool("writes", WRITES_AT_ONCE)
        self.pools = self.reads, self.bulk, self.writes
        self._in_progress: Counter[Lane] = Counter()
        self._lock = threading.Lock()

    def enter(self, lane: Lane) -> bool:
        """False if the lane is full."""
        with self._lock:
            room = self._in_progress[lane] < limits.CONCURRENT_REQUESTS
            self._in_progress[lane] += room
            return room

    def leave(self, lane: Lane) -> None:
        with self._lock:
            self._in_progress[lane] -= 1

    def giving_way(self, step: Step) -> Step:
        """A bulk call's `step`, which also leaves most of the GIL to single reads while there are any."""
        since = time.thread_time()

        def paced() -> None:
            nonlocal since
            step()
            if (worked := time.thread_time() - since) >= _TURN_SECONDS:
                until = time.monotonic() + _RESTS * worked
                # Even the shortest sleep lets the server's threads take in the calls that have arrived.
                time.sleep(0)
                while self.reads.busy and time.monotonic() < until:
                    time.sleep(_TURN_SECONDS)
                    step()
                since = time.thread_time()

        return paced

    def close(self) -> None:
        for pool in self.pools:
            pool.close()
