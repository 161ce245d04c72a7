"""Reads one file in chunks, counts its bad rows, and refuses it if most of them are bad."""

import heapq
import shlex
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from itertools import islice
from typing import NamedTuple

import msgspec
import numpy as np
import pyarrow.compute as pc

from lensq import limits
from lensq.events.batch import DeadLetter, Origin
from lensq.events.rules import check_id
from lensq.files.byte_stream import BadFileError, ByteStream, EmptyError
from lensq.files.cells import Fault, Faults, as_mask, holds_byte, read_distinct
from lensq.files.columns import Role, candidates, is_catalogue, listed, wants_ratings
from lensq.files.formats import open_grid
from lensq.files.formats.frames import Frame
from lensq.files.header import column
from lensq.files.layouts import lay_out
from lensq.files.options import ReadOptions
from lensq.files.packages import Package, PackagePart
from lensq.files.report import PROBLEMS, FileReport, Progress, merge
from lensq.files.sanity_checks import missing_ids
from lensq.files.table import IDS, BadRow, Cells, Chunk, role_of
from lensq.linalg.arrays import Indices, Mask

PREVIEW_ROWS = 5


class Pass(NamedTuple):
    """What the files of one call share. `now` is the time of a row that has none.

    Events that are `forwarded` go to an agent, which weighs their types itself. A `whole` catalogue
    replaces the stored one, and one that is `alone` comes with no ratings.
    """

    roles: Callable[[ReadOptions], Sequence[Role]]
    progress: Progress | None
    now: int
    several: bool = False
    forwarded: bool = False
    whole: bool = False
    alone: bool = False


