"""Saves and deletes placements, which starts and ends their experiments."""

from typing import NamedTuple

from lensq.events.rules import check_id
from lensq.experiments.running import counting_after, sweep
from lensq.placements.definition import parse
from lensq.store import Store, placement_table
from lensq.store.placement_table import Saved


class Change(NamedTuple):
    """The names of the experiments that saving a placement started and ended."""

    started: str | None
    ended: str | None


def save_placement(store: Store, name: str, source: str) -> Change:
    """Save the TOML text `source` under a name. Running samplers use it from their next request.

    An experiment runs for as long as the text has it. When it ends, its last report is kept.
    """
    name, experiment = check_id("name", name), parse(source).experiment
    # Counts may be left from a save that was interrupted, and must not pass for those of the new one.
    sweep(store)
    while True:
        with store.snapshot() as snapshot:
            old = _named(placement_table.read(snapshot.session, snapshot.state), name)
        running = parse(old.source).experiment if old else None
        counting = counting_after(store, name, source, experiment, old, running)
        with store.write() as transaction:
            state = transaction.state
            # Otherwise someone has saved it meanwhile, and the checks must be made again.
            if old == _named(placement_table.read(transaction.session, state), name):
                saved = Saved(name, source, counting.watch_from(state), counting.reports)
                placement_table.write(transaction.session, saved)
                transaction.state = state.plus(placements=1)
                break
    if not counting.restarts:
        return Change(None, None)
    sweep(store)
    return Change(experiment.name if experiment else None, running.name if running else None)


def delete_placement(store: Store, name: str) -> None:
    """Remove a placement, with its counts and the reports of its experiments."""
    with store.write() as transaction:
        placement_table.find(transaction.session, transaction.state, check_id("name", name))
        placement_table.delete(transaction.session, name)
        transaction.state = transaction.state.plus(placements=1)
    sweep(store)


def _named(saved: list[Saved], name: str) -> Saved | None:
    return next((each for each in saved if each.name == name), None)
