"""One pass over a file: its chunks, the tally of its bad rows, and the verdict on the whole."""

import heapq
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from itertools import islice

import msgspec
import numpy as np
import pyarrow.compute as pc

from lensq import limits
from lensq.arrays import Mask
from lensq.events.batch import DeadLetter, Origin
from lensq.events.times import now_micros
from lensq.files.cells import Faults, as_mask
from lensq.files.columns import Role
from lensq.files.formats import open_table
from lensq.files.options import ReadOptions
from lensq.files.report import FileReport, Progress
from lensq.files.source import Path, RefusedError, Source, open_source
from lensq.files.table import BadRow, Chunk, Table

PREVIEW_ROWS = 5
_PROBLEMS = 20
_FORMATTED_NUMBER = re.compile(r"\d+[.,]0+|\d[.,]\d+[eE]\+\d+")


class Reading:
    """`letters` holds the first bad rows, as many as the store keeps. The rest are only counted."""

    def __init__(self, source: Source, table: Table, op: str, progress: Progress | None) -> None:
        self.source = source
        self.table = table
        self.now = now_micros()
        self.letters: list[DeadLetter] = []
        self._op = op
        self._progress = progress
        self._good = self._bad = 0

    def chunks(self) -> Iterator[Chunk]:
        stage, size = f"Reading {self.source.name}", self.source.size
        for chunk in self.table.chunks():
            if self._progress:
                self._progress(stage, self.source.position, size)
            yield chunk
        if self._progress:
            self._progress(stage, size, size)

    def sift(self, chunk: Chunk, faults: Faults) -> Mask:
        """Count a chunk's rows, keep its bad ones as dead letters, and say which are good."""
        faults |= dict.fromkeys(self._repeated_headers(chunk), "the row repeats the header")
        good = np.ones(len(chunk.lines), bool)
        good[list(faults)] = False
        self._good += len(good) - len(faults)
        self._bad += len(faults) + len(chunk.broken)
        spoiled = (BadRow(int(chunk.lines[at]), faults[at], self._event(chunk, at)) for at in sorted(faults))
        for row in islice(heapq.merge(spoiled, chunk.broken), limits.DEAD_LETTERS - len(self.letters)):
            origin = Origin(self.source.name, 0, row.line)
            self.letters.append(DeadLetter(origin, self.now, row.reason, row.payload))
        return good

    def report(self, preview: Sequence[Mapping[str, object]]) -> FileReport:
        """The verdict, once every chunk is sifted. A file that is mostly bad was misread, and is refused."""
        layout = self.table.layout
        columns = {role: layout.names[at] for role, at in layout.columns.items()}
        problems = [(letter.origin.offset, letter.reason) for letter in self.letters[:_PROBLEMS]]
        if self._bad > self._good:
            taken = ", ".join(f"{role} from {name!r}" for role, name in columns.items())
            raise RefusedError(
                f"{self._bad:,} of {self._bad + self._good:,} rows are bad, so none is taken; "
                f"line {problems[0][0]}: {problems[0][1]} (took {taken}; the --*-field flags choose others)"
            )
        notes = list(self.table.notes)
        if not layout.header:
            notes.append(f"no header: line {layout.first_line} is the first row; if not, pass --header")
        ids = [str(row.get(role)) for row in preview for role in ("user", "item")]
        if odd := next(filter(_FORMATTED_NUMBER.fullmatch, ids), None):
            notes.append(f"ids are exact text, so {odd!r} is kept as it is, though it looks reformatted")
        kind = self.table.format + (f", {self.source.compression}" if self.source.compression else "")
        ignored = [name for at, name in enumerate(layout.names) if name and at not in layout.columns.values()]
        return FileReport(
            self.source.name, kind, columns, ignored, notes, self._good, self._bad, problems, preview
        )

    def _repeated_headers(self, chunk: Chunk) -> list[int]:
        """Joining files with `cat` leaves these, and with no value column they would pass for ratings."""
        layout = self.table.layout
        same = np.full(len(chunk.lines), layout.header and not self.table.typed)
        for role, at in layout.columns.items():
            if same.any():
                same &= as_mask(pc.equal(chunk.cells[role], layout.names[at]))
        return list(np.flatnonzero(same).tolist())

    def _event(self, chunk: Chunk, row: int) -> bytes:
        """The row's cells as a JSON event, so that a replay treats it as any other dead letter."""
        event: dict[str, object] = {"op": self._op}
        for role, cells in chunk.cells.items():
            if (text := cells[row].as_py()) or role == "value":
                event[role] = text
        with suppress(KeyError, msgspec.DecodeError):
            event["value"] = msgspec.json.decode(str(event["value"]), type=float)
        return msgspec.json.encode(event)


@contextmanager
def start_reading(
    path: Path, roles: Sequence[Role], options: ReadOptions, op: str, progress: Progress | None
) -> Iterator[Reading]:
    with open_source(path) as source:
        yield Reading(source, open_table(source, roles, options), op, progress)
