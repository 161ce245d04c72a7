"""What reading a file found."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

from lensq.files.columns import listed

# Called with the name of a stage, and how much of its total is done.
Progress: TypeAlias = Callable[[str, int, int], None]


@dataclass(frozen=True, slots=True)
class FileReport:
    """`columns` maps each role to the column that was taken for it. `rows` counts the good rows.

    `problems` has the line and reason of the first bad rows, and `preview` the first good rows as read.
    """

    name: str
    format: str
    columns: Mapping[str, str]
    ignored: Sequence[str]
    notes: Sequence[str]
    rows: int
    rejected: int
    problems: Sequence[tuple[int, str]]
    preview: Sequence[Mapping[str, object]]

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
        return lines


Reported: TypeAlias = Callable[[FileReport], None]


@dataclass(frozen=True, slots=True)
class ImportReport:
    """Counts of good rating rows, catalogue rows and bad rows.

    `repeated` means that the file adds to values and had been imported before, so it was not applied.
    """

    ratings: int
    items: int
    rejected: int
    repeated: bool
    files: Sequence[FileReport]
