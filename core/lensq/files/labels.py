"""Reads the labels of a regression, which are one number for each user."""

from functools import partial
from itertools import islice

import numpy as np

from lensq import limits
from lensq.events.times import now_micros
from lensq.files.byte_stream import BadFileError
from lensq.files.cells import Faults
from lensq.files.columns import label_roles
from lensq.files.numbers import NumberReader
from lensq.files.options import ReadOptions
from lensq.files.packages import Data, open_package
from lensq.files.reading import PREVIEW_ROWS, FileReader, Pass, read_parts
from lensq.files.report import FileReport, Progress, Reported
from lensq.files.sanity_checks import is_total


def read_labels(
    path: Data,
    options: ReadOptions | None = None,
    *,
    listed: bool = False,
    progress: Progress | None = None,
    reported: Reported | None = None,
) -> dict[str, float]:
    """Read a `user,value` file. Bad rows are left out, and `reported` is told of them.

    With `listed`, a file of one column gives each of its users the label 1.
    """
    labels: dict[str, float] = {}
    with open_package(path, options or ReadOptions()) as package:
        shared = Pass(partial(label_roles, listed=listed), progress, now_micros())
        report = read_parts(package, shared, lambda reader: _read(reader, labels))
    if reported:
        reported(report)
    return labels


def _read(reader: FileReader, labels: dict[str, float]) -> FileReport:
    numbers = NumberReader(reader.table, reader.options.decimal)
    rows = len(labels)
    for chunk in reader.chunks():
        faults: Faults = {}
        every = np.ones(len(chunk.lines), bool)
        reader.check_ids("user", chunk, every, faults)
        values = numbers.read(chunk.cells["value"], every, faults) if "value" in chunk.cells else every * 1.0
        good = reader.sift(chunk, faults)
        labels.update(zip(chunk.cells["user"].filter(good).to_pylist(), values[good].tolist(), strict=True))
        rows += int(good.sum())
        if len(labels) > limits.LABELS:
            raise BadFileError(f"has more than the limit of {limits.LABELS} labels")
    if rows > len(labels):
        reader.notes.append(f"rows that repeat a user: {rows - len(labels):,}; the last one counts")
    if labels and is_total(last := next(reversed(labels)), labels[last], sum(labels.values())):
        del labels[last]
        reader.notes.append(f"left out the last row, {last!r}, which is the sum of the others")
    return reader.report(
        [{"user": user, "value": value} for user, value in islice(labels.items(), PREVIEW_ROWS)]
    )
