"""What a service's working loops say about themselves, for its probes and its watchdog to read."""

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

    def beat(self, loop: str, *, extra: float = 0.0) -> None:
        """`loop` has come round, and will again within the stall time.

        `extra` seconds are for a call whose own deadline is longer: it is then alive but not ready.
        """
        self._beats[loop] = (time.monotonic() + self.stall_seconds, extra)

    def forget(self, loop: str) -> None:
        """`loop` has ended on purpose."""
        self._beats.pop(loop, None)

    def stuck(self, longer_than: float = 0.0) -> str | None:
        """The name of a loop whose beat is overdue, if there is one."""
        now = time.monotonic() - longer_than
        return next((loop for loop, (due, extra) in self._beats.copy().items() if now > due + extra), None)

    @property
    def alive(self) -> bool:
        return self.stuck() is None

    def is_set(self) -> bool:
        now = time.monotonic()
        return super().is_set() and all(now <= due for due, _ in self._beats.copy().values())
