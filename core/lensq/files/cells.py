"""Helpers for whole columns of cells, which the readers of ids, numbers and dates share."""

import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeAlias, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lensq.errors import InvalidInputError
from lensq.files.byte_stream import BadFileError
from lensq.files.table import Cells
from lensq.linalg.arrays import Array, Indices, Mask


class Fault(NamedTuple):
    """What is wrong with the cell of a role. One that is `marked` as missing is no sign of a misreading."""

    role: str
    reason: str
    marked: bool = False


# For each bad row of a chunk, the first thing found wrong with it.
Faults: TypeAlias = dict[int, Fault]

# How databases, R, pandas and spreadsheets write a missing cell.
_NULLS = r"NULL null NA N/A n/a #N/A <NA> nan NaN None undefined \N \\N"
MISSING = _NULLS.split()

_Value = TypeVar("_Value")


def as_mask(flags: Any) -> Mask:
    return np.asarray(flags.to_numpy(zero_copy_only=False), bool)


def matching(cells: Cells, pattern: str) -> Mask:
    return as_mask(pc.match_substring_regex(cells, f"^(?:{pattern})$"))


def is_mark(cells: Cells, mark: str | None) -> Mask:
    """Which cells hold the caller's mark of a missing one. 99 is also written 99.00."""
    if not mark:
        return np.zeros(len(cells), bool)
    zeros = ("", ".0", ".00", ",0", ",00") if re.fullmatch(r"-?\d+(\.0+)?", mark) else ("",)
    stem = mark.partition(".")[0] if len(zeros) > 1 else mark
    return is_one_of(cells, (stem + ending for ending in zeros))


def is_list(cells: Cells) -> bool:
    return bool(pa.types.is_list(cells.type))


def is_one_of(cells: Cells, texts: Iterable[str]) -> Mask:
    return as_mask(pc.is_in(cells, pa.array(list(texts), pa.string())))


def is_missing(cells: Cells, mark: str | None = None) -> Mask:
    """Which cells or lists are empty, or hold the caller's mark of a missing cell, or else a usual one."""
    if is_list(cells):
        return as_mask(pc.equal(pc.list_value_length(cells).fill_null(0), 0))
    return is_one_of(cells, ["", "[]", *MISSING * (mark is None)]) | is_mark(cells, mark)


def holds_byte(cells: Cells, byte: int) -> bool:
    """A quick first look, which may also see bytes of cells that were sliced away."""
    content = cells.buffers()[2]
    return content is not None and bool((np.frombuffer(content, np.uint8) == byte).any())


def elements(sizes: Indices) -> tuple[Indices, Indices]:
    """For lists of these sizes laid end to end: each element's list, and its place in that list."""
    owners = np.repeat(np.arange(len(sizes)), sizes)
    return owners, np.arange(len(owners)) - (np.cumsum(sizes) - sizes)[owners]


def lists_of(cells: Cells, sizes: Indices, absent: Mask | None = None) -> Cells:
    offsets = np.append(0, np.cumsum(sizes)).astype(np.int32)
    return pa.ListArray.from_arrays(offsets, cells, mask=None if absent is None else pa.array(absent))


def read_distinct(
    role: str, cells: Cells, rows: Indices, read: Callable[[str], object], out: Array, faults: Faults
) -> None:
    """Set `out[row] = read(cells[row])` for the given rows, calling `read` once for each distinct text."""
    if not len(rows):
        return
    encoded = cells.take(rows).dictionary_encode()
    codes = encoded.indices.to_numpy()
    results = np.zeros(len(encoded.dictionary), out.dtype)
    reasons = {}
    for code, text in enumerate(encoded.dictionary.to_pylist()):
        try:
            if (result := read(text)) is None:
                raise InvalidInputError(f"{text[:40]!r} cannot be read")
            results[code] = result
        except BadFileError:
            raise
        except InvalidInputError as error:
            reasons[code] = Fault(role, str(error))
    out[rows] = results[codes]
    bad = np.isin(codes, list(reasons))
    for row, code in zip(rows[bad].tolist(), codes[bad].tolist(), strict=True):
        faults.setdefault(row, reasons[code])


@dataclass(slots=True)
class Convention(Generic[_Value]):
    """Reads cells that can be written in rival ways, such as 1,234 or 01/02/2024.

    `readings` gives what a text means in each way that fits it. Where they disagree the column decides: the
    way must be the only one that fits every other cell. `column` starts a pass of its own for that, so a
    cell near the end of the file can settle the first.
    """

    flag: str
    given: str | None
    readings: Callable[[str], Mapping[str, _Value]]
    column: Callable[[], Iterable[Cells]]
    notes: list[str]
    _fitting: set[str] | None = None

    def read(self, text: str, usual: str | None = None) -> _Value | None:
        """What the text means, or None if no way fits. `usual` is taken when the column shows nothing."""
        readings = self.readings(text)
        if self.given is not None:
            return readings.get(self.given)
        if len(set(readings.values())) <= 1:
            return next(iter(readings.values()), None)
        if self._fitting is None:
            self._fitting = self._survey(set(readings))
        meanings = {readings[way] for way in self._fitting if way in readings}
        if len(meanings) == 1:
            return meanings.pop()
        if usual in self._fitting:
            return readings[usual]
        problem = "no other row shows which" if self._fitting else "the other rows disagree"
        flags = " or ".join(f"{self.flag} {way}" for way in readings)
        raise BadFileError(f"{text!r} can be read in several ways, and {problem}; pass {flags}")

    @property
    def is_open(self) -> bool:
        """Whether a cell could be read in several ways, and no other showed which."""
        return len(self._fitting or ()) > 1

    def _survey(self, ways: set[str]) -> set[str]:
        for cells in self.column():
            for text in cells.unique().to_pylist():
                if readings := self.readings(text):
                    ways &= readings.keys()
            if len(ways) == 1:
                self.notes.append(f"took {self.flag} {min(ways)!r}, the only way that fits every row")
            if len(ways) <= 1:
                break
        return ways
