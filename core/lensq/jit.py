"""The one way a hot loop is compiled: without the GIL, and cached on disk."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

_Function = TypeVar("_Function", bound=Callable[..., Any])


def kernel(function: _Function) -> _Function:
    """Compile with strict floating point."""
    return _compile(function, fastmath=False)


def simd_kernel(function: _Function) -> _Function:
    """Compile with leave to reorder sums, which vectorises dot products. NaN and infinity still work."""
    return _compile(function, fastmath={"reassoc", "contract"})


def _compile(function: _Function, fastmath: bool | set[str]) -> _Function:
    try:
        compiled = numba.njit(nogil=True, cache=True, fastmath=fastmath)(function)
    except RuntimeError:
        # Neither the package's folder nor the home folder is writable.
        compiled = numba.njit(nogil=True, fastmath=fastmath)(function)
    return cast(_Function, compiled)
