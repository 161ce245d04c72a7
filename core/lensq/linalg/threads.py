"""A bounded pool of threads for the fits.

BLAS threads spin while they wait for each other, which on busy cores can make a fit many times slower. So
BLAS is held to one thread, and the work is cut into pieces for threads that sleep. The result does not depend
on the number of threads.
"""

import threading
from collections.abc import Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

_MOST_THREADS = 8
_lock, _limit, _holders = threading.Lock(), ExitStack(), 0


@cache
def _blas() -> Any:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """The limit is the whole process's, so the last thread to leave lifts it."""
    global _holders
    with _lock:
        if _holders == 0:
            _limit.enter_context(_blas().limit(limits=1))
        _holders += 1
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            if _holders == 0:
                _limit.close()


def thread_count() -> int:
    """As many as BLAS is allowed, so that OMP_NUM_THREADS is obeyed."""
    allowed: int = min((library["num_threads"] for library in _blas().info()), default=1)
    return min(allowed, _MOST_THREADS)


@contextmanager
def thread_pool() -> Iterator[Executor]:
    """That many threads, while BLAS itself has one."""
    count = thread_count()
    with one_blas_thread(), ThreadPoolExecutor(count, "lensq-fit") as pool:
        yield pool


def pieces(length: int, size: int) -> list[slice]:
    return [slice(start, min(start + size, length)) for start in range(0, length, size)]
