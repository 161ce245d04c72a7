"""Keeps compiled kernels current after an upgrade, and usable on a read-only file system."""

import atexit
import hashlib
import os
import shutil
import sys
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba


def expire_with_package(compiled: Any) -> None:
    """Numba checks only a kernel's own file, though it compiles in the kernels and constants of others."""
    # Numba has no public way to do this, and no cache at all under NUMBA_DISABLE_JIT.
    with suppress(AttributeError):
        index = compiled._cache._cache_file
        index._source_stamp = index._source_stamp, _digest(compiled.__module__.partition(".")[0])


@cache
def _digest(package: str) -> bytes:
    files = (file for folder in sys.modules[package].__path__ for file in sorted(Path(folder).rglob("*.py")))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files if file.is_file())).digest()


def make_cache_writable() -> None:
    """Numba ignores a NUMBA_CACHE_DIR that it cannot write to, so point it at a private copy."""
    shipped = numba.config.CACHE_DIR
    if not os.path.isdir(shipped) or os.access(shipped, os.W_OK):
        return
    with suppress(OSError):
        copy = tempfile.mkdtemp(prefix="lensq-kernels-")
        atexit.register(shutil.rmtree, copy, ignore_errors=True)
        for place, _, files in os.walk(shipped):
            # Not copytree, which would also copy the lack of write permission.
            os.makedirs(folder := os.path.join(copy, os.path.relpath(place, shipped)), exist_ok=True)
            for file in files:
                shutil.copyfile(os.path.join(place, file), os.path.join(folder, file))
        # Child processes share the copy.
        numba.config.CACHE_DIR = os.environ["NUMBA_CACHE_DIR"] = copy
