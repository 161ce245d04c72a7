"""Reads files of ratings to their end, and holds the good rows on disk until they are wanted."""

import hashlib
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from typing import Any

from lensq.errors import InvalidInputError
from lensq.events.batch import DeadLetter
from lensq.events.event import ItemEvent, Op
from lensq.events.times import format_time
from lensq.files.byte_stream import RefusedError
from lensq.files.cells import as_mask
from lensq.files.columns import VALUE, candidates, listed, rating_roles
from lensq.files.converting import Converter
from lensq.files.formats.frames import Frame, digest_of
from lensq.files.item_file import ItemFile, read_catalogue
from lensq.files.options import ReadOptions
from lensq.files.packages import Data, Package, open_package
from lensq.files.reading import PREVIEW_ROWS, Pass, Reading, read_parts
from lensq.files.repeats import Repeats
from lensq.files.report import FileReport, Progress, noted
from lensq.files.sanity_checks import SanityChecks
from lensq.files.spool import Spool

_TYPES_SHOWN = 12


@dataclass(frozen=True, slots=True)
class File:
    """One that was judged fit. `key` stands for its content and the columns that were taken."""

    name: str
    key: str
    adds: bool
    catalogue: Sequence[ItemEvent]
    letters: Sequence[DeadLetter]


@dataclass(slots=True)
class Ratings:
    """The spool numbers the files as `files` does. `catalogues` came in the same folders or archives."""

    spool: Spool
    files: list[File] = field(default_factory=list)
    reports: list[FileReport] = field(default_factory=list)
    catalogues: list[ItemFile] = field(default_factory=list)
    stored: int = 0
    replaced: int = 0
    skipped: int = 0

    @property
    def name(self) -> str:
        return ", ".join(report.name for report in self.reports[:3])

    def note(self, text: str) -> None:
        self.reports[-1] = noted(self.reports[-1], text)

    def all_reports(self) -> list[FileReport]:
        return [*self.reports, *(each.report for each in self.catalogues)]


@contextmanager
def read_ratings(
    paths: Sequence[Data], options: ReadOptions, progress: Progress | None, *, catalogues: bool
) -> Iterator[Ratings]:
    shared = Pass.start(rating_roles, progress)._replace(several=len(paths) > 1)
    with closing(Spool()) as spool:
        ratings = Ratings(spool)
        with closing(Repeats()) as repeats:
            for path in paths:
                with open_package(path, options) as package:
                    report = _read_package(package, shared, ratings, repeats)
                    if catalogues and package.catalogue:
                        report = noted(report, _read_beside(package.catalogue, progress, ratings))
                    ratings.reports.append(report)
            ratings.stored, ratings.replaced = repeats.count()
        if ratings.replaced:
            ratings.note(
                f"warning: {ratings.replaced:,} rows replaced earlier ones with the same user and item, "
                f"which leaves {ratings.stored:,} ratings; --op add sums them instead",
            )
        yield ratings


def _read_package(package: Package, shared: Pass, ratings: Ratings, repeats: Repeats) -> FileReport:
    types: Counter[str] = Counter()
    report = read_parts(package, shared, lambda reading: _read(reading, ratings, repeats, types))
    weights = package.parts[0].options.types
    if not types:
        return report
    if not weights:
        return noted(
            report,
            f"warning: with no map, its types of event all count alike: {_counts(types)}; "
            "--types weighs them, and skips those that it does not list",
        )
    unlisted = Counter({name: count for name, count in types.items() if name not in weights.weights})
    if unlisted.total() == report.rows:
        raise RefusedError(
            f"none of its types is in the map ({weights}): {_counts(types)}; change --types, "
            "or pass --type-field none"
        )
    return noted(report, f"skipped the types that the map lacks: {_counts(unlisted)}" if unlisted else None)


def _counts(types: Counter[str]) -> str:
    shown = ", ".join(f"{name[:40]!r} ({count:,})" for name, count in types.most_common(_TYPES_SHOWN))
    return shown + (", …" if len(types) > _TYPES_SHOWN else "")


def _read_beside(package: Package, progress: Progress | None, ratings: Ratings) -> str | None:
    """Nobody asked for this catalogue, so a fault in it must not keep the ratings out."""
    try:
        ratings.catalogues.append(read_catalogue(package, progress))
    except InvalidInputError as error:
        return f"warning: left out the catalogue: {error}"
    return None


def _read(reading: Reading, ratings: Ratings, repeats: Repeats, types: Counter[str]) -> FileReport:
    options, table = reading.options, reading.table
    converter, checks = Converter(reading), SanityChecks(table, options)
    preview: list[dict[str, object]] = []
    adds = False
    for chunk in reading.chunks():
        events, listed_type = converter.convert(chunk)
        if len(events):
            ratings.spool.append(events, len(ratings.files))
            checks.watch(events)
            ops = events["op"].to_numpy()
            weighed = as_mask(events["type"].is_valid()) & bool(options.types)
            sets = (ops == Op.SET) & ~weighed
            repeats.add(events["user"], events["item"], (ops <= Op.ADD) & listed_type, sets)
            adds = adds or Op.ADD in ops or bool(weighed.any())
            preview += map(_shown, events[: PREVIEW_ROWS - len(preview)].to_pylist())
    checks.judge()

    if "value" not in table.taken and not table.columns.rest and not (options.types and converter.types):
        others = candidates(table.columns.names, VALUE)
        reading.notes.append(
            "no value column, so each row counts as 1; --value-field names one"
            + (f", such as {listed(others)}" if others else "")
        )
    unused = [] if options.types or options.fields.type else ["type"]
    report = reading.report(preview, unused)
    types.update(converter.types)
    ratings.skipped += converter.skipped
    ratings.files.append(File(report.name, _key(reading, unused), adds, converter.catalogue, reading.letters))
    return report


def _key(reading: Reading, unused: Sequence[str]) -> str:
    """Stores remember these, so the key of a file that could be read before must never change."""
    source, table, options = reading.source, reading.table, reading.options
    digest = digest_of(table) if isinstance(source, Frame) else source.digest()
    places = sorted(place for place in table.columns.places.items() if place[0] not in unused)
    identity = f"{digest} {table.grid.format} {places} {options.op}"
    if options.transpose or reading.constants:
        identity += f" {options.transpose} {reading.constants}"
    return f"import:{hashlib.sha256(identity.encode()).hexdigest()}"


def _shown(event: dict[str, Any]) -> dict[str, object]:
    shown = {name: cell for name, cell in event.items() if cell or name not in ("type", "unseen")}
    return shown | {"timestamp": format_time(event["timestamp"]), "op": Op(event["op"]).name.lower()}
