"""Brings a file's events to the store, or to a caller."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import TYPE_CHECKING

from lensq.errors import InvalidInputError
from lensq.events.batch import Batch, DeadLetter, ItemEvent
from lensq.events.decode import batch_of
from lensq.files.catalogue import read_catalogue
from lensq.files.options import ReadOptions
from lensq.files.ratings import Ratings, read_ratings
from lensq.files.report import ImportReport, Progress, Reported
from lensq.files.source import Path

if TYPE_CHECKING:
    from lensq.store import Store
    from lensq.store.transaction import Transaction


def import_file(
    store: "Store | None",
    path: Path | None,
    options: ReadOptions | None = None,
    *,
    items: Path | None = None,
    dry_run: bool = False,
    again: bool = False,
    progress: Progress | None = None,
) -> ImportReport:
    """Load a file of ratings, a catalogue of `items`, or both, in one transaction.

    A file that adds to values is applied once however often it is imported, unless `again` is set.
    A dry run reads and judges the files, and needs no store.
    """
    options = options or ReadOptions()
    if path is None and items is None:
        raise InvalidInputError("give a file of ratings, a catalogue with --items, or both")
    if store is None and not dry_run:
        raise InvalidInputError("only a dry run can do without a store")

    with ExitStack() as stack:
        # 1. Read and judge everything. A refusal writes nothing, and other writers do not wait for this.
        catalogue = None if items is None else read_catalogue(items, options, progress)
        ratings = None if path is None else stack.enter_context(read_ratings(path, options, progress))

        # 2. Write it all or nothing, with the claim that tells a later run of it.
        repeated, refused = False, 0
        if store is not None and not dry_run:
            with store.write() as transaction:
                if catalogue:
                    transaction.apply(_aside(catalogue.events, catalogue.letters))
                if ratings:
                    first = transaction.claim(ratings.key)
                    repeated = ratings.adds and not (first or again)
                    if not repeated:
                        refused = _write(transaction, ratings, first, progress)

    files = [file.report for file in (ratings, catalogue) if file]
    return ImportReport(
        ratings=ratings.spool.count - refused if ratings else 0,
        items=len(ratings.catalogue if ratings else ()) + len(catalogue.events if catalogue else ()),
        rejected=sum(file.rejected for file in files) + refused,
        repeated=repeated,
        files=files,
    )


def read_batches(
    path: Path,
    options: ReadOptions | None = None,
    *,
    items: Path | None = None,
    progress: Progress | None = None,
    reported: Reported | None = None,
) -> Iterator[Batch]:
    """A file's events in order. The whole file is judged, and `reported`, before the first batch."""
    options = options or ReadOptions()
    catalogue = None if items is None else read_catalogue(items, options, progress)
    with read_ratings(path, options, progress) as ratings:
        for file in (ratings, catalogue):
            if file and reported:
                reported(file.report)
        if catalogue:
            yield _aside(catalogue.events, catalogue.letters)
        batches = ratings.spool.in_order(ratings.report.name)
        yield from _counted(batches, "Passing on", ratings.spool.count, progress)
        if ratings.catalogue or ratings.letters:
            yield _aside(ratings.catalogue, ratings.letters)


def _write(transaction: "Transaction", ratings: Ratings, first: bool, progress: Progress | None) -> int:
    """Returns how many events the store itself refused, since their sum grew too large."""
    before = transaction.state.rejected
    batches = ratings.spool.by_user(ratings.report.name)
    for batch in _counted(batches, "Writing", ratings.spool.count, progress):
        transaction.apply(batch)
    refused = transaction.state.rejected - before
    transaction.apply(_aside(ratings.catalogue, ratings.letters if first else ()))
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


def _aside(catalogue: Sequence[ItemEvent], letters: Sequence[DeadLetter]) -> Batch:
    return replace(batch_of(()), catalogue=catalogue, rejected=letters)
