"""Keeps compiled kernels usable on a read-only file system."""

import atexit
import os
import shutil
import tempfile
from contextlib import suppress

import numba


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
