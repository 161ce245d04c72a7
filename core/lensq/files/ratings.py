"""Reads files of ratings to their end, and keeps the good rows on disk until they are wanted."""

from collections import Counter
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from lensq.errors import InvalidInputError
from lensq.events.event import Op
from lensq.events.times import format_time, now_micros
from lensq.events.types import TypeMap
from lensq.files.byte_stream import BadFileError
from lensq.files.cells import as_mask
from lensq.files.columns import VALUE, candidates, listed, rating_roles
from lensq.files.converting import Converter
from lensq.files.item_file import read_catalogue
from lensq.files.options import ReadOptions
from lensq.files.packages import CATALOGUE, Data, Package, catalogue_options, open_package
from lensq.files.reading import PREVIEW_ROWS, FileReader, Pass, read_parts
from lensq.files.reimport import File, counting_keys, key_of
from lensq.files.repeats import checksum, count_repeats, hash_pairs
from lensq.files.report import FileReport, Progress
from lensq.files.sanity_checks import SanityChecks
from lensq.files.spool import Spool

_TYPES_SHOWN = 12


@dataclass(slots=True)
class CheckedFiles:
    """The spool numbers the files as `files` does. `described` has the reports on catalogues.

    Rows are `summable` if they are amounts. `weighed_later` means that an agent will weigh and add them.
    """

    spool: Spool
    files: list[File] = field(default_factory=list)
    reports: list[FileReport] = field(default_factory=list)
    described: list[FileReport] = field(default_factory=list)
    summable: bool = True
    typed: bool = False
    weighed_later: bool = False
    stored: int = 0
    replaced: int = 0
    skipped: int = 0

    @property
    def name(self) -> str:
        return ", ".join(report.name for report in self.reports[:3])

    def describe(self, package: Package, shared: Pass) -> None:
        files, report = read_catalogue(package, shared)
        self.files += files
        self.described.append(report)


@contextmanager
def read_ratings(
    path: Data,
    items: Data,
    options: ReadOptions,
    progress: Progress | None,
    *,
    forwarded: bool = False,
    whole: bool = False,
) -> Iterator[CheckedFiles]:
    paths = () if path is None else path if isinstance(path, list | tuple) else [path]
    if not paths and items is None:
        raise InvalidInputError("give a file of ratings, a catalogue with --items, or both")
    shared = Pass(rating_roles, progress, now_micros(), len(paths) > 1, forwarded, whole, alone=not paths)
    with closing(Spool()) as spool:
        ratings = CheckedFiles(spool)
        if items is not None:
            with open_package(items, catalogue_options(options, alone=not paths), CATALOGUE) as package:
                ratings.describe(package, shared)
        for each in paths:
            with open_package(each, options) as package:
                try:
                    if items is None and package.catalogue:
                        ratings.describe(package.catalogue, shared)
                except InvalidInputError as error:
                    # Nobody asked for this catalogue, so it must not keep the ratings out.
                    package.notes.append(f"warning: left out the catalogue: {error}")
                _read_package(package, shared, ratings)
        ratings.stored, ratings.replaced = count_repeats(spool.pairs)
        if ratings.replaced and not ratings.weighed_later:
            note = f"{ratings.replaced:,} rows replaced earlier ones with the same user and item"
            note += f", which leaves {ratings.stored:,} ratings"
            advice = f"warning: {note}; to sum them instead, pass --op add"
            ratings.reports[-1].notes.append(advice if ratings.summable else note)
        yield ratings


