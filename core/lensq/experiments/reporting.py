"""Reads what a placement has counted, and makes its report."""

from collections.abc import Iterator, Sequence

import numpy as np

from lensq.answers import Report
from lensq.errors import InvalidInputError, NotFoundError, StoreError
from lensq.events.rules import check_id
from lensq.events.times import DAY
from lensq.experiments import sharing
from lensq.experiments.assessing import Counts, assess
from lensq.experiments.clicks import find_clicks, recent_showings
from lensq.experiments.conclusions import counted
from lensq.experiments.counting import find_participants, had_outcome
from lensq.experiments.definition import Experiment, experiment_in
from lensq.experiments.money import Ledger
from lensq.experiments.revenue_statistics import EARLIER_DAYS
from lensq.store import Snapshot, Store, placement_table, revenue
from lensq.store.placement_table import Saved
from lensq.store.watches import Outcome, misnamed_key

_CUT_SHORT = "The days and click rates cover only the newest showings, so earlier days are left out."


def report(store: Store, placement: str, experiment: str | None = None) -> Report:
    placement = check_id("placement", placement)
    experiment = None if experiment is None else check_id("experiment", experiment)
    with store.snapshot() as snapshot:
        saved = placement_table.find(snapshot.session, snapshot.state, placement)
        for ended in saved.ended:
            if ended.experiment == experiment:
                return ended.report()
        try:
            running = experiment_in(saved.source)
        except InvalidInputError as error:
            raise StoreError(
                f"placement {placement!r} was saved by a later release of lensq. Upgrade this one to read "
                f"its report: {error}"
            ) from None
        if experiment is None or (running and running.name == experiment):
            return report_on(snapshot, saved)
    raise NotFoundError(
        f"experiment {experiment!r} has never run on placement {placement!r}. "
        "`lensq placements list` shows those that have"
    )


def report_on(snapshot: Snapshot, saved: Saved, *, ended: bool = False) -> Report:
    experiment, watch = experiment_in(saved.source), saved.watch
    everything = placement_table.read(snapshot.session, snapshot.state) if experiment else []
    beside = sharing.sharers(experiment, everything) if experiment else {}
    beside.pop(saved.name, None)
    people = find_participants(
        snapshot, watch.variants, beside.values(), experiment and experiment.window_days
    )

    shown = recent_showings(snapshot, saved)
    since = min(people.start.min(initial=2**62) - EARLIER_DAYS * DAY, shown.times.min(initial=2**62))
    lines = revenue.read(snapshot.session, int(since)) if snapshot.state.version >= 4 else revenue.NO_LINES
    ledger = Ledger(lines, experiment, people)
    clicks, current = find_clicks(snapshot, shown, ledger.amounts), shown.numbers >= watch.since
    counts = Counts(
        people.tally(),
        people.tally(had_outcome(snapshot, watch.outcome, people, lines) & ~ledger.refunded()),
        people.answers,
        [clicks.rate(current & (shown.keys == key)) for key in watch.variants],
        people.tally(people.mixed),
        ledger.revenue(),
        ledger.currency,
    )
    metric = experiment.metric if experiment else "conversion"
    stopped = [each.name for each in experiment.variants if each.stopped] if experiment else []
    shares = experiment.shares if experiment else {"all": 1.0}
    found = assess(shares, counts, metric=metric, stopped=stopped, ended=ended)

    warnings = [*found.warnings, *ledger.warnings()]
    if misnamed := int(np.count_nonzero(current & (shown.keys == misnamed_key(saved.name)))):
        warnings.append(
            f"The report leaves out {counted(misnamed, 'showing')} whose experiment or variant "
            "this placement does not have. Copy both names from the answer into its `shown` event."
        )
    if experiment:
        warnings += _namesake_warnings(saved.name, experiment, everything, sorted(beside))
    return Report(
        saved.name,
        experiment and experiment.name,
        ended,
        _in_words(watch.outcome),
        found.variants,
        _across(found.conclusion, sorted([saved.name, *beside])),
        warnings,
        metric=metric,
        winner=found.winner,
        currency=ledger.currency,
        revenue_cap=counts.revenue.cap if counts.revenue and found.notes else None,
        notes=(*(_notes(experiment) if experiment else ()), *found.notes, *[_CUT_SHORT] * shown.cut),
        together=tuple(sorted(beside)),
        days=clicks.days(),
    )


def _across(conclusion: str, placements: Sequence[str]) -> str:
    if len(placements) == 1:
        return conclusion
    return f"{conclusion.removesuffix('.')} ({_listed(placements)} are measured together)."


def _namesake_warnings(
    name: str, experiment: Experiment, everything: Sequence[Saved], beside: Sequence[str]
) -> Iterator[str]:
    if beside:
        yield (
            f"This is one experiment with that of {_listed(beside)}: a user has the same variant in each, so "
            f"the lift is what they cause together. To measure {name} alone, rename its experiment."
        )
    if others := [each.name for each, alike in sharing.namesakes(experiment, everything) if not alike]:
        yield (
            f"The experiment of {_listed(others)} has the same name, with other variants or shares. The two "
            "split the users partly alike, so each lift includes some of the other. Rename one of them."
        )


def _notes(experiment: Experiment) -> Iterator[str]:
    if experiment.traffic < 1:
        yield f"Of new users, {100 * experiment.traffic:g}% take part. The rest are not counted."
    if (days := experiment.window_days) is not None:
        yield f"What a user does counts for {counted(days, 'day')} after their first showing."


def _in_words(outcome: Outcome) -> str:
    if outcome.types:
        return f"an event of type {' or '.join(outcome.types)}"
    if outcome.below is not None:
        return f"any like, meaning a mark below {outcome.below:g}"
    return f"any like, meaning a value above {outcome.above:g}"


def _listed(names: Sequence[str]) -> str:
    return f"{', '.join(names[:-1])} and {names[-1]}" if len(names) > 1 else names[0]
