"""Walks a JSON text of any size in bounded memory, and decodes the values that it is asked for."""

import codecs
import json
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import accumulate, chain
from typing import Any

import msgspec

from lensq import limits
from lensq.files.byte_stream import BadFileError, too_long

# A comment, or the fence around text that was copied from Markdown.
REMARK = r"(?://|#|```)[^\r\n]*+"
SAMPLE_VALUES = 1000
DEPTH = 4

_BETWEEN = re.compile(rf"[\s,:]*+(?:{REMARK}[\s,:]*+)*+").match
_OPENING = re.compile(r'\{?\s*"[^"]*"').match
_OPEN_STRING = re.compile(r'"(?:[^"\\\n]|\\.)*+\\?\Z').match
_decode = json.JSONDecoder().raw_decode


class _LongError(BadFileError):
    """The value is too long to be one record, but may be a list or object of records."""


class Scanner:
    """`reads` counts the blocks that it has read, so that a caller can bound what it gathers."""

    def __init__(self, blocks: Iterable[bytes]) -> None:
        self.line, self.reads, self._failed = 1, 0, -1
        self._blocks = codecs.iterdecode(chain(blocks, [b"\n"]), "utf-8", "surrogateescape")
        self._text, self._at, self._counted = "", 0, 0

    def peek(self) -> str:
        """The first character of what comes next, or nothing at the end."""
        while True:
            self._at = at = _BETWEEN(self._text, start := self._at).end()  # type: ignore[union-attr]
            if len(self._text) - at > limits.RECORD_BYTES or (block := next(self._blocks, None)) is None:
                self.line += self._text.count("\n", self._counted, at)
                self._counted = at
                return self._text[at : at + 1]
            # A comment may go on in the next block, so only whole lines are left behind.
            start = max(start, self._text.rfind("\n", start, at))
            if at - start > limits.RECORD_BYTES:
                raise too_long(f"line {self.line}")
            self.line += self._text.count("\n", self._counted, start)
            self._text, self._at, self._counted = self._text[start:] + block, 0, 0
            self.reads += 1

    def value(self) -> Any:
        """Decode the value that the last `peek` found."""
        text, start, problem = self._text, self._at, ""
        try:
            value, end = _decode(text, start)
            if end - start <= limits.RECORD_BYTES:
                self._at = end
                return value
        except json.JSONDecodeError as error:
            end = len(text) if _OPEN_STRING(text, error.pos) else error.pos
            problem = error.msg if text[end:].strip() else "the file ends too soon"
        except (ValueError, RecursionError):
            end, problem = len(text), "it nests too deeply, or holds too long a number"
        if problem and end - start < limits.RECORD_BYTES - 16:
            line = self.line + text.count("\n", start, min(end, len(text) - 1))
            raise BadFileError(f"line {line} is not valid JSON: {problem}")
        raise _LongError(str(too_long(f"the record at line {self.line}")))

    def more(self, brackets: str) -> tuple[list[int], Any]:
        """The lines and values of many further members at once, or of none. This is only a faster way."""
        found = self.peek() and self._failed != self.reads and _OPENING(self._text, self._at)
        # A record is likely to begin as the one before did. If the cut is wrong, the text is no JSON.
        mark = (found[0] if brackets == "[]" else ",") if found else "\0"
        pieces = self._text[self._at : self._at + limits.RECORD_BYTES].split(mark)[:-1] if found else []
        text, self._failed = mark.join(pieces), self.reads
        with suppress(msgspec.DecodeError, UnicodeError, RecursionError):
            values = msgspec.json.decode(brackets[0] + text.rstrip(", \t\r\n") + brackets[1])
            if values and (brackets == "{}" or len(values) == len(pieces) - 1):
                self._at, self._failed = self._at + len(text), -1
                steps = ((mark + piece).count("\n") for piece in pieces[1:-1])
                return list(accumulate(steps, initial=self.line)), values
        return [], {}

    def members(self) -> Iterator[Any]:
        """The keys of the object that comes next, or a None for each element of the list.

        The caller moves past each one's value.
        """
        closer = "]" if self.peek() == "[" else "}"
        self._at += 1
        while (start := self.peek()) != closer:
            key = str(self.value()) if closer == "}" or not start else None
            if key is not None:
                self.peek()
            yield key
        self._at += 1

    def sketch(self, depth: int = 0) -> Any:
        """Move past the next value and return it, with a long list or object cut to its first members."""
        opener = self.peek()
        try:
            return self.value()
        except _LongError as refusal:
            if opener not in "[{" or depth > DEPTH:
                raise
            found: dict[Any, Any] = {}
            for key in self.members():
                member = self.sketch(depth + 1)
                if key is None and not found and type(member) not in (dict, list):
                    raise refusal from None
                if len(found) < SAMPLE_VALUES:
                    found[len(found) if key is None else key] = member
                else:
                    self.more("[]" if key is None else "{}")
            return list(found.values()) if opener == "[" else found
