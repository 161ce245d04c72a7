"""Services in child processes. Each has a pipe to the parent, which takes its log and tells it to stop."""

import logging
import multiprocessing
import signal
import threading
import time
from contextlib import suppress
from logging.handlers import QueueHandler
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess
from typing import Protocol

from lensq.errors import LensqError, UnavailableError
from lensq_services import logs
from lensq_stream.health import Health

_READY, _STOP = "ready", "stop"
_GRACE_SECONDS = 12


class Service(Protocol):
    """Runs until `stop` is set, and sets `ready` once it works."""

    def __call__(self, *, stop: threading.Event, ready: Health) -> None: ...


class Children:
    def __init__(self) -> None:
        self._processes: dict[Connection, BaseProcess] = {}
        self._starting = 0

    def start(self, name: str, service: Service) -> None:
        """`service` is pickled, so it must be a module's function or a partial of one."""
        # gRPC's threads do not survive a fork.
        context = multiprocessing.get_context("spawn")
        ours, theirs = context.Pipe()
        level = logging.getLogger(__name__).getEffectiveLevel()
        process = context.Process(target=_work, name=name, args=(service, theirs, level))
        process.start()
        theirs.close()
        self._processes[ours] = process
        self._starting += 1

    @property
    def ready(self) -> bool:
        return self._starting == 0

    def attend(self) -> None:
        """Take in what the children have sent. Raises if one has failed."""
        for pipe, process in self._processes.items():
            try:
                while pipe.poll():
                    self._receive(pipe)
            except (EOFError, ConnectionError):
                process.join(1)
                raise UnavailableError(
                    f"{process.name} process {process.pid} ended with code {process.exitcode}"
                ) from None

    def ask_to_stop(self) -> None:
        for pipe in self._processes:
            with suppress(OSError):
                pipe.send(_STOP)

    def close(self) -> None:
        self.ask_to_stop()
        deadline = time.monotonic() + _GRACE_SECONDS
        for pipe, process in self._processes.items():
            with pipe, suppress(EOFError, ConnectionError, LensqError):
                while wait([pipe], deadline - time.monotonic()):
                    self._receive(pipe)
            process.join(max(deadline - time.monotonic(), 0))
            process.kill()
            process.join()

    def _receive(self, pipe: Connection) -> None:
        message = pipe.recv()
        if isinstance(message, logging.LogRecord):
            logging.getLogger(message.name).handle(message)
        elif isinstance(message, LensqError):
            raise message
        else:
            self._starting -= 1


class _Parent:
    """The pipe, in the shape that QueueHandler writes to."""

    def __init__(self, pipe: Connection) -> None:
        self._pipe = pipe
        self._lock = threading.Lock()

    def put_nowait(self, message: object) -> None:
        with self._lock, suppress(OSError):
            self._pipe.send(message)


def _work(service: Service, pipe: Connection, level: int) -> None:
    # A terminal or systemd signals the whole group. The parent alone decides what that means.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)
    parent = _Parent(pipe)
    logging.getLogger().addHandler(QueueHandler(parent))  # type: ignore[arg-type]
    logs.set_levels(level)
    stop, ready = threading.Event(), Health()

    def stop_when_told() -> None:
        # This also returns when the parent is killed, so that no child outlives it.
        wait([pipe])
        stop.set()

    def tell_when_ready() -> None:
        ready.wait()
        parent.put_nowait(_READY)

    for watch in (stop_when_told, tell_when_ready):
        threading.Thread(target=watch, daemon=True).start()
    try:
        service(stop=stop, ready=ready)
    except LensqError as error:
        parent.put_nowait(error)
