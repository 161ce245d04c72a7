"""Parts on the workers of a Dask cluster. Dask places them, spills them, and remakes those that are lost."""

import functools
import hashlib
import threading
import time
import uuid
from collections.abc import Callable, Collection, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor, as_completed
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

from lensq.errors import InvalidInputError, UnavailableError
from lensq.linalg.parts import Part, Parts, Result, add, fold
from lensq.linalg.threads import pieces

# How long a scheduler may take to answer, and how long it may be without a worker.
CONNECT_SECONDS = 30.0
_POLL_SECONDS = 2.0
# On a worker: the text of each `Secret` that it has been told, by name.
_told: dict[str, str] = {}


@dataclass(frozen=True, slots=True)
class Secret:
    """Stands for a text in tasks. Dask gives a task to any worker, and logs one that it cannot unpickle."""

    name: str

    def reveal(self) -> str:
        """On a worker. One that has just joined waits until its release has been checked."""
        deadline = time.monotonic() + CONNECT_SECONDS
        while self.name not in _told:
            if time.monotonic() > deadline:
                raise UnavailableError("a worker that joined the cluster was not told the database's address")
            time.sleep(0.05)
        return _told[self.name]


class Cluster:
    """A connection to a scheduler, from `connect`."""

    def __init__(self, client: Any, address: str) -> None:
        self._client, self._address = client, address
        self._failure: BaseException | None = None
        self._secrets: dict[str, str] = {}
        self._admitted: set[str] = set()
        self._admitting = threading.Lock()

    def secret(self, text: str) -> Secret:
        """Only workers of this release are told the text, and they forget it when the connection closes."""
        with self._admitting:
            name = uuid.uuid4().hex
            self._secrets[name] = text
            self._admitted.clear()
        return Secret(name)

    def check_scheduler(self) -> None:
        """The scheduler unpickles every task too."""
        with self._translated():
            try:
                found = self._client.run_on_scheduler(release)
            except (AttributeError, ImportError) as error:
                found = error
        self._check_release("the scheduler", found)

    def close(self) -> None:
        if self._secrets and self._client.status == "running":
            # A worker that is away has lost them anyway, and its error must not hide the fit's own.
            with suppress(Exception):
                self._run_on(self._admitted, _forget, list(self._secrets))
        self._client.close()

    def _admit(self, workers: Collection[str]) -> None:
        """Check the release of each worker that is new, and only then tell it the secrets."""
        with self._admitting:
            answers = self._run_on(set(workers) - self._admitted, release)
            for worker, found in sorted(answers.items()):
                self._check_release(f"worker {worker}", found)
            self._admitted.update(self._run_on(answers, _tell, self._secrets))

    def _run_on(
        self, workers: Collection[str], function: Callable[..., Any], *arguments: object
    ) -> dict[str, Any]:
        """The result or the error of each worker that is still there."""
        if not workers:
            return {}
        answers = self._client.run(function, *arguments, workers=list(workers), on_error="return")
        return {worker: each for worker, each in answers.items() if not isinstance(each, OSError)}

    def _check_release(self, who: str, found: object) -> None:
        if found != release():
            theirs = found if isinstance(found, str) else "an older one, or none"
            # Unavailable, so that a refitter tries again while the cluster is being upgraded.
            raise UnavailableError(
                f"{who} of the cluster at {self._address} has another release of lensq ({theirs}) than this "
                f"process ({release()}): install the same one on the scheduler and on every worker"
            )

    def spread(self, parts: Sequence[Part]) -> "Parts[Part]":
        """They should be small, and say where the data is: a lost part is remade from these."""
        return _Spread(self, parts)

    def threads(self) -> list[str]:
        """A worker's address for each task that it can run at once. It waits for a first worker."""
        deadline = time.monotonic() + CONNECT_SECONDS
        while True:
            if self._failure is not None:
                raise self._failure
            with self._translated():
                if self._client.status != "running":
                    raise ConnectionError("the scheduler closed the connection")
                if counts := self._client.nthreads():
                    self._admit(counts)
                    return [worker for worker in sorted(counts) for _ in range(counts[worker])]
            if time.monotonic() > deadline:
                raise UnavailableError(f"the cluster at {self._address} has no worker: start `dask worker`")
            time.sleep(0.2)

    def compute(self, tasks: list[Any]) -> list[Any]:
        """Futures of these tasks, once all are done."""
        import distributed

        self.threads()
        with self._translated(), self._client.as_current():
            # Passes that shared the workers would end at the same time, and leave them idle.
            futures: list[Any] = self._client.compute(tasks, fifo_timeout=0)
            while True:
                try:
                    distributed.wait(futures, _POLL_SECONDS)
                    break
                except TimeoutError:
                    self.threads()
            for future in futures:
                if future.status == "error":
                    # A worker of another release may have joined and taken the task.
                    self.threads()
                    future.result()
        return futures

    def result(self, task: Any) -> Any:
        with self._translated():
            return self.compute([task])[0].result()

    def together(self, jobs: Sequence[Callable[[], Any]]) -> list[Any]:
        """The workers make one job's pass while another prepares its own. A failure ends them all."""
        with ThreadPoolExecutor(len(jobs), "lensq-job") as pool:
            try:
                running = [pool.submit(job) for job in jobs]
                for ended in as_completed(running):
                    ended.result()
            except BaseException as error:
                self._failure = self._failure or error
                raise
        return [each.result() for each in running]

    @contextmanager
    def _translated(self) -> Iterator[None]:
        import distributed

        try:
            yield
        except distributed.KilledWorker:
            raise UnavailableError(
                f"workers of the cluster at {self._address} keep dying on one range: give them more memory"
            ) from None
        except (OSError, CancelledError, distributed.client.ClosedClientError) as error:
            raise UnavailableError(f"lost the cluster at {self._address}: {_first_line(error)}") from None


