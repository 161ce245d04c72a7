"""Parts that this process takes one at a time, so that only one is ever in memory."""

import pickle
import tempfile
import weakref
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from lensq.errors import UnavailableError
from lensq.linalg.parts import Part, Parts, Result, add, fold


class SequentialParts(Parts[Part]):
    """`parts` is iterated once for each pass. What is kept goes to a temporary file."""

    def __init__(self, parts: Iterable[Part]) -> None:
        self._parts = parts

    def keep(self, function: Callable[..., Result], *shared: object) -> "SequentialParts[Result]":
        return SequentialParts(_Spool(function(part, *shared) for part in self._parts))

    def sum(self, function: Callable[..., Result], *shared: object) -> Result:
        total: Result = fold((function(part, *shared) for part in self._parts), add)
        return total


class _Spool:
    """The file has no name, so nothing else can write to it, and it goes with the process."""

    def __init__(self, parts: Iterable[Any]) -> None:
        self._starts: list[int] = []
        try:
            self._file = tempfile.TemporaryFile(prefix="lensq-")  # noqa: SIM115
            weakref.finalize(self, self._file.close)
            for part in parts:
                self._starts.append(self._file.tell())
                pickle.dump(part, self._file, pickle.HIGHEST_PROTOCOL)
                del part
            self._file.flush()
        except OSError as error:
            raise UnavailableError(
                f"cannot write the fit's temporary file ({error.strerror}): set TMPDIR to a folder with room"
            ) from error

    def __iter__(self) -> Iterator[Any]:
        for start in self._starts:
            self._file.seek(start)
            yield pickle.load(self._file)
