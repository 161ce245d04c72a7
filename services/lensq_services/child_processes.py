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
from typing import NamedTuple, Protocol

from lensq.errors import LensqError, UnavailableError
from lensq_services import logs
from lensq_services.watchdog import stop_within
from lensq_stream.health import Health

_STOP = "stop"
_GRACE_SECONDS = 12
_HEARTBEAT_SECONDS = 0.1


class Service(Protocol):
    """Runs until `stop` is set, and sets `ready` once it works."""

    def __call__(self, *, stop: threading.Event, ready: Health) -> None: ...


class _Heartbeat(NamedTuple):
    """A child's health: whether it is ready, and the seconds until it must beat again."""

    ready: bool
    seconds: float


class ChildProcesses:
    """A child that is stuck or frozen counts as a stuck loop of `health`."""

    def __init__(self, health: Health | None = None) -> None:
        self._health = health or Health()
        self._processes: dict[Connection, BaseProcess] = {}
        self._ready: dict[Connection, bool] = {}

    def start(self, name: str, service: Service) -> None:
        """`service` is pickled, so it must be a module's function or a partial of one."""
        # gRPC's threads do not survive a fork.
        context = multiprocessing.get_context("spawn")
        ours, theirs = context.Pipe()
        level = logging.getLogger(__name__).getEffectiveLevel()
        arguments = (service, theirs, level, self._health.stall_seconds)
        process = context.Process(target=_work, name=name, args=arguments)
        process.start()
        theirs.close()
        self._processes[ours] = process
        self._ready[ours] = False

    @property
    def ready(self) -> bool:
        return all(self._ready.values())

    def attend(self) -> None:
        """Take in what the children have sent. Raises if one has failed."""
        for pipe, process in self._processes.items():
            try:
                while pipe.poll():
                    self._receive(pipe)
            except (EOFError, ConnectionError):
                process.join(1)
                raise UnavailableError(f"{_title(process)} ended with code {process.exitcode}") from None

    def ask_to_stop(self) -> None:
        for pipe in self._processes:
            with suppress(OSError):
                pipe.send(_STOP)

    def close(self) -> None:
        self.ask_to_stop()
        deadline = time.monotonic() + _GRACE_SECONDS
        for pipe, process in self._processes.items():
            with pipe, suppress(EOFError, ConnectionError, LensqError):
                while time.monotonic() < deadline and wait([pipe], deadline - time.monotonic()):
                    self._receive(pipe)
            self._health.forget(_title(process))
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
            self._ready[pipe] = message.ready
            self._health.beat(
                _title(self._processes[pipe]), busy=message.seconds - self._health.stall_seconds
            )


def _title(process: BaseProcess) -> str:
    return f"{process.name} process {process.pid}"


class _Parent:
    """The pipe, in the shape that QueueHandler writes to."""

    def __init__(self, pipe: Connection) -> None:
        self._pipe = pipe
        self._lock = threading.Lock()

    def put_nowait(self, message: object) -> None:
        with self._lock, suppress(OSError):
            self._pipe.send(message)


def _work(service: Service, pipe: Connection, level: int, stall_seconds: float) -> None:
    # A terminal or systemd signals the whole group. The parent alone decides what that means.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)
    parent = _Parent(pipe)
    logging.getLogger().addHandler(QueueHandler(parent))  # type: ignore[arg-type]
    logs.set_levels(level)
    stop, ready = threading.Event(), Health(stall_seconds)

    def stop_when_told() -> None:
        # This also returns when the parent is killed, so that no child outlives it.
        wait([pipe])
        stop_within(stop, _GRACE_SECONDS)

    def tell_health() -> None:
        while True:
            parent.put_nowait(_Heartbeat(ready.is_set(), ready.next_due()[1]))
            time.sleep(_HEARTBEAT_SECONDS)

    for watch in (stop_when_told, tell_health):
        threading.Thread(target=watch, daemon=True).start()
    try:
        service(stop=stop, ready=ready)
    except LensqError as error:
        parent.put_nowait(error)
