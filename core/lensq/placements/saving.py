"""Saves and deletes placements, which starts and ends their experiments."""

from typing import NamedTuple

from lensq.errors import InvalidInputError
from lensq.events.rules import check_id
from lensq.events.times import now_micros
from lensq.experiments.definition import Experiment, experiment_in
from lensq.experiments.running import Counting, counting_after, sweep
from lensq.placements.definition import FORMAT, parse
from lensq.store import Store, documents, placement_table
from lensq.store.documents import StoredText
from lensq.store.placement_table import Saved
from lensq.store.transaction import Transaction


class ExperimentChange(NamedTuple):
    """The names of the experiments that saving a placement started and ended."""

    started: str | None
    ended: str | None


def save_placement(store: Store, name: str, source: str) -> ExperimentChange:
    """Save the TOML text `source` under a name. Running samplers use it from their next request.

    An experiment runs for as long as the text has it. When it ends, its last report is kept.
    """
    name, experiment = check_id("name", name), parse(source).experiment
    # Counts may be left from a save that was interrupted, and must not pass for those of the new one.
    sweep(store)
    while True:
        with store.snapshot() as snapshot:
            old = _named(placement_table.read(snapshot.session, snapshot.state), name)
        counting, running = _counting(store, name, source, experiment, old)
        with store.write() as transaction:
            state = transaction.state
            # Otherwise someone has saved it meanwhile, and the checks must be made again.
            if old == _named(placement_table.read(transaction.session, state), name):
                saved = Saved(name, source, counting.watch_from(state), counting.reports)
                placement_table.write(transaction.session, saved)
                _add_revision(transaction, name, source)
                break
    if not counting.restarts:
        return ExperimentChange(None, None)
    sweep(store)
    return ExperimentChange(experiment.name if experiment else None, running.name if running else None)


def delete_placement(store: Store, name: str) -> None:
    """Remove a placement, with its counts and the reports of its experiments."""
    with store.write() as transaction:
        placement_table.find(transaction.session, transaction.state, check_id("name", name))
        placement_table.delete(transaction.session, name)
        _add_revision(transaction, name, None)
    sweep(store)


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


def _add_revision(transaction: Transaction, name: str, source: str | None) -> None:
    last = documents.newest(transaction.session, transaction.state).get(name)
    text = StoredText(name, last.revision + 1 if last else 1, now_micros(), FORMAT, source)
    documents.add(transaction.session, text)
    transaction.state = transaction.state.plus(placements=1)


def _named(saved: list[Saved], name: str) -> Saved | None:
    return next((each for each in saved if each.name == name), None)
