"""Reads a TOML text, and names the line at fault in an error about it."""

import re
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, TypeAlias

from lensq import limits
from lensq.errors import InvalidInputError, LimitError

# The keys that lead to a value, with an index from 0 for each list on the way.
KeyPath: TypeAlias = tuple[str | int, ...]

_STATEMENT = re.compile(r"""\s*(\[|([\w\-. \t]|"[^"]*"|'[^']*')+=)""")


class TextError(InvalidInputError):
    """A fault in a text. `cause` is the message without its line."""

    line = 1
    path: KeyPath = ()
    cause = ""

    def at(self, line: int, path: KeyPath, cause: str) -> "TextError":
        self.line, self.path, self.cause = line, path, cause
        return self


class TextLimitError(TextError, LimitError):
    pass


def read_toml(source: str) -> dict[str, Any]:
    if len(source) > limits.PLACEMENT_LENGTH:
        cause = f"the file has more than the limit of {limits.PLACEMENT_LENGTH} characters"
        raise TextLimitError(cause).at(1, (), cause)
    try:
        source.encode()
        return tomllib.loads(source)
    except (ValueError, RecursionError) as error:
        reason = str(error).replace("end of document", f"line {len(source.splitlines())}")
        # Before Python 3.14, only the message has the line.
        line = re.search(r"\(at line (\d+)[^(]*$", reason)
        cause = f"the file is not valid TOML: {reason}"
        raise TextError(cause).at(int(line[1]) if line else 1, (), cause) from None


@contextmanager
def blaming(source: str, *path: str | int) -> Iterator[None]:
    """Put the line that defines the key at `path` before the message of an error."""
    try:
        yield
    except TextError:
        raise
    except InvalidInputError as error:
        line, kind = line_of(source, path), TextLimitError if isinstance(error, LimitError) else TextError
        raise kind(f"line {line}: {error}").at(line, path, str(error)) from None


def line_of(source: str, path: KeyPath) -> int:
    """The line, from 1, of a valid text that defines the key, or as much of its path as the text has."""
    lines, whole = source.split("\n"), tomllib.loads(source)
    while not _has(whole, path):
        path = path[:-1]
    # tomllib keeps no positions. So bisect for the longest head of the text that lacks the key.
    cuts, first = [at for at, line in enumerate(lines) if _STATEMENT.match(line)], 0
    while path and cuts:
        cut = cuts.pop(middle := len(cuts) // 2)
        # A cut inside a list or a string tells nothing.
        with suppress(tomllib.TOMLDecodeError):
            if _has(tomllib.loads("\n".join([*lines[:cut], ""])), path):
                del cuts[middle:]
            else:
                first, cuts = cut, cuts[middle:]
    index = next((key for key in path if isinstance(key, int)), None)
    if index is not None and re.search(r"=\s*\[\s*$", lines[first]) and "{" in lines[first + 1]:
        # The list is written inline, with a table to a line.
        tables = [at for at in range(first, len(lines)) if lines[at].lstrip().startswith("{")]
        first = tables[index] if index < len(tables) else first
    return first + 1


def _has(value: Any, path: KeyPath) -> bool:
    for key in path:
        keys = range(len(value)) if isinstance(value, list) else value if isinstance(value, dict) else ()
        if key not in keys:
            return False
        value = value[key]
    return True
