"""Catalogues: each item's title and tags, and whether it is hidden."""

import re
from collections.abc import Sequence
from dataclasses import asdict, dataclass

import numpy as np

from lensq.errors import InvalidInputError
from lensq.events.batch import DeadLetter
from lensq.events.event import ItemEvent
from lensq.events.rules import check_item
from lensq.files.cells import Faults
from lensq.files.columns import catalogue_roles
from lensq.files.layouts.explode import parse_list
from lensq.files.packages import Package
from lensq.files.reading import PREVIEW_ROWS, Pass, Reading, read_parts
from lensq.files.report import FileReport, Progress
from lensq.files.table import Chunk
from lensq.linalg.arrays import Indices

_HIDDEN = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False, "": None}


@dataclass(frozen=True, slots=True)
class ItemFile:
    events: Sequence[ItemEvent]
    letters: Sequence[DeadLetter]
    report: FileReport


def read_catalogue(package: Package, progress: Progress | None) -> ItemFile:
    events: list[ItemEvent] = []
    letters: list[DeadLetter] = []

    def read(reading: Reading) -> FileReport:
        for chunk in reading.chunks():
            faults: Faults = {}
            found = item_events(chunk, np.arange(len(chunk.lines)), faults)
            good = reading.sift(chunk, faults)
            events.extend(event for row, event in found.items() if good[row])
        letters.extend(reading.letters)
        return reading.report(list(map(asdict, events[:PREVIEW_ROWS])))

    return ItemFile(events, letters, read_parts(package, Pass.start(catalogue_roles, progress), read))


def item_events(chunk: Chunk, rows: Indices, faults: Faults) -> dict[int, ItemEvent]:
    """The event of each sound row. An empty cell keeps what is stored."""
    columns = [
        chunk.cells[role].take(rows).to_pylist() if role in chunk.cells else [""] * len(rows)
        for role in ("item", "title", "tags", "hidden")
    ]
    events = {}
    for row, item, title, tags, hidden in zip(rows.tolist(), *columns, strict=True):
        try:
            events[row] = check_item(item, title or None, _tags(tags), _HIDDEN.get(hidden.lower(), hidden))
        except InvalidInputError as error:
            faults.setdefault(row, str(error))
    return events


def _tags(text: str) -> object:
    """A JSON or Python list, or names between bars, or else between semicolons, or else between commas."""
    if not text:
        return None
    if (
        text.startswith("[")
        and re.search(r"""['"]|^.[\d\s,]*.$""", text)
        and (tags := parse_list(text)) is not None
    ):
        return tags
    mark = next((mark for mark in "|;" if mark in text), ",")
    return [tag.strip() for tag in text.split(mark) if tag.strip()]
