"""Splits text into lines, none of which may pass the limit."""

from collections.abc import Iterable, Iterator

from lensq import limits
from lensq.files.byte_stream import too_long


def split_lines(blocks: Iterable[bytes]) -> Iterator[tuple[int, list[bytes]]]:
    """Runs of lines, each with the number of its first."""
    rest, number = b"", 1
    for block in blocks:
        lines = (rest + block).splitlines(keepends=True) or [b""]
        if len(longest := max(lines, key=len)) > limits.RECORD_BYTES:
            raise too_long(f"line {number + lines.index(longest)}")
        rest = lines.pop()
        yield number, lines
        number += len(lines)
    yield number, [rest]
