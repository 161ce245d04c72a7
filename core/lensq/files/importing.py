"""Imports files, or data in memory, into the store, or hands their events to a caller."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain, compress

from lensq import limits
from lensq.errors import InvalidInputError
from lensq.events.batch import Batch
from lensq.events.builder import batch_of
from lensq.events.types import TypeMap
from lensq.files.options import ReadOptions
from lensq.files.packages import Data
from lensq.files.ratings import CheckedFiles, read_ratings
from lensq.files.reimport import File, claim
from lensq.files.report import ImportReport, Progress, Reported
from lensq.files.sanity_checks import unmatched
from lensq.store import Store


def import_file(
    store: Store | None,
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
    A file that was imported under flags whose result this import would not overwrite is refused.
    A dry run reads and judges the files, and needs no store.
    """
    options = options or ReadOptions()
    if store is None and not dry_run:
        raise InvalidInputError("only a dry run can do without a store")
    given = options.types
    if given is None and store is not None:
        options = replace(options, types=store.types())

    # 1. Read and judge everything. A refusal writes nothing, and other writers do not wait for this.
    with read_ratings(path, items, options, progress) as ratings:
        _match_catalogue(ratings, store)
        note = (ratings.reports or ratings.described)[-1].notes.append
        if given and ratings.reports and not ratings.typed:
            note("warning: --types has no effect, since no column of types was found; pass --type-field")

        # 2. Write it all or nothing, with the claims that tell a later run of it.
        refused, late = (0, 0) if store is None or dry_run else _write(store, ratings, given, again, progress)

    repeated = [ratings.files[at].name for at in sorted(ratings.spool.left_out)]
    if 0 < len(repeated) < (files := sum(bool(file.counted) for file in ratings.files)):
        skipped = f"{len(repeated):,} files, such as {repeated[0]}, were imported before, and were skipped"
        note(f"{skipped}; to add their values a second time, pass --again")
    if late > ratings.replaced:
        note(f"warning: {late:,} rows changed nothing, since the store has newer events for them")
    reports = ratings.reports + ratings.described
    return ImportReport(
        ratings=ratings.spool.count - refused,
        items=sum(len(file.catalogue) for file in ratings.files),
        rejected=sum(report.rejected for report in reports) + refused,
        repeated=0 < len(repeated) == files,
        files=reports,
        stored=ratings.stored,
        replaced=ratings.replaced,
        skipped=ratings.skipped,
        late=late,
    )


def read_batches(
    path: Data,
    options: ReadOptions | None = None,
    *,
    items: Data = None,
    progress: Progress | None = None,
    reported: Reported | None = None,
    forwarded: bool = False,
) -> Iterator[Batch]:
    """The events in order, weighed if the options have a type map, and otherwise with their types.

    All is judged, and `reported`, before the first batch. If they are `forwarded` to an agent, which weighs
    their types itself, the reports do not ask for weights.
    """
    options = options or ReadOptions()
    with read_ratings(path, items, options, progress, forwarded=forwarded) as ratings:
        _match_catalogue(ratings, None)
        if reported:
            for report in ratings.reports + ratings.described:
                reported(report)
        if (first := _gathered(ratings.files, ratings.files)).catalogue or first.rejected:
            yield first
        batches = ratings.spool.in_order(ratings.name)
        for batch in _counted(batches, "Passing on", ratings.spool.count, progress):
            yield options.types.apply(batch)[0] if options.types else batch


def _match_catalogue(ratings: CheckedFiles, store: Store | None) -> None:
    if ratings.described:
        if not (rated := ratings.spool.items()) and store is not None:
            with store.snapshot() as snapshot:
                rated = list(compress(snapshot.item_ids(), snapshot.popularity()))
        described = dict.fromkeys(event.item for file in ratings.files for event in file.catalogue)
        ratings.described[-1].notes.extend(unmatched(described, rated))


def _write(
    store: Store, ratings: CheckedFiles, types: TypeMap | None, again: bool, progress: Progress | None
) -> tuple[int, int]:
    """Returns how many events the store refused, since their sum grew too large, and how many were late."""
    spool, files, newest = ratings.spool, ratings.files, store.state().log_size
    with store.write(chain([_gathered(files, ())], spool.in_order("")), types=types) as transaction:
        firsts = claim(transaction, files, reweighs=types is not None, again=again)
        spool.left_out = {at for at, file in enumerate(files) if file.adds and not (firsts[at] or again)}
        applied = [file for at, file in enumerate(files) if at not in spool.left_out]
        transaction.apply(_gathered(applied, list(compress(files, firsts))))
        batches = _counted(spool.by_user(ratings.name, newest), "Writing", spool.count, progress)
        results = [transaction.apply(batch) for batch in batches]
    return sum(each.refused for each in results), sum(each.late for each in results)


def _counted(batches: Iterator[Batch], stage: str, total: int, progress: Progress | None) -> Iterator[Batch]:
    done, tell = 0, progress or (lambda *_: None)
    for batch in batches:
        tell(stage, done, total)
        yield batch
        done += len(batch)
    tell(stage, done, total)


def _gathered(described: Sequence[File], spoiled: Sequence[File]) -> Batch:
    """The item events of some files, and the bad rows of some."""
    letters = [letter for file in spoiled for letter in file.letters][: limits.DEAD_LETTERS]
    events = [event for file in described for event in file.catalogue]
    return replace(batch_of(()), catalogue=events, rejected=letters)
