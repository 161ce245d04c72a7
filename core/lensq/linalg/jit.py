"""Compiles hot loops, called kernels, to machine code that runs without the GIL and is cached on disk."""

import gc
import logging
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from llvmlite import ir
from numba.core import cgutils, event
from numba.extending import intrinsic, register_jitable

from lensq.linalg.kernel_cache import expire_with_imports, make_cache_writable

_Function = TypeVar("_Function", bound=Callable[..., Any])

_REORDERED = {"reassoc", "contract"}

make_cache_writable()


def kernel(function: _Function) -> _Function:
    """Compile with strict floating point."""
    return _compile(function, fastmath=False)


def simd_kernel(function: _Function) -> _Function:
    """Compile with leave to reorder sums, which vectorises dot products. NaN and infinity still work."""
    return _compile(function, fastmath=_REORDERED)


def subkernel(function: _Function) -> _Function:
    """A `kernel` that only kernels call. It needs no wrapper for Python, and so compiles sooner."""
    return cast(_Function, register_jitable(fastmath=False)(function))


def simd_subkernel(function: _Function) -> _Function:
    return cast(_Function, register_jitable(fastmath=_REORDERED)(function))


def _compile(function: _Function, fastmath: bool | set[str]) -> _Function:
    options = {"nogil": True, "fastmath": fastmath, "no_cfunc_wrapper": True}
    try:
        compiled = numba.njit(cache=True, **options)(function)
    except RuntimeError:
        # Neither the package's folder nor the home folder is writable.
        compiled = numba.njit(**options)(function)
    expire_with_imports(compiled)
    return cast(_Function, compiled)


class _Compilations(event.Listener):  # type: ignore[misc]
    """Logs each one, and pauses the garbage collector, which would take a seventh of their time."""

    def __init__(self) -> None:
        # Compilations nest, under one lock.
        self._was_on: list[bool] = []

    def on_start(self, compilation: Any) -> None:
        logging.getLogger(__name__).debug("compiling %s", compilation.data["dispatcher"].py_func.__name__)
        self._was_on.append(gc.isenabled())
        gc.disable()

    def on_end(self, compilation: Any) -> None:
        if self._was_on and self._was_on.pop():
            gc.enable()


event.register("numba:compile", _Compilations())


@subkernel
def prefetch_row(matrix: Any, row: int) -> None:
    """Start to load the beginning of a row into the cache. The CPU follows a longer one by itself."""
    prefetch(matrix, row, 0, min(matrix.shape[1], 512 // matrix.itemsize))


@subkernel
def prefetch(matrix: Any, row: int, first: int, count: int) -> None:
    """Start to load `count` entries of a row into the cache."""
    start = numba.int64(matrix.ctypes.data) + row * matrix.strides[0] + first * matrix.itemsize
    for offset in range(0, count * matrix.itemsize, 64):
        _prefetch(start + offset)


@intrinsic  # type: ignore[untyped-decorator]
def _prefetch(typing_context: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        whole, pointer = ir.IntType(32), builder.inttoptr(arguments[0], cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [pointer.type, whole, whole, whole])
        # For reading, into every level of the cache, as data.
        builder.call(
            builder.module.declare_intrinsic("llvm.prefetch", [pointer.type], kind),
            [pointer, whole(0), whole(3), whole(1)],
        )

    return numba.void(address), generate
