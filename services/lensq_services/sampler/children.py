"""The extra worker processes. Each has a pipe to the parent, which takes its log and tells it to stop."""

import logging
import multiprocessing
import signal
import threading
import time
from contextlib import suppress
from ctypes import Array, c_double
from logging.handlers import QueueHandler
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess

from lensq.answering import Sampler
from lensq.errors import LensqError, UnavailableError
from lensq.store import Store
from lensq_services.access import Address
from lensq_services.sampler.meter import Meter
from lensq_services.sampler.settings import SamplerSettings
from lensq_services.sampler.worker import GRACE_SECONDS, serving

_READY, _STOP = "ready", "stop"


class Children:
    def __init__(self) -> None:
        self._processes: dict[Connection, BaseProcess] = {}
        self._starting = 0

    def start(self, db: str, address: Address, settings: SamplerSettings, row: "Array[c_double]") -> None:
        # gRPC's threads do not survive a fork.
        context = multiprocessing.get_context("spawn")
        ours, theirs = context.Pipe()
        level = logging.getLogger(__name__).getEffectiveLevel()
        process = context.Process(target=_work, args=(db, address, settings, row, theirs, level))
        process.start()
        theirs.close()
        self._processes[ours] = process
        self._starting += 1

    @property
    def ready(self) -> bool:
        return self._starting == 0

    def attend(self) -> None:
        """Take in what the workers have sent. Raises if one has failed, which stops the whole sampler."""
        for pipe, process in self._processes.items():
            try:
                while pipe.poll():
                    self._receive(pipe)
            except (EOFError, ConnectionError):
                process.join(1)
                raise UnavailableError(
                    f"worker process {process.pid} ended with code {process.exitcode}"
                ) from None

    def ask_to_stop(self) -> None:
        for pipe in self._processes:
            with suppress(OSError):
                pipe.send(_STOP)

    def close(self) -> None:
        self.ask_to_stop()
        deadline = time.monotonic() + GRACE_SECONDS + 2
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


def _work(
    db: str, address: Address, settings: SamplerSettings, row: "Array[c_double]", pipe: Connection, level: int
) -> None:
    # A terminal or systemd signals the whole group. The parent alone decides what that means.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)
    parent = _Parent(pipe)
    logging.getLogger().addHandler(QueueHandler(parent))
    for package in ("lensq", "lensq_services"):
        logging.getLogger(package).setLevel(level)
    try:
        with (
            Store(db) as store,
            Sampler(store, background=True) as sampler,
            serving(store, sampler, address, settings, Meter(row)),
        ):
            parent.put_nowait(_READY)
            # This also returns when the parent is killed, so that no worker outlives it.
            wait([pipe])
    except LensqError as error:
        parent.put_nowait(error)
