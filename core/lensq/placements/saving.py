"""Saves and deletes placements and the shop's rules. Saving a placement starts and ends its experiments."""

import logging
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from lensq.answers import Finding, SaveResult
from lensq.errors import ConflictError, InvalidInputError
from lensq.events.rules import check_id
from lensq.events.times import now_micros
from lensq.experiments.definition import Experiment, experiment_in
from lensq.experiments.running import Counting, counting_after, sweep
from lensq.placements.definition import FORMAT, in_words, parse, parse_document
from lensq.placements.reviewing import Vocabulary, vocabulary_of, warnings_of
from lensq.store import Store, documents, placement_table
from lensq.store.documents import SHOP, StoredText
from lensq.store.placement_table import Saved
from lensq.store.transaction import Transaction

_log = logging.getLogger(__name__)


class ExperimentChange(NamedTuple):
    """The names of the experiments that saving a placement started and ended."""

    started: str | None
    ended: str | None


def save_placement(store: Store, name: str, source: str) -> ExperimentChange:
    """Save the TOML text `source` under a name. Running samplers use it from their next request.

    An experiment runs for as long as the text has it. When it ends, its last report is kept. Warnings are
    logged. `Admin.save_document` returns them instead, and can refuse to save over someone else's work.
    """
    result = _save_and_log(store, check_id("name", name), source)
    return ExperimentChange(result.started, result.ended)


def save_rules(store: Store, source: str) -> SaveResult:
    """Save the TOML text `source` as the shop's rules, which hold for every answer. It logs warnings."""
    return _save_and_log(store, SHOP, source)


def delete_placement(store: Store, name: str) -> None:
    """Remove a placement, with its counts and the reports of its experiments. Its revisions stay."""
    delete(store, check_id("name", name))


def check(store: Store, name: str, source: str, vocabulary: Callable[[], Vocabulary]) -> list[Finding]:
    """Raise what `save` would, or return its warnings."""
    placement = parse_document(name, source)
    if name != SHOP and placement.experiment:
        _counting(store, name, source, placement.experiment, _read(store, name))
    return warnings_of(source, placement, vocabulary)


def save(
    store: Store, name: str, source: str, vocabulary: Callable[[], Vocabulary], expected: int | None = None
) -> SaveResult:
    """`expected` is the revision that the text is to replace, or 0 if there must be no document."""
    placement = parse_document(name, source)
    warnings, experiment = warnings_of(source, placement, vocabulary), placement.experiment
    if name == SHOP:
        with store.write() as transaction:
            revision = _add_revision(transaction, name, source, expected)
        return SaveResult(revision, warnings)
    # Counts may be left from a save that was interrupted, and must not pass for those of the new one.
    sweep(store)
    while True:
        with store.snapshot() as snapshot:
            # First, since someone else's save may also be why the experiment cannot change.
            _check_expected(documents.newest(snapshot.session, snapshot.state).get(name), name, expected)
        old = _read(store, name)
        counting, running = _counting(store, name, source, experiment, old)
        with store.write() as transaction:
            state = transaction.state
            # Otherwise someone has saved it meanwhile, and the checks must be made again.
            if old == _named(placement_table.read(transaction.session, state), name):
                saved = Saved(name, source, counting.watch_from(state), counting.reports)
                placement_table.write(transaction.session, saved)
                revision = _add_revision(transaction, name, source, expected)
                break
    if not counting.restarts:
        return SaveResult(revision, warnings)
    sweep(store)
    return SaveResult(
        revision, warnings, experiment.name if experiment else None, running.name if running else None
    )


def delete(store: Store, name: str, expected: int | None = None) -> int:
    """Returns the revision that says so."""
    with store.write() as transaction:
        if name != SHOP:
            placement_table.find(transaction.session, transaction.state, name)
            placement_table.delete(transaction.session, name)
        revision = _add_revision(transaction, name, None, expected)
    sweep(store)
    return revision


def _save_and_log(store: Store, name: str, source: str) -> SaveResult:
    result = save(store, name, source, partial(vocabulary_of, store))
    for warning in result.warnings:
        _log.warning("%s, line %d: %s", in_words(name), warning.line, warning.message)
    return result


def _counting(
    store: Store, name: str, source: str, new: Experiment | None, old: Saved | None
) -> tuple[Counting, Experiment | None]:
    """What is counted from now on, and the experiment that ran until now."""
    try:
        running = parse(old.source).experiment if old else None
    except InvalidInputError:
        # A later release saved the old text. It can be saved over, and as much of it is kept as can be read.
        assert old is not None
        try:
            running, new = experiment_in(old.source), experiment_in(source)
        except InvalidInputError:
            return counting_after(store, name, source, new, None, None)._replace(reports=old.ended), None
    return counting_after(store, name, source, new, old, running), running


def _add_revision(transaction: Transaction, name: str, source: str | None, expected: int | None) -> int:
    last = documents.newest(transaction.session, transaction.state).get(name)
    _check_expected(last, name, expected)
    text = StoredText(name, last.revision + 1 if last else 1, now_micros(), FORMAT, source)
    documents.add(transaction.session, text)
    transaction.state = transaction.state.plus(placements=1)
    return text.revision


def _check_expected(last: StoredText | None, name: str, expected: int | None) -> None:
    exists = last is not None and last.source is not None
    if expected is None or (last and expected == last.revision) or (expected == 0 and not exists):
        return
    if last is None or not exists:
        raise ConflictError(
            f"{in_words(name)} has no revision {expected} to replace: it is deleted, or was never saved"
        )
    if expected == 0:
        raise ConflictError(f"{in_words(name)} exists already, at revision {last.revision}")
    raise ConflictError(
        f"{in_words(name)} is at revision {last.revision}, not {expected}, so someone has saved it since it "
        "was read. Read it again, and make the change there"
    )


def _read(store: Store, name: str) -> Saved | None:
    with store.snapshot() as snapshot:
        return _named(placement_table.read(snapshot.session, snapshot.state), name)


def _named(saved: list[Saved], name: str) -> Saved | None:
    return next((each for each in saved if each.name == name), None)
