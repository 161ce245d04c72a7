"""Waits out a database or broker that is down."""

import logging
import threading
import time
from collections.abc import Callable
from typing import TypeVar

from lensq.errors import UnavailableError
from lensq_stream.health import Health

log = logging.getLogger(__name__)
T = TypeVar("T")

_FIRST_PAUSE, _LONGEST_PAUSE = 0.1, 1.0
_REMIND_SECONDS = 60.0
# Each call to a database or broker has its own deadline. This is for a step that makes many.
_STEP_SECONDS = 600.0


class StoppedError(Exception):
    """The agent was told to stop while it was waiting."""


def patiently(
    action: Callable[[], T], stop: threading.Event, ready: Health, *, seconds: float = _STEP_SECONDS
) -> T:
    """Repeat `action` while it is unavailable. Meanwhile `ready` is clear, and the log says why.

    Waiting counts as alive. One attempt that lasts longer than `seconds` counts as stuck.
    """
    pause, said, said_at = _FIRST_PAUSE, None, 0.0
    loop = f"the {threading.current_thread().name} thread"
    while True:
        ready.beat(loop, extra=seconds)
        try:
            result = action()
        except UnavailableError as error:
            ready.clear()
            if str(error) != said or time.monotonic() - said_at > _REMIND_SECONDS:
                said, said_at = str(error), time.monotonic()
                log.warning("waiting: %s", said)
        else:
            if said:
                log.info("the wait is over, and work is going on")
            return result
        finally:
            ready.forget(loop)
        if stop.wait(pause):
            raise StoppedError
        pause = min(2 * pause, _LONGEST_PAUSE)