class FileReader:
    """`letters` holds the first bad rows, as many as the store keeps. The rest are only counted."""

    def __init__(self, source: ByteStream | Frame, part: PackagePart, shared: Pass) -> None:
        self.source = source
        self.options = part.options
        self.constants = part.constants
        self.now = shared.now
        self.letters: list[DeadLetter] = []
        self.roles = shared.roles(part.options)
        self._progress = shared.progress or (lambda *_: None)
        self._good = self._bad = self._missing = 0
        self._first_bad: BadRow | None = None
        self._bad_cells: list[tuple[int, Fault]] = []
        self._dropped = 0
        self._lacking: set[str] = set()
        grid = open_grid(source, self.roles, part.options)
        prefix = f"{source.name}:" if shared.several else ""
        self.table = lay_out(grid, self.roles, part.options, part.constants, prefix)
        self.notes = grid.notes

    def chunks(self) -> Iterator[Chunk]:
        stage, size = f"Reading {self.source.name}", self.source.size
        for chunk in self.table.chunks():
            self._progress(stage, self.source.position, size)
            yield chunk
        self._progress(stage, size, size)

    def free_columns(self, wanted: Callable[[str], object]) -> dict[str, list[str]]:
        """The first cells of those columns with no role whose names are `wanted`."""
        columns = self.table.columns
        free = {
            n: at for at, n in enumerate(columns.names) if at not in columns.places.values() and wanted(n)
        }
        rows = [row for row in self.table.grid.sample() if row.line >= columns.first_line] if free else []
        return {name: column(rows, at) for name, at in free.items()}

    def check_ids(self, role: str, chunk: Chunk, needed: Mask, faults: Faults) -> None:
        self.check_id_rule(role, chunk, needed, faults)
        cells = chunk.cells[role]
        self.mark_missing(role, cells, missing_ids(self.table, role, cells, self.options.na) & needed, faults)

    def check_id_rule(self, role: str, chunk: Chunk, needed: Mask, faults: Faults) -> None:
        """Apply the rule for ids, which only a cell that is empty, long or holds NUL can break."""
        sizes = pc.binary_length(cells := chunk.cells[role]).to_numpy()
        suspect = (sizes == 0) | (sizes > limits.ID_BYTES)
        if holds_byte(cells, 0):
            suspect |= as_mask(pc.match_substring(cells, "\0"))
        read_distinct(role, cells, np.flatnonzero(suspect & needed), partial(check_id, role), suspect, faults)

    def mark_missing(self, role: str, cells: Cells, missing: Mask, faults: Faults) -> None:
        for row in np.flatnonzero(missing).tolist():
            reason = f"{role} {cells[row].as_py()!r} only marks a missing cell (see --na)"
            faults.setdefault(row, Fault(role, reason, marked=True))

    def drop_cells(self, lines: Indices, faults: Faults) -> None:
        """Count the bad cells of rows that are good otherwise, and keep the first of each role."""
        self._dropped += len(faults)
        for row, fault in sorted(faults.items())[:PROBLEMS]:
            if sum(each.role == fault.role for _, each in self._bad_cells) < PROBLEMS:
                self._bad_cells.append((int(lines[row]), fault))

    def bad_cell(self, role: str) -> str:
        return next(f"line {line}: {fault.reason}" for line, fault in self._bad_cells if fault.role == role)

    def sift(self, chunk: Chunk, faults: Faults) -> Mask:
        """Count a chunk's rows, keep its bad ones as dead letters, and say which are good."""
        faults |= dict.fromkeys(self._repeated_headers(chunk), Fault("", "the row repeats the header"))
        good = np.ones(len(chunk.lines), bool)
        good[list(faults)] = False
        self._good += len(good) - len(faults)
        self._bad += len(faults) + len(chunk.broken)
        self._missing += sum(fault.marked for fault in faults.values())
        self._lacking |= {
            role
            for at, (role, _, marked) in faults.items()
            if role in IDS and role in chunk.cells and (marked or not chunk.cells[role][at].as_py())
        }
        spoiled = (
            BadRow(int(chunk.lines[at]), fault.reason, self._event(chunk, at), fault.role)
            for at, fault in sorted(faults.items())
        )
        for row in islice(heapq.merge(spoiled, chunk.broken), limits.DEAD_LETTERS - len(self.letters)):
            self._first_bad = self._first_bad or row
            origin = Origin(self.source.name, 0, row.line)
            self.letters.append(DeadLetter(origin, self.now, row.reason, row.payload))
        return good

    def report(self, preview: Sequence[Mapping[str, object]], unused: Sequence[str] = ()) -> FileReport:
        """The verdict, once every chunk is sifted. A file that is mostly bad was misread, and is refused."""
        grid, columns = self.table.grid, self.table.columns
        taken = {role: name for role, name in self.table.taken.items() if role not in unused}
        problems = [(letter.origin.offset, letter.reason) for letter in self.letters[:PROBLEMS]]
        used = {at for role, at in columns.places.items() if role_of(role) not in unused}
        ignored = [name for at, name in enumerate(columns.names) if name and not (at in used or columns.rest)]
        # A mark of a missing cell is understood, and no sign of a misreading.
        if (first := self._first_bad) and (self._bad - self._missing > self._good or not self._good):
            raise BadFileError(
                f"{self._bad:,} of {self._bad + self._good:,} rows are bad, so none is taken; "
                f"line {first.line}: {first.reason} ({self._advice(taken, ignored, first)})"
            )
        notes = list(dict.fromkeys(self.notes))
        for role in self.roles[:2] if wants_ratings(self.roles) else ():
            for other in candidates(ignored, role)[: role.name in self._lacking]:
                both = shlex.quote(f"{taken[role.name]},{other}")
                notes.append(f"if rows with no {role.name} have it in {other!r}, pass {role.flag} {both}")
        if not columns.header:
            notes.append(f"no header: line {columns.first_line} is the first row; if not, pass --header")
        name, kind = self.source.name, ", ".join(filter(None, [grid.format, self.source.compression]))
        cells = sorted((line, fault.reason) for line, fault in self._bad_cells)[:PROBLEMS]
        counts = self._good, self._bad
        return FileReport(name, kind, taken, ignored, notes, *counts, problems, preview, self._dropped, cells)

    def _advice(self, taken: Mapping[str, str], ignored: Sequence[str], row: BadRow) -> str:
        took = "took " + ", ".join(f"{role} from {name!r}" for role, name in taken.items())
        if row.ragged:
            # No choice of columns mends rows of the wrong length.
            return f"{took}; check --delimiter and the header, or pass --layout lists if the rows are lists"
        for role in self.roles:
            others = candidates(ignored, role)
            if others and role.flag and row.role == role.name:
                return f"{took}; to use {listed(others)} instead, pass {role.flag}"
            if others and role.name == "type" and row.role == "item":
                return f"{took}; to read only some types of {others[0]!r}, list them with --types"
        return f"{took}; if that is wrong, choose the columns with the --*-field flags"

    def _repeated_headers(self, chunk: Chunk) -> list[int]:
        """Joining files with `cat` leaves these, and with no value column they would pass for ratings."""
        columns = self.table.columns
        same = np.full(len(chunk.lines), columns.header and not columns.rest and not self.table.grid.typed)
        for role, name in self.table.taken.items():
            name = name if name in columns.names else name.partition(",")[0]
            if same.any() and name in columns.names:
                same &= as_mask(pc.equal(chunk.cells[role], name))
        return list(np.flatnonzero(same).tolist())

    def _event(self, chunk: Chunk, row: int) -> bytes:
        """The row's cells as a JSON event, so that a replay treats it as any other dead letter."""
        described = is_catalogue(self.roles)
        event: dict[str, object] = {"op": "item" if described else self.options.op}
        for role, cells in chunk.cells.items():
            if (text := cells[row].as_py()) or role == "value":
                event[role] = text
        for role, kind in (("value", float), ("unseen", bool)):
            with suppress(KeyError, msgspec.DecodeError):
                event[role] = msgspec.json.decode(str(event[role]), type=kind)
        return msgspec.json.encode(event)


def read_parts(package: Package, shared: Pass, read: Callable[[FileReader], FileReport]) -> FileReport:
    """Have each part read, and give one report for them all. They must have the same columns."""
    several = len(package.parts) > 1
    shared = shared._replace(several=shared.several or several)
    reports: list[FileReport] = []
    for part in package.parts:
        with part.open() as source:
            try:
                reader = FileReader(source, part, shared)
            except EmptyError:
                if several:
                    continue
                raise
            except BadFileError as error:
                raise BadFileError(
                    f"{error}{' (to read one file alone, pass --sheet NAME)' * several}"
                ) from None
            report = read(reader)
            if reports and report.columns != reports[0].columns:
                raise BadFileError(f"its columns are not those of {reports[0].name}; choose with --sheet")
            reports.append(report)
    if not reports:
        raise BadFileError("holds only empty files")
    return merge(package.name, reports, package.notes)
