"""A Dask scheduler and its workers on loopback, each a process of its own with one thread."""

import sys
from contextlib import ExitStack
from pathlib import Path
from typing import Self

from harness.processes import Process, free_port

_DASK = (sys.executable, "-m", "dask")
_ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}


class Cluster:
    """The scheduler runs inside its context. All that its processes print goes to files in `folder`.

    A process imports lensq from `source`, if that folder is given.
    """

    def __init__(self, folder: Path, source: Path | None = None) -> None:
        self._source = source
        self._folder, self._port, self._stack = folder, free_port(), ExitStack()
        self.address = f"tcp://127.0.0.1:{self._port}"
        self.workers: list[Process] = []

    def __enter__(self) -> Self:
        self.scheduler = self._start("scheduler", "scheduler.log", self._source, "--port", self._port)
        self.scheduler.wait_for_output("Scheduler at")
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def add_workers(self, count: int, source: Path | None = None) -> list[Process]:
        """Without a nanny, so that one that is killed stays dead."""
        options = self.address, "--nthreads", 1, "--no-nanny", "--local-directory", self._folder
        first = len(self.workers)
        self.workers += [
            self._start("worker", f"worker{first + at}.log", source, *options) for at in range(count)
        ]
        for worker in self.workers[first:]:
            worker.wait_for_output("Registered to")
        return self.workers[first:]

    def _start(self, role: str, log: str, source: Path | None, *options: object) -> Process:
        local = "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"
        env = _ONE_THREAD | ({"PYTHONPATH": str(source)} if source else {})
        return self._stack.enter_context(Process([*_DASK, role, *options, *local], self._folder / log, env))