@contextmanager
def connect(address: str) -> Iterator[Cluster]:
    try:
        import dask
        import distributed
    except ImportError:
        raise InvalidInputError("cluster needs Dask: install lensq with its extra, as '.[cluster]'") from None
    try:
        client = distributed.Client(address, timeout=CONNECT_SECONDS, set_as_default=False, name="lensq")
    except OSError as error:
        raise UnavailableError(f"cannot reach the cluster at {address}: {_first_line(error)}") from None
    except (ValueError, TypeError) as error:
        raise InvalidInputError(
            f"cluster must be a scheduler's address, such as tcp://host:8786: {_first_line(error)}"
        ) from None
    with closing(Cluster(client, address)) as cluster:
        cluster.check_scheduler()
        # A block that was scattered would be lost with its worker. In the graph, the scheduler keeps it.
        with dask.config.set({"distributed.admin.large-graph-warning-threshold": 2**62}):
            yield cluster


@functools.cache
def release() -> str:
    """The version and a digest of the source, since tasks name private functions that any commit may move."""
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(path.read_bytes())
    return f"{version('lensq')}+{digest.hexdigest()[:8]}"


def _tell(secrets: dict[str, str]) -> None:
    _told.update(secrets)


def _forget(names: list[str]) -> None:
    for name in names:
        _told.pop(name, None)


class _Spread(Parts[Part]):
    def __init__(self, cluster: Cluster, parts: Sequence[Any]) -> None:
        self._cluster, self._parts = cluster, parts

    def keep(self, function: Callable[..., Result], *shared: object) -> "_Spread[Result]":
        tasks = [each.task for each in self._tasks(function, shared)]
        return _Spread(self._cluster, self._cluster.compute(tasks))

    def sum(self, function: Callable[..., Result], *shared: object) -> Result:
        def join(left: _Placed, right: _Placed) -> _Placed:
            return _place(right.home, _new_name("add", function), add, left.task, right.task)

        total: Result = self._cluster.result(fold(self._tasks(function, shared), join).task)
        return total

    def deal(self, work: Sequence[Result]) -> Parts[Sequence[Result]]:
        # A few for each thread, so that all finish at about the same time.
        size = len(work) // (4 * len(self._cluster.threads())) + 1
        return self._cluster.spread([work[piece] for piece in pieces(len(work), size)])

    def together(self, *jobs: Callable[[], Any]) -> list[Any]:
        return self._cluster.together(jobs)

    def _tasks(self, function: Callable[..., Any], shared: tuple[object, ...]) -> list["_Placed"]:
        """Neighbours are summed first. So they share a home, and few of their results cross the network."""
        from dask.delayed import delayed

        job = delayed(_Job(function, shared), name=_new_name("job", function), traverse=False)
        name, threads = _new_name("lensq", function), self._cluster.threads()
        return [
            _place(threads[at * len(threads) // len(self._parts)], (name, at), _run, job, part)
            for at, part in enumerate(self._parts)
        ]


class _Placed(NamedTuple):
    task: Any
    home: str


def _place(home: str, key: object, function: Callable[..., Any], *arguments: object) -> _Placed:
    """The home is a hint. Dask moves the task if that worker is gone, or if another is idle."""
    from dask.base import annotate
    from dask.delayed import delayed

    with annotate(workers=[home], allow_other_workers=True):
        return _Placed(delayed(function)(*arguments, dask_key_name=key), home)


class _Job:
    """Dask neither looks inside this nor prints what is in it, which may be large.

    Nor does it see its size, and so it sends the job to the parts and not the parts to the job.
    """

    def __init__(self, function: Callable[..., Any], shared: tuple[object, ...]) -> None:
        self.function, self.shared = function, shared


def _new_name(kind: str, function: Callable[..., Any]) -> str:
    """Dask learns how long tasks take by their names, and places them by that."""
    return f"{kind}_{function.__name__.strip('_')}-{uuid.uuid4().hex}"


def _run(job: _Job, part: Any) -> Any:
    return job.function(part, *job.shared)


def _first_line(error: BaseException) -> str:
    return str(error).partition("\n")[0] or type(error).__name__
