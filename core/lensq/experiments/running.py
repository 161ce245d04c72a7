"""Starts, continues and ends a placement's experiment as the placement is saved."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from lensq.errors import InvalidInputError
from lensq.experiments.definition import Experiment
from lensq.experiments.reporting import report_on
from lensq.experiments.sharing import namesakes
from lensq.store import State, Store, placement_table, showings
from lensq.store.ended_reports import EndedReport
from lensq.store.placement_table import Saved
from lensq.store.watches import Left, Outcome, Watch, key_of
from lensq.toml_text import blaming

if TYPE_CHECKING:
    from lensq.ranking.likes import Likes

_USERS_AT_ONCE = 10_000
# The number of a showing that is settled only in the transaction that saves.
_NOT_YET = 2**63 - 1


class Counting(NamedTuple):
    """What a placement counts once it is saved. `restarts` says that its earlier counts are dropped."""

    watch: Watch
    reports: list[EndedReport]
    restarts: bool

    def watch_from(self, state: State) -> Watch:
        """`state` is that of the transaction that saves the placement."""
        if not self.restarts:
            return self.watch
        return self.watch._replace(since=state.showings, first=min(self.watch.first, state.showings))


def counting_after(
    store: Store,
    name: str,
    source: str,
    new: Experiment | None,
    old: Saved | None,
    running: Experiment | None,
) -> Counting:
    """Check that `source`, with the experiment `new`, may replace `old`, which has the one `running`."""
    reports = list(old.ended) if old else []
    _check_change(source, new, running, [each.experiment for each in reports])
    if old and (new.continues(running) if new and running else new == running):
        return Counting(old.watch, reports, restarts=False)
    outcome = _outcome(store, source, new)._replace(every=bool(new and new.window_days))
    watch = Watch(outcome, _keys(name, new), since=_NOT_YET, first=_NOT_YET)
    if old is None:
        return Counting(watch, reports, restarts=True)
    with store.snapshot() as snapshot:
        everything = placement_table.read(snapshot.session, snapshot.state)
        if running:
            reports.append(EndedReport.of(report_on(snapshot, old, ended=True)))
    former = tuple(sorted({*old.watch.former, *old.watch.variants}))
    watch = watch._replace(first=old.watch.first, former=former, left=_left(old, running, everything))
    return Counting(watch, reports, restarts=True)


def _left(old: Saved, running: Experiment | None, everything: list[Saved]) -> tuple[Left, ...]:
    """The experiments that a placement has left, and that other placements still run."""
    others = [each for each in everything if each.name != old.name]
    left = list(old.watch.left)
    if running:
        beside = (each.watch.variants[0] for each, alike in namesakes(running, others) if alike)
        left.append(Left(old.watch.variants, tuple(beside)))
    controls = {each.watch.variants[0] for each in others}
    return tuple(each for each in left if controls.intersection(each.beside))


def _check_change(source: str, new: Experiment | None, running: Experiment | None, ended: list[str]) -> None:
    if new is None:
        return
    with blaming(source, "experiment", "name"):
        if new.name in ended:
            raise InvalidInputError(f"experiment {new.name!r} has ended. Give this one a new name")
        if running and running.name == new.name and not new.continues(running):
            raise InvalidInputError(
                f"experiment {new.name!r} is running, so its variants, shares, outcome, metric and window "
                "cannot change. Give it a new name, which starts the counts again"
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
    return _likes(store)


def _likes(store: Store) -> Outcome:
    # Imported here, because they load the compiler.
    from lensq.fitting import load_description, saved_settings
    from lensq.ranking.likes import stated

    version, likes = store.state().description, stated(saved_settings(store).ranking)
    if version is not None:
        likes = load_description(store, version).ranking.likes
    if likes is None:
        return Outcome()
    if likes.kind == "marks":
        return _good_marks(likes)
    # Search for the largest value that is no like. Positive floats have the order of their bits.
    low, high = 0, int(np.float64(np.inf).view(np.int64))
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if likes(np.array([middle]).view(np.float64))[0] > 0 else (middle, high)
    above = float(np.int64(low).view(np.float64))
    return Outcome(above=above if above > np.finfo(np.float32).tiny else 0.0, unrated=likes.unrated)


def _good_marks(likes: "Likes") -> Outcome:
    best, worst = likes.scale, likes.worst
    # The worth of a mark is linear, from below zero at the worst to 1 at the best.
    (lowest,) = likes._replace(unrated=None)(np.array([worst])).tolist()
    neutral = round(worst + (best - worst) * lowest / (lowest - 1), 9)
    if best > worst:
        return Outcome(above=neutral, unrated=likes.unrated)
    # Off the scale, 0 is an impression.
    return Outcome(above=0.0 if best > 0 else best - 1, below=neutral, unrated=likes.unrated)


def sweep(store: Store) -> None:
    """Delete the sums that no placement counts any more, a few users at a time."""
    state = store.state()
    for start in range(0, state.user_slots if state.placements > 0 else 0, _USERS_AT_ONCE):
        with store.snapshot(era=state.era) as snapshot:
            users = showings.unwatched_users(snapshot.session, start, start + _USERS_AT_ONCE)
        if len(users):
            with store.write([], era=state.era) as transaction:
                # The same locks as any writer of these rows, in the same order.
                transaction.hold_users(users)
                transaction.lock()
                showings.delete_unwatched(transaction.session, users)
