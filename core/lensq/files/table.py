"""The one shape that every format is brought into: chunks of text cells, by role."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

from lensq.arrays import Indices

# A pyarrow.StringArray with no nulls: a missing cell is empty. PyArrow ships no type information.
Cells: TypeAlias = Any

CHUNK_ROWS = 100_000


class BadRow(NamedTuple):
    line: int
    reason: str
    payload: bytes


@dataclass(frozen=True, slots=True)
class Chunk:
    """Consecutive rows, and those among them that could not even be split into cells."""

    cells: Mapping[str, Cells]
    lines: Indices
    broken: Sequence[BadRow] = ()


@dataclass(frozen=True, slots=True)
class Layout:
    """Each column's name and each role's column. Rows above `first_line` are titles and the header."""

    names: Sequence[str]
    columns: Mapping[str, int]
    header: bool = True
    first_line: int = 1


@dataclass(frozen=True, slots=True)
class Table:
    """Each call of `chunks` starts a new pass.

    A `typed` format stores numbers as numbers, so that a point in one is always a decimal point.
    In text, `usual_decimal` is the mark to assume when no cell shows it; None refuses.
    """

    format: str
    layout: Layout
    chunks: Callable[[], Iterator[Chunk]]
    notes: list[str] = field(default_factory=list)
    typed: bool = True
    usual_decimal: str | None = None

    def column(self, role: str) -> Iterator[Cells]:
        return (chunk.cells[role] for chunk in self.chunks())
