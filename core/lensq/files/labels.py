"""The labels of a regression: one number for each user."""

import math
from itertools import islice

import numpy as np

from lensq import limits
from lensq.files.cells import Faults, check_ids
from lensq.files.columns import label_roles
from lensq.files.numbers import NumberReader
from lensq.files.options import ReadOptions
from lensq.files.reading import PREVIEW_ROWS, start_reading
from lensq.files.report import Progress, Reported
from lensq.files.source import Path, RefusedError


def read_labels(
    path: Path,
    options: ReadOptions | None = None,
    *,
    progress: Progress | None = None,
    reported: Reported | None = None,
) -> dict[str, float]:
    """Read a `user,value` file. Bad rows are left out, and `reported` is told of them."""
    options = options or ReadOptions()
    labels: dict[str, float] = {}
    rows = 0
    with start_reading(path, label_roles(options), options, "set", progress) as reading:
        numbers = NumberReader(reading.table, options.decimal)
        for chunk in reading.chunks():
            faults: Faults = {}
            every = np.ones(len(chunk.lines), bool)
            check_ids("user", chunk.cells["user"], every, faults)
            values = numbers.read(chunk.cells["value"], every, faults)
            good = reading.sift(chunk, faults)
            labels.update(
                zip(chunk.cells["user"].filter(good).to_pylist(), values[good].tolist(), strict=True)
            )
            rows += int(good.sum())
            if len(labels) > limits.LABELS:
                raise RefusedError(f"has more than the limit of {limits.LABELS} labels")
        if rows > len(labels):
            reading.table.notes.append(
                f"rows that repeat a user: {rows - len(labels):,}; the last one counts"
            )
        if total := _total_row(labels):
            del labels[total]
            reading.table.notes.append(f"left out the last row, {total!r}, which is the sum of the others")
        first = islice(labels.items(), PREVIEW_ROWS)
        report = reading.report([{"user": user, "value": value} for user, value in first])
    if reported:
        reported(report)
    return labels


def _total_row(labels: dict[str, float]) -> str | None:
    last = next(reversed(labels), "")
    named = last.casefold() in ("total", "totals", "grand total", "sum")
    return last if named and math.isclose(2 * labels[last], sum(labels.values()), rel_tol=1e-3) else None
