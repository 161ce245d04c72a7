"""The two forms of a file being read: a grid of text cells, and then a table whose columns have roles."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

import msgspec

from lensq.linalg.arrays import Indices, Mask

# A pyarrow.StringArray with no nulls: a missing cell is empty. PyArrow ships no type information.
# Until a table's lists are spread, it may also be an array of lists of such cells.
Cells: TypeAlias = Any

IDS = ("user", "item")
# A note that begins so doubts that the file was read as its author meant.
WARNING = "warning: "
CHUNK_ROWS = 100_000
SAMPLE_ROWS = 200


def role_of(key: str) -> str:
    return key.partition("|")[0]


class GridRow(NamedTuple):
    line: int
    cells: Sequence[str]

    @property
    def width(self) -> int:
        return next((at for at in range(len(self.cells), 0, -1) if self.cells[at - 1]), 0)


class BadRow(NamedTuple):
    """`role` is that of the cell at fault, if one is. A `ragged` row has more cells than the others."""

    line: int
    reason: str
    payload: bytes
    role: str = ""
    ragged: bool = False


@dataclass(frozen=True, slots=True)
class Chunk:
    """Consecutive rows, and those among them that could not even be split into cells."""

    cells: Mapping[str, Cells]
    lines: Indices
    broken: Sequence[BadRow] = ()

    def without(self, bad: Mask, reason: str) -> "Chunk":
        """The chunk, with some more of its rows among the broken."""
        if not bad.any():
            return self
        broken = list(self.broken)
        for row in bad.nonzero()[0].tolist():
            payload = msgspec.json.encode({role: cells[row].as_py() for role, cells in self.cells.items()})
            broken.append(BadRow(int(self.lines[row]), reason, payload))
        cells = {role: column.filter(~bad) for role, column in self.cells.items()}
        return Chunk(cells, self.lines[~bad], sorted(broken))


@dataclass(frozen=True, slots=True)
class Columns:
    """Each column's name and each role's place. Rows above `first_line` are titles and the header.

    The role called `rest` takes every cell from its place to the end of the row, as a list. A role's
    fallbacks have places too, under `user|1`, `user|2` and so on.
    """

    names: Sequence[str]
    places: Mapping[str, int]
    header: bool = True
    first_line: int = 1
    rest: str | None = None


@dataclass(frozen=True, slots=True)
class Grid:
    """Rows of cells that have no meaning yet. Each call of `chunks` starts a new pass.

    With no `names`, a header is one of the rows. `places` is set by a format that fixes the roles itself.
    A `typed` format stores numbers as numbers, so that a point in one is always a decimal point.
    In text, `usual_decimal` is the mark to assume when no cell shows it; None refuses.
    An `exact` grid is lensq's own export, of which nothing is doubted. The columns in `zoned` hold times
    in UTC, though their cells do not say so. A `spaced` grid was split at spaces, as any sentence can be.
    """

    format: str
    names: Sequence[str] | None
    sample: Callable[[], Sequence[GridRow]]
    chunks: Callable[[Columns], Iterator[Chunk]]
    notes: list[str] = field(default_factory=list)
    places: Mapping[str, int] | None = None
    typed: bool = True
    usual_decimal: str | None = None
    exact: bool = False
    spaced: bool = False
    zoned: Collection[str] = ()

    def first_rows(self) -> Sequence[GridRow]:
        """The sample, with the names above it as a header would stand."""
        return self.sample() if self.names is None else [GridRow(0, self.names), *self.sample()]

    def warn(self, doubt: str) -> None:
        self.notes.append(WARNING + doubt)


@dataclass(frozen=True, slots=True)
class Table:
    """A grid laid out. `taken` says where each role came from. `inferred` roles were found by content."""

    grid: Grid
    columns: Columns
    chunks: Callable[[], Iterator[Chunk]]
    taken: Mapping[str, str]
    inferred: Collection[str] = ()

    def column(self, prefix: str | tuple[str, ...]) -> Iterator[Cells]:
        return (each.cells[role] for each in self.chunks() for role in each.cells if role.startswith(prefix))
