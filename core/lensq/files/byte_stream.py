"""Gives the bytes of a file or of standard input, decompressed, as often as they are needed."""

import bz2
import gzip
import hashlib
import io
import lzma
import os
import re
import shutil
import sys
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import IO, Any, TypeAlias, cast

from lensq import limits
from lensq.errors import InvalidInputError, UnavailableError

Path: TypeAlias = str | os.PathLike[str]

BLOCK_BYTES = 4 * 2**20

_COMPRESSIONS: dict[str, tuple[bytes, Callable[[IO[bytes]], Any]]] = {
    "gzip": (rb"\x1f\x8b", gzip.open),
    "bzip2": (rb"BZh\d1AY&SY", bz2.open),
    "xz": (rb"\xfd7zXZ\0", lzma.open),
}


class BadFileError(InvalidInputError):
    """The whole file cannot be read as it is, where a plain InvalidInputError spoils one row."""


class EmptyError(BadFileError):
    """The file has no rows, which is no fault in one part of many."""


def too_long(what: str) -> BadFileError:
    return BadFileError(f"{what} is longer than the limit of {limits.RECORD_BYTES} bytes")


class ByteStream:
    """A file, or one `member` of it if it is a zip archive.

    `position` is how far into its `size` stored bytes the latest read got.
    """

    def __init__(self, name: str, file: IO[bytes], member: str | None = None) -> None:
        self.name = name
        self.size = file.seek(0, os.SEEK_END)
        self.position = 0
        self._file = file
        self._member = member
        self.compression: str | None = None
        start = self.start(16)
        self.compression = next((k for k, (mark, _) in _COMPRESSIONS.items() if re.match(mark, start)), None)

    def open(self) -> IO[bytes]:
        """A reader with a position of its own, so that one pass can look ahead of another."""
        stream: IO[bytes] = io.BufferedReader(_Cursor(self, self._file))
        if self._member is not None:
            with damage_errors("a zip archive"):
                stream = zipfile.ZipFile(stream).open(self._member)  # noqa: SIM115
        return cast(IO[bytes], _COMPRESSIONS[self.compression][1](stream) if self.compression else stream)

    def members(self) -> list[str]:
        """The files in it, if it is a zip archive."""
        if self.start(4) != b"PK\x03\x04":
            return []
        with damage_errors("a zip archive"), zipfile.ZipFile(self.open()) as archive:
            return [member for member in archive.namelist() if not member.endswith("/")]

    @contextmanager
    def member(self, member: str) -> Iterator["ByteStream"]:
        with named_errors(name := f"{self.name}/{member}"):
            yield ByteStream(name, self._file, member)

    def start(self, size: int) -> bytes:
        with self.open() as stream:
            return stream.read(size)

    def blocks(self) -> Iterator[bytes]:
        with self.open() as stream:
            while block := stream.read(BLOCK_BYTES):
                yield block

    def digest(self) -> str:
        """A hash of the content, whatever the file's name or compression."""
        with self.open() as stream:
            return hashlib.file_digest(cast(Any, stream), "sha256").hexdigest()


class _Cursor(io.RawIOBase):
    def __init__(self, source: ByteStream, file: IO[bytes]) -> None:
        self._source, self._file, self._at = source, file, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._at = max(0, offset + (0, self._at, self._source.size)[whence])
        return self._at

    def readinto(self, buffer: Any) -> int:
        # Never past the size at opening: every pass over a growing log must see the same bytes.
        self._file.seek(self._at)
        data = self._file.read(max(0, min(len(buffer), self._source.size - self._at)))
        buffer[: len(data)] = data
        self._at = self._source.position = self._at + len(data)
        return len(data)


@contextmanager
def open_source(path: Path, name: str | None = None) -> Iterator[ByteStream]:
    """Open a path, or standard input for "-". Whatever goes wrong inside is reported under its name."""
    path = os.fspath(path)
    name = os.fsencode(name or name_of(path)).decode(errors="replace")
    with ExitStack() as stack:
        try:
            file = sys.stdin.buffer if path == "-" else stack.enter_context(open(path, "rb"))
        except OSError as error:
            raise InvalidInputError(f"cannot read {path}: {error.strerror}") from None
        if path == "-" or not file.seekable():
            with scratch_errors():
                copy = stack.enter_context(tempfile.TemporaryFile())
                shutil.copyfileobj(file, copy)
                copy.flush()
            file = copy
        with named_errors(name):
            yield ByteStream(name, file)


def name_of(path: Path) -> str:
    name = "stdin" if os.fspath(path) == "-" else os.path.basename(os.path.abspath(path))
    return os.fsencode(name).decode(errors="replace")


@contextmanager
def named_errors(name: str) -> Iterator[None]:
    try:
        yield
    except BadFileError as error:
        raise InvalidInputError(f"{name}: {error}") from None
    except (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        raise InvalidInputError(f"{name}: the file is damaged or cut short: {error}") from None


@contextmanager
def scratch_errors() -> Iterator[None]:
    """Around writes to a temporary file, whose failure is no fault of the input."""
    try:
        yield
    except OSError as error:
        raise UnavailableError(
            f"cannot write a temporary file: {error.strerror or error}; set TMPDIR to a folder with room"
        ) from None


@contextmanager
def damage_errors(kind: str) -> Iterator[None]:
    """Around a library's reader. Those raise nearly anything when a file is damaged."""
    try:
        yield
    except BadFileError:
        raise
    except Exception as error:
        detail = " ".join(str(error).split())[:200] or type(error).__name__
        raise BadFileError(f"cannot be read as {kind}: {detail}") from None
