"""Walks a JSON text of any size in bounded memory. It finds where values lie, and msgspec decodes them."""

import json
import re
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from lensq import limits
from lensq.files.byte_stream import RefusedError, too_long
from lensq.linalg.arrays import Indices
from lensq.linalg.jit import kernel

# A comment, or the fence around text that was copied from Markdown.
REMARK = r"(?://|#|```)[^\r\n]*+"
SAMPLE_VALUES = 1000

_BETWEEN = re.compile(rf"(?:[\s,:]+|{REMARK})*+".encode())
_CLOSERS = {b"[": b"]", b"{": b"}"}
_RUN_VALUES = 100_000
_DEPTH = 4
_LF, _SPACE, _QUOTE, _BACKSLASH, _COMMA, _COLON = b'\n "\\,:'
_OPENING, _CLOSING, _REMARKING = tuple(b"[{"), tuple(b"]}"), tuple(b"/#`")


def decode(raw: bytes) -> Any:
    try:
        return msgspec.json.decode(raw)
    except (msgspec.DecodeError, UnicodeDecodeError):
        # Python writes NaN, which is not JSON but may well stand in a key that is ignored.
        return json.loads(raw.decode(errors="surrogateescape"))


class Scanner:
    """An object's keys and values come alike, in turn."""

    def __init__(self, blocks: Iterable[bytes]) -> None:
        self.line = 1
        self._blocks = chain(blocks, [b"\n"])
        self._text, self._at = b"", 0
        self._closers: list[bytes] = []

    def peek(self) -> bytes:
        """The first byte of what comes next, or nothing at the end."""
        while True:
            while len(self._text) - self._at <= limits.RECORD_BYTES and (
                (block := next(self._blocks, None)) is not None
            ):
                self._text, self._at = self._text[self._at :] + block, 0
            between = _BETWEEN.match(self._text, self._at)[0]  # type: ignore[index]
            if not between:
                return self._text[self._at : self._at + 1]
            self._at += len(between)
            self.line += between.count(b"\n")

    def take(self, most: int = _RUN_VALUES, *, keep: bool = True) -> tuple[Indices, list[Any]]:
        """The lines of the next whole values, and the values if they are kept. A long one stops the run."""
        self.peek()
        spans = np.empty((most, 3), np.int64)
        text = self._text
        count, self._at, self.line = _scan(
            np.frombuffer(text, np.uint8), self._at, self.line, limits.RECORD_BYTES, spans
        )
        starts, ends, lines = spans[:count].T
        values: list[Any] = []
        try:
            for start, end in zip(starts.tolist(), ends.tolist(), strict=True) if keep else ():
                values.append(decode(text[start:end]))
        except json.JSONDecodeError as error:
            raise _invalid(lines[len(values)] + error.lineno - 1, error.msg) from None
        except (ValueError, RecursionError):
            raise _invalid(lines[len(values)], "it nests too deeply, or holds too long a number") from None
        return lines, values

    def enter(self) -> None:
        """Step into the list or object that comes next."""
        if (opener := self.peek()) not in _CLOSERS or len(self._closers) > _DEPTH:
            raise self.stuck()
        self._closers.append(_CLOSERS[opener])
        self._at += 1

    def leave(self) -> bool:
        """Step out, if the list or object ends here."""
        if self.peek() != self._closers[-1]:
            return False
        self._closers.pop()
        self._at += 1
        return True

    def stuck(self) -> RefusedError:
        """Why no value could be taken."""
        if self.peek() in (b"]", b"}", b"/", b"`"):
            return _invalid(self.line, f"it has a stray {self.peek().decode()}")
        if len(self._text) - self._at > limits.RECORD_BYTES:
            return too_long(f"the record at line {self.line}")
        return _invalid(self.line + self._text.count(b"\n", self._at, -1), "the file ends too soon")

    def runs(self, step: int = 1) -> Iterator[tuple[Indices, list[Any]]]:
        """The members of the list or object that comes next, in runs of a multiple of `step`."""
        self.enter()
        while not self.leave():
            lines, values = self.take()
            if not values and self.peek() == b"[" and step == 1:
                yield from self.runs()
                continue
            if not values or (len(values) % step and len(values := values + self.take(1)[1]) % step):
                raise self.stuck()
            yield lines[::step], values

    def each_key(self) -> Iterator[str]:
        """The keys of the object that comes next. The caller moves past each one's value."""
        self.enter()
        while not self.leave():
            if not (key := self.take(1)[1]):
                raise self.stuck()
            yield str(key[0])

    def sketch(self) -> Any:
        """Move past the next value and return it, with a long list or object cut to its first members."""
        if whole := self.take(1)[1]:
            return whole[0]
        refusal, is_list = self.stuck(), self.peek() == b"["
        self.enter()
        members: list[Any] = []
        while not self.leave():
            wanted = 2 * SAMPLE_VALUES - len(members)
            lines, values = self.take(wanted or _RUN_VALUES, keep=wanted > 0)
            members += values if len(lines) else [self.sketch()][:wanted]
            if is_list and type(members[0]) not in (dict, list):
                raise refusal
        return members if is_list else dict(zip(map(str, members[::2]), members[1::2], strict=False))


def _invalid(line: int, problem: str) -> RefusedError:
    return RefusedError(f"line {line} is not valid JSON: {problem}")


@kernel
def _scan(text: NDArray[np.uint8], at: int, line: int, longest: int, spans: Indices) -> tuple[int, int, int]:
    """Fill in the start, end and line of whole values. Returns their count, and the place and line after."""
    count, size = 0, len(text)
    while count < len(spans):
        while at < size and (text[at] <= _SPACE or text[at] == _COMMA or text[at] == _COLON):
            line += text[at] == _LF
            at += 1
        if at == size or text[at] in _CLOSING or text[at] in _REMARKING:
            break
        end, stop = at, min(size, at + longest + 1)
        depth = breaks = 0
        whole = False
        while end < stop and not whole:
            byte = text[end]
            end += 1
            if byte == _QUOTE:
                while end < stop and text[end] != _QUOTE:
                    end += 2 if text[end] == _BACKSLASH else 1
                whole = depth == 0 and end < stop
                end += 1
            elif byte in _OPENING:
                depth += 1
            elif byte in _CLOSING:
                depth -= 1
                whole = depth == 0
            elif depth:
                breaks += byte == _LF
            elif end < stop:
                whole = text[end] <= _SPACE or text[end] == _COMMA or text[end] in _CLOSING
        if not whole:
            break
        spans[count, 0], spans[count, 1], spans[count, 2] = at, end, line
        count, at, line = count + 1, end, line + breaks
    return count, at, line
