"""Records the state of a service's working loops, for its health probes and its watchdog."""

import threading
import time

STALL_SECONDS = 25.0


class Health(threading.Event):
    """Set while the service can do its work, and clear while it waits for something that is away.

    Each working loop also beats. One that stops beating makes the service unready and not alive, whatever
    it last said. A loop that waits for an absent database or broker goes on beating.
    """

    def __init__(self, stall_seconds: float = STALL_SECONDS) -> None:
        super().__init__()
        self.stall_seconds = stall_seconds
        self._beats: dict[str, tuple[float, float]] = {}

    def beat(self, loop: str, *, busy: float = 0.0, extra: float = 0.0) -> None:
        """`loop` has come round, and will again within the stall time, after `busy` seconds of long work.

        `extra` seconds are for a call whose own deadline is longer: it is then alive but not ready.
        """
        self._beats[loop] = (time.monotonic() + busy + self.stall_seconds, extra)

    def forget(self, loop: str) -> None:
        """`loop` has ended on purpose."""
        self._beats.pop(loop, None)

    def next_due(self) -> tuple[str | None, float]:
        """The loop that must beat soonest, and the seconds that it has left."""
        now = time.monotonic()
        left = [(loop, due + extra - now) for loop, (due, extra) in self._beats.copy().items()]
        return min(left, key=lambda each: each[1], default=(None, self.stall_seconds))

    def stuck(self) -> str | None:
        """The name of a loop whose beat is overdue, if there is one."""
        loop, left = self.next_due()
        return loop if left < 0 else None

    @property
    def alive(self) -> bool:
        return self.stuck() is None

    def is_set(self) -> bool:
        now = time.monotonic()
        return super().is_set() and all(now <= due for due, _ in self._beats.copy().values())
