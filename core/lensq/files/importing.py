"""Imports files, or data in memory, into the store, or hands their events to a caller."""

import dataclasses
from collections.abc import Iterator, Sequence
from contextlib import suppress
from datetime import datetime
from itertools import chain, compress
from typing import NamedTuple

from lensq import limits
from lensq.errors import InvalidInputError
from lensq.events.batch import Batch
from lensq.events.builder import batch_of
from lensq.events.times import now_micros, parse_time
from lensq.events.types import TypeMap
from lensq.files.options import ReadOptions
from lensq.files.packages import Data
from lensq.files.ratings import CheckedFiles, read_ratings
from lensq.files.reimport import File, claim, claim_revenue, lacks_revenue
from lensq.files.report import ImportReport, Progress, Reported
from lensq.files.sanity_checks import unmatched
from lensq.store import Store
from lensq.store.item_differences import Differences


class _Written(NamedTuple):
    """Ratings are `refused` if their sum grows too large, and `misfits` are fields that an item could
    not take. Revenue is `unloaded` if its file's adds were counted before with none, or with another.
    """

    refused: int = 0
    late: int = 0
    misfits: int = 0
    unloaded: bool = False


def import_file(
    store: Store | None,
    path: Data,
    options: ReadOptions | None = None,
    *,
    items: Data = None,
    dry_run: bool = False,
    again: bool = False,
    replace: bool = False,
    hide_most: bool = False,
    as_of: object = None,
    progress: Progress | None = None,
) -> ImportReport:
    """Load ratings from a path or a list of them, a catalogue of `items`, or both, in one transaction.

    A file that adds to values is applied once however often it is imported, unless `again` is set.
    A file that was imported under flags whose result this import would not overwrite is refused.
    A dry run reads and judges the files, and needs no store.

    With `replace`, the catalogue is the whole one, and may lack over half of the items only with `hide_most`.
    `as_of` is when it was made. By default its rows are as new as this call.
    """
    options = options or ReadOptions()
    if store is None and not dry_run:
        raise InvalidInputError("only a dry run can do without a store")
    if items is None and (replace or as_of is not None):
        raise InvalidInputError(f"{'--replace' if replace else '--as-of'} must be given with --items")
    given = options.types
    if given is None and store is not None:
        options = dataclasses.replace(options, types=store.types())
    changes = Differences(now_micros() if as_of is None else _past_time(as_of, options))

    # 1. Read and judge everything. A refusal writes nothing, and other writers do not wait for this.
    with read_ratings(path, items, options, progress, whole=replace) as ratings:
        _match_catalogue(ratings, store)
        note = (ratings.reports or ratings.described)[-1].notes.append
        if given and ratings.reports and not ratings.typed:
            note("warning: --types has no effect, since no column of types was found; pass --type-field")
        if store is not None and ratings.described:
            _compare(store, ratings, changes, hide_most)

        # 2. Write it all or nothing, with the claims that tell a later run of it.
        written = _Written()
        if store is not None and not dry_run:
            written = _write(store, ratings, changes, given, again, progress)

    repeated = [ratings.files[at].name for at in sorted(ratings.spool.left_out)]
    if 0 < len(repeated) < (files := sum(bool(file.counted) for file in ratings.files)):
        skipped = f"{len(repeated):,} files, such as {repeated[0]}, were imported before, and were skipped"
        note(f"{skipped}; to add their values a second time, pass --again")
    if written.late > ratings.replaced:
        note(f"warning: {written.late:,} rows changed nothing, since the store has newer events for them")
    if written.unloaded:
        note("warning: its revenue was not loaded, since its rows were imported before with other flags")
    if written.misfits:
        refused = f"the store refused a field of {written.misfits:,} items, and took their other fields"
        note(f"warning: {refused}; `lensq dead-letters list` says why")
    reports = ratings.reports + ratings.described
    return ImportReport(
        ratings=ratings.spool.count - written.refused,
        items=sum(len(file.catalogue) for file in ratings.files),
        rejected=sum(report.rejected for report in reports) + written.refused + written.misfits,
        repeated=0 < len(repeated) == files,
        files=reports,
        stored=ratings.stored,
        replaced=ratings.replaced,
        skipped=ratings.skipped,
        late=written.late + changes.late,
        bad_cells=sum(report.bad_cells for report in reports),
        changed=len({event.item for event in changes.events}) - len(changes.absent),
        absent=len(changes.absent),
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


def _past_time(value: object, options: ReadOptions) -> int:
    with suppress(ValueError):
        value = datetime.fromisoformat(value) if isinstance(value, str) and not value.isdigit() else value
    if isinstance(value, datetime) and value.tzinfo is None:
        value = value.replace(tzinfo=options.zone)
    with suppress(InvalidInputError):
        if 0 < (time := parse_time(value)) <= now_micros():
            return time
    raise InvalidInputError(f"--as-of must be a past time in ISO 8601 or an epoch, not {str(value)!r}")


def _compare(store: Store, ratings: CheckedFiles, changes: Differences, hide_most: bool) -> None:
    """Find what the catalogues change in the store."""
    catalogues = [(file.catalogue, file.scope) for file in ratings.files if file.scope]
    with store.snapshot() as snapshot:
        for rows, scope in catalogues:
            changes.compare(snapshot, rows, scope)
        if any(scope.whole for _, scope in catalogues):
            listed = [row for rows, _ in catalogues for row in rows]
            changes.withdraw_all_but(snapshot, listed, ratings.spool.items())
    report = ratings.described[-1]
    if 2 * changes.lost > changes.offered and not hide_most:
        raise InvalidInputError(
            f"{report.name} lacks {changes.lost:,} of the {changes.offered:,} available items, such as "
            f"{changes.absent[0]!r}, so nothing was written. If that is right, pass --hide-most"
        )
    if changes.absent and report.rejected:
        report.notes.append("warning: the items of bad rows count as lacking, and so become unavailable")
    if changes.late:
        report.notes.append(f"{changes.late:,} rows are older than an event, whose values stay")


def _write(
    store: Store,
    ratings: CheckedFiles,
    changes: Differences,
    types: TypeMap | None,
    again: bool,
    progress: Progress | None,
) -> _Written:
    spool, files, newest = ratings.spool, ratings.files, store.state().log_size

    def described(chosen: Sequence[File]) -> Batch:
        events = [*changes.events, *(event for file in chosen if not file.scope for event in file.catalogue)]
        return dataclasses.replace(batch_of(()), catalogue=events, source=files[0].name)

    with store.write(chain([described(files)], spool.in_order("")), types=types) as transaction:
        firsts = claim(transaction, files, reweighs=types is not None, again=again)
        spool.left_out = {at for at, file in enumerate(files) if file.adds and not (firsts[at] or again)}
        paying = [
            at for at, file in enumerate(files) if file.revenue is not None and at not in spool.left_out
        ]
        spool.unpaid = {at for at in paying if not claim_revenue(transaction, files[at], again=again)}
        unloaded = any(lacks_revenue(transaction, files[at]) for at in spool.left_out)
        catalogue = described([file for at, file in enumerate(files) if at not in spool.left_out])
        transaction.indices("item", list(dict.fromkeys(event.item for event in catalogue.catalogue)))
        transaction.apply(_gathered((), list(compress(files, firsts))))
        batches = _counted(spool.by_user(ratings.name, newest), "Writing", spool.count, progress)
        results = [transaction.apply(batch) for batch in batches]
        misfits = 0
        if catalogue.catalogue:
            # Last, since it takes the lock that every other writer needs.
            before = transaction.state.rejected
            transaction.apply(catalogue)
            changes.remember_absences(transaction)
            misfits = transaction.state.rejected - before
    return _Written(
        sum(each.refused for each in results), sum(each.late for each in results), misfits, unloaded
    )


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
    return dataclasses.replace(batch_of(()), catalogue=events, rejected=letters)
