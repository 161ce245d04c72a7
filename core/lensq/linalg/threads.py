"""A bounded pool of threads for the fits.

BLAS threads spin while they wait for each other, which on busy cores can make a fit many times slower. So
BLAS is held to one thread, and the work is cut into pieces for threads that sleep. The pieces do not depend
on the number of threads, so neither does the result.
"""

from collections.abc import Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

_MOST_THREADS = 8


@cache
def _blas() -> Any:
    return ThreadpoolController().select(user_api="blas")


def one_blas_thread() -> AbstractContextManager[object]:
    limit: AbstractContextManager[object] = _blas().limit(limits=1)
    return limit


@contextmanager
def thread_pool() -> Iterator[Executor]:
    """As many threads as BLAS was allowed (so OMP_NUM_THREADS is obeyed), while BLAS itself has one."""
    allowed = min((library["num_threads"] for library in _blas().info()), default=1)
    with one_blas_thread(), ThreadPoolExecutor(min(allowed, _MOST_THREADS), "lensq-fit") as pool:
        yield pool


def pieces(length: int, size: int) -> list[slice]:
    return [slice(start, min(start + size, length)) for start in range(0, length, size)]
