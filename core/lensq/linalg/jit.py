"""The one way a hot loop is compiled: without the GIL, and cached on disk."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from lensq.linalg.kernel_cache import expire_with_imports, make_cache_writable

_Function = TypeVar("_Function", bound=Callable[..., Any])

make_cache_writable()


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
    expire_with_imports(compiled)
    return cast(_Function, compiled)


@kernel
def prefetch_row(matrix: Any, row: int) -> None:
    """Start to load the beginning of a row into the cache. The CPU follows a longer one by itself."""
    prefetch(matrix, row, 0, min(matrix.shape[1], 512 // matrix.itemsize))


@kernel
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
