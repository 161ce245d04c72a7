"""Splits delimited text into rows of cells.

Neither Python's csv module nor Arrow's reader takes `::`, tells a quoted space from padding, or keeps the
line number of each row while skipping the bad ones. This does, at Arrow's speed.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from lensq import limits
from lensq.files.byte_stream import too_long
from lensq.files.cells import elements, lists_of
from lensq.linalg.arrays import Array, Indices, Mask
from lensq.linalg.jit import kernel, subkernel

_TAB, _LF, _CR, _SPACE, _QUOTE = b'\t\n\r "'
_UNCLOSED, _UNKNOWN = -1, -2
_ROW_BYTES = limits.RECORD_BYTES


@dataclass(frozen=True, slots=True)
class SplitRows:
    """The rows of one block that are not blank. Widths stop at a row's last cell that is not empty."""

    text: bytes
    cells: Any
    firsts: Indices
    widths: Indices
    lines: Indices
    starts: Indices
    ends: Indices
    unclosed: Mask

    def raw(self, row: int) -> bytes:
        return self.text[self.starts[row] : self.ends[row]]

    def row(self, row: int) -> list[str]:
        cells = self.cells.slice(self.firsts[row], self.widths[row])
        return [cell.decode(errors="replace") for cell in cells.to_pylist()]

    def column(self, column: int, rows: Indices) -> Any:
        """One cell of each given row, as bytes."""
        empty = len(self.cells) - 1
        return self.cells.take(np.where(column < self.widths[rows], self.firsts[rows] + column, empty))

    def rest(self, column: int, rows: Indices) -> Any:
        """Each given row's cells from `column` on, as a list."""
        sizes = np.maximum(self.widths[rows] - column, 0)
        owners, places = elements(sizes)
        return lists_of(self.cells.take(self.firsts[rows][owners] + column + places), sizes)


def split_rows(
    blocks: Iterable[bytes], delimiter: str, *, quotes: bool = True, line: int = 1
) -> Iterator[SplitRows]:
    """Cells are trimmed unless quoted. A space as the delimiter stands for any run of spaces and tabs."""
    mark = np.frombuffer(delimiter.encode(), np.uint8)
    rest = b""
    for block in blocks:
        rows, rest, line = _split_block(rest + block, mark, quotes, line, final=False)
        yield rows
        if len(rest) > 2 * _ROW_BYTES:
            raise too_long(f"line {line}")
    if rest:
        yield _split_block(rest, mark, quotes, line, final=True)[0]


def _split_block(
    text: bytes, mark: Array, quotes: bool, line: int, final: bool
) -> tuple[SplitRows, bytes, int]:
    # Sized for the worst case. Pages that the kernel never touches cost nothing.
    content = np.empty(len(text), np.uint8)
    offsets = np.empty(len(text) + 3, np.int32)
    table = np.empty((text.count(b"\n") + text.count(b"\r") + 1, 6), np.int64)
    count, cells, used, line = _split(
        np.frombuffer(text, np.uint8), mark, quotes, line, final, content, offsets, table
    )
    offsets[cells + 1] = offsets[cells]
    array = pa.Array.from_buffers(
        pa.binary(), cells + 1, [None, pa.py_buffer(offsets), pa.py_buffer(content)]
    )
    firsts, widths, lines, starts, ends, unclosed = table[:count].T
    if len(long := lines[ends - starts > _ROW_BYTES]):
        raise too_long(f"line {long[0]}")
    return SplitRows(text, array, firsts, widths, lines, starts, ends, unclosed > 0), text[used:], line


@subkernel
def _is_mark(text: NDArray[np.uint8], at: int, mark: NDArray[np.uint8]) -> bool:
    same = 0
    while same < len(mark) and at + same < len(text) and text[at + same] == mark[same]:
        same += 1
    return same == len(mark)


@subkernel
def _closing_quote(text: NDArray[np.uint8], opening: int, mark: NDArray[np.uint8], final: bool) -> int:
    """Where the quoted cell ends. A quote closes it only if a delimiter or line end comes next."""
    size = len(text)
    at = opening + 1
    while at < size and at - opening <= _ROW_BYTES:
        if text[at] != _QUOTE:
            at += 1
        elif at + 1 < size and text[at + 1] == _QUOTE:
            at += 2
        else:
            after = at + 1
            while after < size and not _is_mark(text, after, mark):
                if text[after] == _LF or text[after] == _CR:
                    break
                if text[after] != _SPACE and text[after] != _TAB:
                    if not final and after + len(mark) > size:
                        return _UNKNOWN
                    return at if mark[0] == _SPACE and after > at + 1 else _UNCLOSED
                after += 1
            return at
    return _UNCLOSED if final or at < size else _UNKNOWN


@kernel
def _split(
    text: NDArray[np.uint8],
    mark: NDArray[np.uint8],
    quoting: bool,
    line: int,
    final: bool,
    content: NDArray[np.uint8],
    offsets: NDArray[np.int32],
    table: Indices,
) -> tuple[int, int, int, int]:
    """Fill in every complete row. Returns the counts of rows, cells and bytes used, and the next line."""
    size, lead = len(text), mark[0]
    blanks = len(mark) == 1 and lead == _SPACE
    rows = cells = start = 0
    offsets[0] = 0
    while start < size:
        at, cell, out = start, cells, np.int64(offsets[cells])
        width = breaks = unclosed = 0
        while True:
            while at < size and (text[at] == _SPACE or text[at] == _TAB) and (blanks or text[at] != lead):
                at += 1
            opened = quoting and at < size and text[at] == _QUOTE
            close = _closing_quote(text, at, mark, final) if opened else _UNCLOSED
            if close == _UNKNOWN:
                return rows, cells, start, line
            if close >= 0:
                at += 1
                while at < close:
                    content[out] = text[at]
                    out += 1
                    if text[at] == _LF or (text[at] == _CR and text[at + 1] != _LF):
                        breaks += 1
                    at += 2 if text[at] == _QUOTE else 1
                at += 1

            kept, quotes = out, 0
            while at < size:
                byte = text[at]
                if byte in (_LF, _CR) or (blanks and byte == _TAB):
                    break
                if byte == lead and (len(mark) == 1 or _is_mark(text, at, mark)):
                    break
                content[out] = byte
                out += 1
                at += 1
                quotes += byte == _QUOTE
                if byte != _SPACE and byte != _TAB:
                    kept = out
            # `"Heroes" (live)` is text that happens to begin with a quote. `"Heroes` is a broken cell.
            unclosed += opened and quotes % 2 == 1
            out = kept
            cell += 1
            offsets[cell] = out
            if out > offsets[cell - 1]:
                width = cell - cells
            if at == size or text[at] == _LF or text[at] == _CR:
                break
            at += len(mark)

        if not final and (at == size or (at + 1 == size and text[at] == _CR)):
            break
        if width:
            row = table[rows]
            row[0], row[1], row[2], row[3], row[4], row[5] = cells, width, line, start, at, unclosed
            rows += 1
            cells += width
        line += breaks + 1
        start = at + (2 if at + 1 < size and text[at] == _CR and text[at + 1] == _LF else 1)
    return rows, cells, start, line
