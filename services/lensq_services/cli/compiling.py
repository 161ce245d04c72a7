"""Tells the user when a first run compiles kernels, and shares that work with a second core."""

import logging
import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from lensq_services.cli import output
from lensq_services.logs import configured

_NOTE = "Compiling this command's inner loops. This can take half a minute, and later runs will reuse them."
_WARM_UP = "from lensq.search.ranker import warm_search; warm_search()"


class _FirstRecord(logging.Handler):
    def __init__(self, action: Callable[[], None]) -> None:
        super().__init__()
        self._actions = [action]

    def emit(self, record: logging.LogRecord) -> None:
        while self._actions:
            self._actions.pop()()


@contextmanager
def on_first_compilation(action: Callable[[], None]) -> Iterator[None]:
    # The log tells of it, so that a command with no kernels never has to import the compiler.
    logger, handler = logging.getLogger("lensq.linalg.jit"), _FirstRecord(action)
    logger.setLevel(logging.DEBUG)
    logger.propagate = False
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)


def announce() -> None:
    if configured():
        logging.getLogger(__name__).info(_NOTE)
    else:
        output.note(_NOTE)


@contextmanager
def search_alongside() -> Iterator[None]:
    """If a fit has to compile, another process meanwhile compiles the search for the first request."""
    helpers: list[subprocess.Popen[bytes]] = []

    def start() -> None:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        command, quiet = [sys.executable, "-P", "-c", _WARM_UP], subprocess.DEVNULL
        # Without the helper, each kernel is still compiled when it is needed.
        with suppress(OSError):
            if cores > 1:
                helpers.append(subprocess.Popen(command, stdin=quiet, stdout=quiet, stderr=quiet))

    try:
        with on_first_compilation(start):
            yield
        for helper in helpers:
            helper.wait()
    finally:
        for helper in helpers:
            helper.kill()
            helper.wait()
