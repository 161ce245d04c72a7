"""Brings the events of files, or of data in memory, to the store or to a caller."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import chain, compress
from typing import TYPE_CHECKING

from lensq import limits
from lensq.errors import InvalidInputError
from lensq.events.batch import Batch, DeadLetter
from lensq.events.builder import batch_of
from lensq.events.event import ItemEvent
from lensq.events.types import TypeMap
from lensq.files.item_file import ItemFile, read_catalogue
from lensq.files.options import ReadOptions
from lensq.files.packages import CATALOGUE, Data, catalogue_options, open_package
from lensq.files.ratings import File, Ratings, read_ratings
from lensq.files.report import ImportReport, Progress, Reported, noted
from lensq.files.sanity_checks import unmatched

if TYPE_CHECKING:
    from lensq.store import Store


def import_file(
    store: "Store | None",
    path: Data,
    options: ReadOptions | None = None,
    *,
    items: Data = None,
    dry_run: bool = False,
    again: bool = False,
    progress: Progress | None = None,
) -> ImportReport:
    """Load ratings from a path or a list of them, a catalogue of `items`, or both, in one transaction.

    A file that adds to values is applied once however often it is imported, unless `again` is set.
    A dry run reads and judges the files, and needs no store.
    """
    options = options or ReadOptions()
    if not _listed(path) and items is None:
        raise InvalidInputError("give a file of ratings, a catalogue with --items, or both")
    if store is None and not dry_run:
        raise InvalidInputError("only a dry run can do without a store")
    given = options.types
    if given is None and store is not None:
        options = replace(options, types=store.types())

    # 1. Read and judge everything. A refusal writes nothing, and other writers do not wait for this.
    with _read(store, path, options, items, progress) as ratings:
        if given and ratings.files and not any("type" in report.columns for report in ratings.reports):
            ratings.note("warning: no column holds types, so --types weighs no row; --type-field names one")

        # 2. Write it all or nothing, with the claims that tell a later run of it.
        refused = 0 if store is None or dry_run else _write(store, ratings, given, again, progress)

    repeated = [ratings.files[at].name for at in sorted(ratings.spool.left_out)]
    if 0 < len(repeated) < len(ratings.files):
        ratings.note(
            f"{len(repeated):,} files, such as {repeated[0]}, were imported before, and their adds were not "
            "counted twice; --again counts them"
        )
    reports = ratings.all_reports()
    return ImportReport(
        ratings=ratings.spool.count - refused,
        items=sum(len(file.catalogue) for file in ratings.files)
        + sum(len(each.events) for each in ratings.catalogues),
        rejected=sum(report.rejected for report in reports) + refused,
        repeated=0 < len(repeated) == len(ratings.files),
        files=reports,
        stored=ratings.stored,
        replaced=ratings.replaced,
        skipped=ratings.skipped,
    )


def read_batches(
    path: Data,
    options: ReadOptions | None = None,
    *,
    items: Data = None,
    progress: Progress | None = None,
    reported: Reported | None = None,
) -> Iterator[Batch]:
    """The events in order, weighed if the options have a type map, and otherwise with their types.

    All is judged, and `reported`, before the first batch.
    """
    options = options or ReadOptions()
    with _read(None, path, options, items, progress) as ratings:
        if reported:
            for report in ratings.all_reports():
                reported(report)
        yield from (_aside(each.events, each.letters) for each in ratings.catalogues)
        batches = ratings.spool.in_order(ratings.name)
        for batch in _counted(batches, "Passing on", ratings.spool.count, progress):
            yield options.types.apply(batch)[0] if options.types else batch
        if (last := _gathered(ratings.files, ratings.files)).catalogue or last.rejected:
            yield last


def _listed(path: Data) -> Sequence[Data]:
    return () if path is None else path if isinstance(path, list | tuple) else [path]


@contextmanager
def _read(
    store: "Store | None", path: Data, options: ReadOptions, items: Data, progress: Progress | None
) -> Iterator[Ratings]:
    given: list[ItemFile] = []
    if items is not None:
        with open_package(items, catalogue_options(options), CATALOGUE) as package:
            given.append(read_catalogue(package, progress))
    with read_ratings(_listed(path), options, progress, catalogues=not given) as ratings:
        ratings.catalogues += given
        rated = ratings.spool.items() if ratings.catalogues else []
        if given and not rated and store is not None:
            with store.snapshot() as snapshot:
                rated = list(compress(snapshot.item_ids(), snapshot.popularity()))
        for at, each in enumerate(ratings.catalogues):
            doubt = unmatched(dict.fromkeys(event.item for event in each.events), rated)
            ratings.catalogues[at] = replace(each, report=noted(each.report, doubt))
        yield ratings


def _write(
    store: "Store", ratings: Ratings, types: TypeMap | None, again: bool, progress: Progress | None
) -> int:
    """Returns how many events the store itself refused, since their sum grew too large."""
    spool, files = ratings.spool, ratings.files
    catalogues = [_aside(each.events, each.letters) for each in ratings.catalogues]
    with store.write(
        chain(catalogues, spool.in_order(""), [_gathered(files, ())]), types=types
    ) as transaction:
        for batch in catalogues:
            transaction.apply(batch)
        firsts = [transaction.claim(file.key) for file in files]
        spool.left_out = {at for at, file in enumerate(files) if file.adds and not (firsts[at] or again)}
        batches = _counted(spool.by_user(ratings.name), "Writing", spool.count, progress)
        refused = sum(transaction.apply(batch).refused for batch in batches)
        applied = [file for at, file in enumerate(files) if at not in spool.left_out]
        transaction.apply(_gathered(applied, list(compress(files, firsts))))
    return refused


def _counted(batches: Iterator[Batch], stage: str, total: int, progress: Progress | None) -> Iterator[Batch]:
    done = 0
    for batch in batches:
        if progress:
            progress(stage, done, total)
        yield batch
        done += len(batch)
    if progress:
        progress(stage, done, total)


def _gathered(described: Sequence[File], spoiled: Sequence[File]) -> Batch:
    """The item events of some files, and the bad rows of some."""
    letters = [letter for file in spoiled for letter in file.letters][: limits.DEAD_LETTERS]
    return _aside(list(chain.from_iterable(file.catalogue for file in described)), letters)


def _aside(catalogue: Sequence[ItemEvent], letters: Sequence[DeadLetter]) -> Batch:
    return replace(batch_of(()), catalogue=catalogue, rejected=letters)
