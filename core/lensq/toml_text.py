"""Reads a TOML text, and names the line at fault in an error about it."""

import tomllib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

from lensq import limits
from lensq.errors import InvalidInputError, LimitError


def read_toml(source: str) -> dict[str, Any]:
    if len(source) > limits.PLACEMENT_LENGTH:
        raise LimitError(f"the file has more than the limit of {limits.PLACEMENT_LENGTH} characters")
    try:
        return tomllib.loads(source)
    except (ValueError, RecursionError) as error:
        reason = str(error).replace("end of document", f"line {len(source.splitlines())}")
        raise InvalidInputError(f"the file is not valid TOML: {reason}") from None


@contextmanager
def blaming(source: str, *path: str) -> Iterator[None]:
    """Put the line that defines the key at `path` before the message of an error."""
    try:
        yield
    except InvalidInputError as error:
        raise type(error)(f"line {_line_of(source, path)}: {error}") from None


def _line_of(source: str, path: tuple[str, ...]) -> int:
    # tomllib keeps no positions. The key is on the last line that names it and that it is not defined before.
    lines = source.split("\n")
    for at in reversed(range(len(lines)) if path else ()):
        if path[-1] in lines[at]:
            with suppress(tomllib.TOMLDecodeError):
                if not _has(tomllib.loads("\n".join([*lines[:at], ""])), path):
                    return at + 1
    return _line_of(source, path[:-1]) if path else 1


def _has(table: Any, path: tuple[str, ...]) -> bool:
    return not path or (isinstance(table, Mapping) and path[0] in table and _has(table[path[0]], path[1:]))
