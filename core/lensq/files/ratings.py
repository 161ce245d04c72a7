"""Reads files of ratings to their end, and holds the good rows on disk until they are wanted."""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from lensq.errors import InvalidInputError
from lensq.events.event import Op
from lensq.events.times import format_time, now_micros
from lensq.events.types import TypeMap
from lensq.files.byte_stream import RefusedError
from lensq.files.cells import as_mask
from lensq.files.columns import VALUE, candidates, listed, rating_roles
from lensq.files.converting import Converter
from lensq.files.item_file import read_catalogue
from lensq.files.options import ReadOptions
from lensq.files.packages import CATALOGUE, Data, Package, catalogue_options, open_package
from lensq.files.reading import PREVIEW_ROWS, Pass, Reading, read_parts
from lensq.files.reimport import File, counting_keys, key_of
from lensq.files.repeats import Repeats, checksum
from lensq.files.report import FileReport, Progress, noted
from lensq.files.sanity_checks import SanityChecks
from lensq.files.spool import Spool

_TYPES_SHOWN = 12


@dataclass(slots=True)
class Ratings:
    """The spool numbers the files as `files` does. `described` has the reports on catalogues."""

    spool: Spool
    files: list[File] = field(default_factory=list)
    reports: list[FileReport] = field(default_factory=list)
    described: list[FileReport] = field(default_factory=list)
    summable: bool = True
    stored: int = 0
    replaced: int = 0
    skipped: int = 0

    @property
    def name(self) -> str:
        return ", ".join(report.name for report in self.reports[:3])

    def note(self, text: str) -> None:
        self.reports[-1] = noted(self.reports[-1], text)

    def describe(self, package: Package, progress: Progress | None) -> None:
        files, report = read_catalogue(package, progress)
        self.files += files
        self.described.append(report)


@contextmanager
def read_ratings(
    paths: Sequence[Data], items: Data, options: ReadOptions, progress: Progress | None
) -> Iterator[Ratings]:
    shared = Pass(rating_roles, progress, now_micros(), several=len(paths) > 1)
    with closing(Spool()) as spool:
        ratings = Ratings(spool)
        if items is not None:
            with open_package(items, catalogue_options(options, alone=not paths), CATALOGUE) as package:
                ratings.describe(package, progress)
        with closing(Repeats()) as repeats:
            for path in paths:
                with open_package(path, options) as package:
                    fault = None
                    try:
                        if items is None and package.catalogue:
                            ratings.describe(package.catalogue, progress)
                    except InvalidInputError as error:
                        # Nobody asked for this catalogue, so it must not keep the ratings out.
                        fault = f"warning: left out the catalogue: {error}"
                    ratings.reports.append(noted(_read_package(package, shared, ratings, repeats), fault))
            ratings.stored, ratings.replaced = repeats.count()
        if ratings.replaced:
            note = f"{ratings.replaced:,} rows replaced earlier ones with the same user and item"
            note += f", which leaves {ratings.stored:,} ratings"
            # A sum of views and refunds is no better than the last of them.
            unweighed = any("--types" in each for report in ratings.reports for each in report.notes)
            summable = ratings.summable and not unweighed
            ratings.note(f"warning: {note}; --op add sums them instead" if summable else note)
        yield ratings


def _read_package(package: Package, shared: Pass, ratings: Ratings, repeats: Repeats) -> FileReport:
    types: Counter[str] = Counter()
    report = read_parts(package, shared, lambda reading: _read(reading, ratings, repeats, types))
    weights = package.parts[0].options.types
    if len(types) <= (not weights):
        return report
    if not weights:
        note = f"warning: with no map, its types of event all count alike: {_counts(types)}"
        return noted(report, f"{note}; --types weighs them, and skips those that it does not list")
    unlisted = Counter({name: count for name, count in types.items() if name not in weights.weights})
    if unlisted.total() == report.rows:
        problem = f"none of its types is in the map ({weights}): {_counts(types)}"
        raise RefusedError(f"{problem}; change --types, or pass --type-field none")
    return noted(report, f"skipped the types that the map lacks: {_counts(unlisted)}" if unlisted else None)


def _counts(types: Counter[str]) -> str:
    shown = ", ".join(f"{name[:40]!r} ({count:,})" for name, count in types.most_common(_TYPES_SHOWN))
    return shown + (", …" if len(types) > _TYPES_SHOWN else "")


def _read(reading: Reading, ratings: Ratings, repeats: Repeats, types: Counter[str]) -> FileReport:
    options, table = reading.options, reading.table
    converter, checks = Converter(reading), SanityChecks(table, options)
    preview: list[dict[str, object]] = []
    adds, targets, amounts = False, 0, 0
    for chunk in reading.chunks():
        events, listed_type = converter.convert(chunk)
        if len(events):
            ratings.spool.append(events, len(ratings.files))
            checks.watch(events)
            ops = events["op"].to_numpy()
            weighed = as_mask(events["type"].is_valid()) & bool(options.types)
            sets = (ops == Op.SET) & ~weighed
            pairs = repeats.add(events["user"], events["item"], (ops <= Op.ADD) & listed_type, sets)
            times, values = events["timestamp"].to_numpy(), events["value"].to_numpy()
            targets += checksum(pairs, times * (times != reading.now), np.where(weighed, Op.ADD, ops))
            amounts += checksum(pairs, values.view(np.uint64))
            adds = adds or Op.ADD in ops or bool(weighed.any())
            preview += map(_shown, events[: PREVIEW_ROWS - len(preview)].to_pylist())
    checks.judge()

    # Beside a type, a nested value is as likely to be a price as an amount.
    typed = options.types and converter.types
    others = [name for name in candidates(table.columns.names, VALUE) if not (typed and "." in name)]
    if "value" not in table.taken and not table.columns.rest and (others or not typed):
        such = f", such as {listed(others)}" if others else ""
        reading.notes.append(f"no value column, so each row counts as 1; --value-field names one{such}")
    unused = [] if options.types or options.fields.type else ["type"]
    report = reading.report(preview, unused)
    types.update(converter.types)
    ratings.skipped += converter.skipped
    ratings.summable &= checks.summable()

    # A set overwrites an earlier set of the same rating and time, so only the values of adds matter.
    outcome = key_of(targets % 2**64, adds and amounts % 2**64)
    known = options.types or TypeMap({})
    used = sorted(converter.types.keys() & known.weights)
    weights = key_of([(name, known.weights[name], name in known.seen) for name in used])
    digest = reading.source.digest()
    content, keys = key_of(digest, options.sheet, reading.constants), counting_keys(reading, digest, unused)
    file = File(report.name, converter.catalogue, reading.letters, content, outcome, weights, adds, keys)
    ratings.files.append(file)
    return report


def _shown(event: dict[str, Any]) -> dict[str, object]:
    shown = {name: cell for name, cell in event.items() if cell or name not in ("type", "unseen")}
    return shown | {"timestamp": format_time(event["timestamp"]), "op": Op(event["op"]).name.lower()}
