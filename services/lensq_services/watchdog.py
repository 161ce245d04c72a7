"""Ends a service that is stuck or does not stop in time. The database is consistent whenever it stops."""

import logging
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import NoReturn

from lensq_stream.health import Health

_log = logging.getLogger(__name__)

STOP_SECONDS = 15.0
_TICK_SECONDS = 0.1


def stop_on_signals(stop: threading.Event, seconds: float) -> None:
    """SIGINT and SIGTERM set `stop`, and end the process within `seconds`."""

    def on_signal(number: int, _frame: object) -> None:
        # On its own thread: the interrupted one may be holding the event's lock.
        threading.Thread(target=stop_within, args=(stop, seconds), daemon=True).start()
        # A second signal ends the process at once, which loses nothing either.
        signal.signal(number, signal.SIG_DFL)

    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, on_signal)


def stop_within(stop: threading.Event, seconds: float) -> NoReturn:
    """For a daemon thread, which a process that ends in time takes with it."""
    stop.set()
    threading.Event().wait(max(seconds - 5 * _TICK_SECONDS, 0))
    _leave(0, logging.WARNING, "stopping without waiting any longer; unfinished work is rolled back")


def supervise(service: Callable[[], None], health: Health) -> None:
    """Run `service`. If a loop of its fails the probes for a further stall time, exit with 1.

    It gets a thread of its own, since only this one takes signals, and a call into C would make it deaf.
    """
    outcome: Future[None] = Future()

    def run() -> None:
        try:
            service()
        except BaseException as error:
            outcome.set_exception(error)
        else:
            outcome.set_result(None)

    threading.Thread(target=run, name="service", daemon=True).start()
    # Counted in ticks, so that the time for which a whole process was frozen is not held against it.
    late = 0.0
    while not wait([outcome], _TICK_SECONDS).done:
        loop = health.stuck()
        late = 0.0 if loop is None else late + _TICK_SECONDS
        if late > health.stall_seconds:
            _leave(1, logging.ERROR, f"{loop} is stuck, and cannot be recovered; see --stall-timeout")
    outcome.result()


def _leave(code: int, level: int, message: str) -> NoReturn:
    # The log may be the very thing that is stuck, as on a pipe that nobody reads.
    last_words = threading.Thread(target=_log.log, args=(level, "%s", message), daemon=True)
    last_words.start()
    last_words.join(2 * _TICK_SECONDS)
    for child in multiprocessing.active_children():
        child.kill()
    os._exit(code)