def _read_package(package: Package, shared: Pass, ratings: CheckedFiles) -> None:
    types: Counter[str] = Counter()
    ratings.reports.append(report := read_parts(package, shared, lambda part: _read(part, ratings, types)))
    weights = (options := package.parts[0].options).types
    unlisted = Counter({name: types[name] for name in types if not weights or name not in weights.weights})
    counts = ", ".join(f"{name[:40]!r} ({count:,})" for name, count in unlisted.most_common(_TYPES_SHOWN))
    counts += ", …" * (len(unlisted) > _TYPES_SHOWN)
    if not weights and shared.forwarded and (options.event_type or "type" in report.columns):
        ratings.weighed_later = True
    elif not weights and (len(types) > 1 or options.event_type):
        # A sum of views and refunds is no better than the last of them.
        ratings.summable = False
        advice = "to weigh them, pass --types TYPE=WEIGHT,... (a type that is left out is skipped)"
        report.notes.append(f"warning: these types of event all count alike: {counts}; {advice}")
    elif weights and unlisted:
        if unlisted.total() == report.rows:
            problem = f"none of its types of event has a weight in {weights}: it has {counts}"
            raise BadFileError(f"{problem}; change --types, or pass --type-field none")
        report.notes.append(f"skipped the types of event that have no weight: {counts}")


def _read(reader: FileReader, ratings: CheckedFiles, types: Counter[str]) -> FileReport:
    options, table = reader.options, reader.table
    converter, checks = Converter(reader), SanityChecks(table, options)
    preview: list[dict[str, object]] = []
    adds, targets, amounts = False, 0, 0
    for chunk in reader.chunks():
        events, listed_type = converter.convert(chunk)
        if len(events):
            checks.watch(events)
            ops = events["op"].to_numpy()
            weighed = as_mask(events["type"].is_valid()) & bool(options.types)
            pairs = hash_pairs(events["user"], events["item"], (ops == Op.SET) & ~weighed)
            ratings.spool.append(events, pairs[(ops <= Op.ADD) & listed_type], len(ratings.files))
            times, values = events["timestamp"].to_numpy(), events["value"].to_numpy()
            targets += checksum(pairs, times * (times != reader.now), np.where(weighed, Op.ADD, ops))
            amounts += checksum(pairs, values.view(np.uint64))
            adds = adds or Op.ADD in ops or bool(weighed.any())
            preview += map(_shown, events[: PREVIEW_ROWS - len(preview)].to_pylist())
    checks.judge()
    converter.orders.judge()
    if converter.untyped:
        untyped = f"{converter.untyped:,} rows have no type, though types have weights, so each adds 1"
        table.grid.warn(f"{untyped}; to give them one, pass --event-type")
    if converter.nameless:
        reader.notes.append(f"left out {converter.nameless:,} rows whose user or item is missing")

    # Beside a type, a nested value is as likely to be a price as an amount.
    typed = options.types and converter.types
    others = [name for name in candidates(table.columns.names, VALUE) if not (typed and "." in name)]
    if "value" not in table.taken and not table.columns.rest and (others or not typed):
        such = f", such as {listed(others)}" if others else ""
        reader.notes.append(f"each row counts as 1; to read values from a column{such}, pass --value-field")
    unused = [] if options.types or options.fields.type else ["type"]
    revenue = converter.orders.revenue
    report = reader.report(preview, unused + ["currency", "event_id"] * (revenue is None))
    types.update(converter.types)
    ratings.skipped += converter.skipped
    ratings.typed |= bool(converter.types)
    ratings.summable &= checks.summable() and not _has_unread_types(reader, report)

    # A set overwrites an earlier set of the same rating and time, so only the values of adds matter.
    outcome = key_of(targets % 2**64, adds and (amounts % 2**64, options.event_type))
    known = options.types or TypeMap({})
    used = sorted(converter.types.keys() & known.weights)
    weights = key_of([(name, known.weights[name], name in known.seen) for name in used])
    digest = reader.source.digest()
    content, keys = key_of(digest, options.sheet, reader.constants), counting_keys(reader, digest, unused)
    file = File(report.name, converter.catalogue, reader.letters, content, outcome, weights, adds, keys)
    ratings.files.append(replace(file, revenue=revenue))
    return report


def _has_unread_types(reader: FileReader, report: FileReport) -> bool:
    role = next(role for role in rating_roles(reader.options) if role.name == "type")
    return role.given is None and "type" not in reader.table.taken and bool(candidates(report.ignored, role))


def _shown(event: dict[str, Any]) -> dict[str, object]:
    shown = {name: cell for name, cell in event.items() if cell or name not in ("type", "unseen")}
    return shown | {"timestamp": format_time(event["timestamp"]), "op": Op(event["op"]).name.lower()}
