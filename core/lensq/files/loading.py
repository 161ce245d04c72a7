"""`lensq.load`, which does from Python what `lensq import` does."""

import warnings
from collections.abc import Collection, Mapping
from typing import Any

from lensq.errors import InvalidInputError
from lensq.events.fields import Fields
from lensq.events.types import TypeMap
from lensq.files.importing import import_file
from lensq.files.options import ReadOptions
from lensq.files.report import ImportReport
from lensq.store import Store

_TEXTS = ("na", "missing_ids", "prefixed_tags")


def load(
    store: Store,
    source: Any = None,
    *,
    items: Any = None,
    types: Mapping[str, float] | None = None,
    seen_types: Collection[str] | None = None,
    dry_run: bool = False,
    again: bool = False,
    **options: Any,
) -> ImportReport:
    """Load ratings, a catalogue or both in one transaction. Signs of a misread and bad rows become warnings.

    Args:
        store: Where they go.
        source: A path, a pandas or Polars DataFrame, an Arrow table, a sparse matrix, or a list of them.
        items: A catalogue of titles, tags, numbers and so on, as a path or a table.
        types: What each type of event adds to a rating. It is saved in the store.
        seen_types: The types that stop an item from being recommended. All do, by default.
        dry_run: Read and judge, and write nothing.
        again: Count adds once more, or read the data in another way, though it was loaded before.
        options: The other flags of `lensq import`, such as `user_field="email"` or `replace=True`.
    """
    if types is None and seen_types is not None:
        raise InvalidInputError("seen_types needs types")
    # A flag's value is text, and several names have commas between them.
    for key, value in options.items():
        if value is not None and (key in _TEXTS or "_field" in key):
            options[key] = ",".join(map(str, value if isinstance(value, list | tuple) else [value]))
    fields = Fields.of(options)
    modes = {key: options.pop(key) for key in ("replace", "hide_most", "as_of") if key in options}
    reading = ReadOptions(fields, types=None if types is None else TypeMap(types, seen_types), **options)
    report = import_file(store, source, reading, items=items, dry_run=dry_run, again=again, **modes)
    for file in report.files:
        bad = [f"{file.rejected:,} bad rows; row {line}: {why}" for line, why in file.problems[:1]]
        bad += [f"{file.bad_cells:,} bad cells; row {line}: {why}" for line, why in file.cell_problems[:1]]
        for problem in file.warnings + bad:
            warnings.warn(f"{file.name}: {problem}", stacklevel=2)
    if report.repeated:
        warnings.warn("these adds were loaded before; again=True counts them once more", stacklevel=2)
    return report
