"""Keeps compiled kernels current after an upgrade, and usable on a read-only file system."""

import atexit
import hashlib
import os
import re
import shutil
import sys
import tempfile
from contextlib import suppress
from functools import cache
from importlib.util import resolve_name
from pathlib import Path
from typing import Any

import numba

_IMPORT = re.compile(rb"^(?:from ([\w.]+) )?import (\([^)]*\)|.*)", re.MULTILINE)


def expire_with_imports(compiled: Any) -> None:
    """Numba checks only a kernel's own file, though it compiles in the kernels and constants of others."""
    # Numba has no public way to do this, and no cache at all under NUMBA_DISABLE_JIT.
    with suppress(AttributeError):
        index = compiled._cache._cache_file
        index._source_stamp = index._source_stamp, _digest(compiled.__module__)


@cache
def _digest(module: str) -> bytes:
    """A hash of the module, and of every module of its package that it imports, directly or not."""
    found: dict[str, bytes] = {}
    waiting = [module]
    while waiting:
        if (name := waiting.pop()) not in found:
            found[name], imported = _source(name)
            waiting += imported
    return hashlib.sha256(b"".join(found[name] for name in sorted(found))).digest()


@cache
def _source(module: str) -> tuple[bytes, list[str]]:
    """The module's text, and the names in its package that its top-level imports may stand for."""
    root, *parts = module.split(".")
    path = Path(sys.modules[root].__path__[0], *parts)
    file = path / "__init__.py" if path.is_dir() else path.with_suffix(".py")
    if not file.is_file():
        return b"", []
    text, imported = file.read_bytes(), []
    package = module if path.is_dir() else module.rpartition(".")[0]
    for origin, listed in _IMPORT.findall(text):
        names = re.findall(r"[\w.]+", listed.decode())
        if origin:
            origin = resolve_name(origin.decode(), package)
            names = [origin, *(f"{origin}.{name}" for name in names)]
        imported += [name for name in names if name.partition(".")[0] == root]
    return text, imported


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
