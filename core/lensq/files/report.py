"""The reports that say how a file was read, and what an import did."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

from lensq.files.columns import listed
from lensq.files.table import WARNING

PROBLEMS = 20

# Called with the name of a stage, and how much of its total is done.
Progress: TypeAlias = Callable[[str, int, int], None]
Reported: TypeAlias = Callable[["FileReport"], None]


@dataclass(frozen=True, slots=True)
class FileReport:
    """`columns` maps each role to the column that was taken for it. `rows` counts the good rows.

    `problems` has the line and reason of the first bad rows, and `preview` the first good rows as read.
    `bad_cells` were left out of good rows, and `cell_problems` has the first of them.
    A note that begins with "warning:" doubts that the file was read as its author meant.
    """

    name: str
    format: str
    columns: Mapping[str, str]
    ignored: Sequence[str]
    notes: list[str]
    rows: int
    rejected: int
    problems: Sequence[tuple[int, str]]
    preview: Sequence[Mapping[str, object]]
    bad_cells: int = 0
    cell_problems: Sequence[tuple[int, str]] = ()

    @property
    def warnings(self) -> list[str]:
        return [note.removeprefix(WARNING) for note in self.notes if note.startswith(WARNING)]

    def describe(self) -> list[str]:
        """Lines for a person to read. The file's own text is quoted, so it cannot drive a terminal."""
        taken = ", ".join(f"{role} from {name!r}" for role, name in self.columns.items())
        lines = [f"{self.name}: {self.format}; {self.rows:,} good rows, {self.rejected:,} bad", f"  {taken}"]
        if self.ignored:
            lines.append(f"  ignored {listed(self.ignored)}")
        lines += [f"  {note}" for note in self.notes]
        lines += [f"  line {line}: {reason}" for line, reason in self.problems]
        if self.rejected > len(self.problems):
            lines.append(f"  and {self.rejected - len(self.problems):,} more bad rows")
        lines += [f"  line {line}: left out one cell: {reason}" for line, reason in self.cell_problems]
        if self.bad_cells > len(self.cell_problems):
            lines.append(f"  and {self.bad_cells - len(self.cell_problems):,} more bad cells")
        return lines


def merge(name: str, parts: Sequence[FileReport], notes: Sequence[str]) -> FileReport:
    """One report for the parts of a folder or an archive."""
    first = parts[0]
    if len(parts) == 1:
        return replace(first, notes=[*first.notes, *notes])
    problems = [(line, f"{reason}, in {part.name}") for part in parts for line, reason in part.problems]
    cells = [(line, f"{reason}, in {part.name}") for part in parts for line, reason in part.cell_problems]
    files = f"the files {listed(part.name.removeprefix(f'{name}/') for part in parts)}"
    return replace(
        first,
        name=name,
        format=f"{len(parts):,} files, {first.format}",
        notes=[files, *list(dict.fromkeys(note for part in parts for note in part.notes))[:PROBLEMS], *notes],
        rows=sum(part.rows for part in parts),
        rejected=sum(part.rejected for part in parts),
        problems=problems[:PROBLEMS],
        bad_cells=sum(part.bad_cells for part in parts),
        cell_problems=cells[:PROBLEMS],
        preview=next((part.preview for part in parts if part.preview), []),
    )


@dataclass(frozen=True, slots=True)
class ImportReport:
    """Counts of good rating rows, catalogue rows and bad rows.

    `repeated` means that the file adds to values and had been imported before, so it was not applied.
    The rows make `stored` ratings, one for each pair of a user and an item. `replaced` of the rows set a
    rating that another row had set, and `skipped` have a type that the map does not list. `late` rows
    changed nothing, since the store had a newer event for their rating.

    `bad_cells` were left out of good rows. A catalogue `changed` so many items, and `absent` ones became
    unavailable because a whole catalogue lacks them.
    """

    ratings: int
    items: int
    rejected: int
    repeated: bool
    files: Sequence[FileReport]
    stored: int = 0
    replaced: int = 0
    skipped: int = 0
    late: int = 0
    bad_cells: int = 0
    changed: int = 0
    absent: int = 0
