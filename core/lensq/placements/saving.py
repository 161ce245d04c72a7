"""Saves and deletes placements, which starts and ends their experiments."""

from typing import NamedTuple

import numpy as np

from lensq.errors import InvalidInputError
from lensq.events.rules import check_id
from lensq.placements.definition import Experiment, blaming, parse
from lensq.placements.reporting import report_on
from lensq.store import Store, placement_table, showings
from lensq.store.placement_table import Saved
from lensq.store.showings import Outcome, Watch, key_of

_USERS_AT_ONCE = 10_000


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
    _sweep(store)
    while True:
        with store.snapshot() as snapshot:
            old = _named(placement_table.read(snapshot.session, snapshot.state), name)
            running = parse(old.source).experiment if old else None
            ended = list(old.ended) if old else []
            _check_change(source, experiment, running, [each.experiment for each in ended])
            if old and running and running != experiment:
                ended.append(report_on(snapshot, old, ended=True))
        kept = old.watch if old and running == experiment else None
        watch = kept or Watch(_outcome(store, source, experiment), _keys(name, experiment), 0)
        with store.write() as transaction:
            state = transaction.state
            # Otherwise someone has saved it meanwhile, and the checks must be made again.
            if old == _named(placement_table.read(transaction.session, state), name):
                watch = kept or watch._replace(since=state.showings)
                placement_table.write(transaction.session, Saved(name, source, watch, ended))
                transaction.state = state.plus(placements=1)
                break
    if kept:
        return Change(None, None)
    _sweep(store)
    return Change(experiment.name if experiment else None, running.name if running else None)


def delete_placement(store: Store, name: str) -> None:
    """Remove a placement, with its counts and the reports of its experiments."""
    with store.write() as transaction:
        placement_table.find(transaction.session, transaction.state, check_id("name", name))
        placement_table.delete(transaction.session, name)
        transaction.state = transaction.state.plus(placements=1)
    _sweep(store)


def _named(saved: list[Saved], name: str) -> Saved | None:
    return next((each for each in saved if each.name == name), None)


def _check_change(
    source: str, new: Experiment | None, running: Experiment | None, ended: list[str | None]
) -> None:
    if new is None:
        return
    with blaming(source, "experiment", "name"):
        if new.name in ended:
            raise InvalidInputError(f"experiment {new.name!r} has ended. Give this one a new name")
        if running and running.name == new.name and running != new:
            raise InvalidInputError(
                f"experiment {new.name!r} is running, so its variants, shares and outcome cannot change. "
                "Give it a new name, which starts the counts again"
            )


def _keys(name: str, experiment: Experiment | None) -> tuple[int, ...]:
    if experiment is None:
        return (key_of(name, "", ""),)
    return tuple(key_of(name, experiment.name, variant.name) for variant in experiment.variants)


def _outcome(store: Store, source: str, experiment: Experiment | None) -> Outcome:
    """What a like is gets fixed here, so that a later refit cannot change it in mid-experiment."""
    if experiment and experiment.outcome:
        weights = store.types().weights
        for kind in sorted(set(experiment.outcome) - weights.keys()) if weights else ():
            with blaming(source, "experiment", "outcome"):
                raise InvalidInputError(
                    f"outcome has {kind!r}, but events are skipped unless their type is one of "
                    f"{', '.join(weights)}. Add it with `lensq types`; its weight may be 0"
                )
        return Outcome(experiment.outcome)
    if (version := store.state().description) is None:
        return Outcome()
    # Imported here, because it loads the compiler.
    from lensq.fitting import load_description

    likes = load_description(store, version).ranking.likes
    # Search for the largest value that is no like. Positive floats have the order of their bits.
    low, high = 0, int(np.float64(np.inf).view(np.int64))
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if likes(np.array([middle]).view(np.float64))[0] > 0 else (middle, high)
    above = float(np.int64(low).view(np.float64))
    return Outcome(above=above if above > np.finfo(np.float32).tiny else 0.0)


def _sweep(store: Store) -> None:
    """Delete the sums that no placement counts any more, a few users at a time."""
    state = store.state()
    for start in range(0, state.user_slots if state.placements > 0 else 0, _USERS_AT_ONCE):
        with store.snapshot(era=state.era) as snapshot:
            users = showings.unwatched_users(snapshot.session, start, start + _USERS_AT_ONCE)
        if len(users):
            with store.write([], era=state.era) as transaction:
                # The same locks as any writer of these rows, in the same order.
                transaction.hold_people(users, users[:0])
                transaction.lock()
                showings.delete_unwatched(transaction.session, users)
