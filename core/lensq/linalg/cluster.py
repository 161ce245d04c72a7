"""Parts on the workers of a Dask cluster. Dask places them, spills them, and remakes those that are lost."""

import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from typing import Any

from lensq.errors import InvalidInputError, UnavailableError
from lensq.linalg.parts import Part, Parts, Result, add, fold
from lensq.linalg.threads import pieces

# How long a scheduler may take to answer, and how long it may be without a worker.
PATIENCE_SECONDS = 30.0
_POLL_SECONDS = 2.0


class Cluster:
    """A connection to a scheduler, from `connect`."""

    def __init__(self, client: Any, address: str) -> None:
        self._client, self._address = client, address

    def spread(self, parts: Sequence[Part]) -> "Parts[Part]":
        """They should be small, and say where the data is: a lost part is remade from these."""
        return _Spread(self, parts)

    def threads(self) -> int:
        """How many tasks it can run at once. It waits for a first worker."""
        deadline = time.monotonic() + PATIENCE_SECONDS
        while True:
            with self._translated():
                if self._client.status != "running":
                    raise ConnectionError("the scheduler closed the connection")
                if count := sum(self._client.nthreads().values()):
                    return int(count)
            if time.monotonic() > deadline:
                raise UnavailableError(f"the cluster at {self._address} has no worker: start `dask worker`")
            time.sleep(0.2)

    def compute(self, tasks: list[Any]) -> list[Any]:
        """Futures of these tasks, once all are done."""
        import dask
        import distributed

        self.threads()
        # A block that was scattered would be lost with its worker. In the graph, the scheduler keeps it.
        with self._translated(), dask.config.set({"distributed.admin.large-graph-warning-threshold": 2**62}):
            futures: list[Any] = self._client.compute(tasks)
            while True:
                try:
                    distributed.wait(futures, _POLL_SECONDS)
                    break
                except TimeoutError:
                    self.threads()
            for future in futures:
                if future.status == "error":
                    future.result()
        return futures

    def result(self, task: Any) -> Any:
        with self._translated():
            return self.compute([task])[0].result()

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
        import distributed
    except ImportError:
        raise InvalidInputError("cluster needs Dask: install lensq with its extra, as '.[cluster]'") from None
    try:
        client = distributed.Client(address, timeout=PATIENCE_SECONDS, set_as_default=False, name="lensq")
    except OSError as error:
        raise UnavailableError(f"cannot reach the cluster at {address}: {_first_line(error)}") from None
    except (ValueError, TypeError) as error:
        raise InvalidInputError(
            f"cluster must be a scheduler's address, such as tcp://host:8786: {_first_line(error)}"
        ) from None
    try:
        with client.as_current():
            yield Cluster(client, address)
    finally:
        client.close()


class _Spread(Parts[Part]):
    def __init__(self, cluster: Cluster, parts: Sequence[Any]) -> None:
        self._cluster, self._parts = cluster, parts

    def keep(self, function: Callable[..., Result], *shared: object) -> "_Spread[Result]":
        return _Spread(self._cluster, self._cluster.compute(self._tasks(function, shared)))

    def sum(self, function: Callable[..., Result], *shared: object) -> Result:
        from dask.delayed import delayed

        def join(left: Any, right: Any) -> Any:
            return delayed(add)(left, right, dask_key_name=_new_name("add", function))

        total: Result = self._cluster.result(fold(self._tasks(function, shared), join))
        return total

    def deal(self, work: Sequence[Result]) -> Parts[Sequence[Result]]:
        # A few for each thread, so that all finish at about the same time.
        size = len(work) // (4 * self._cluster.threads()) + 1
        return self._cluster.spread([work[piece] for piece in pieces(len(work), size)])

    def _tasks(self, function: Callable[..., Any], shared: tuple[object, ...]) -> list[Any]:
        from dask.delayed import delayed

        # A pair makes a group of its own. Tasks that need only one small group are dealt to all workers.
        job = delayed(_Job(function, shared), name=(_new_name("job", function), 0), traverse=False)
        name = _new_name("lensq", function)
        return [delayed(_run)(job, part, dask_key_name=(name, at)) for at, part in enumerate(self._parts)]


class _Job:
    """Dask neither looks inside this nor prints what is in it, which may be a database's address.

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
