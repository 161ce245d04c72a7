"""Turns a placement's counts into a report, with a sentence that says what they show."""

import math
from collections.abc import Iterator, Sequence

from lensq.answers import Report, VariantReport
from lensq.errors import NotFoundError
from lensq.events.rules import check_id
from lensq.experiments import statistics
from lensq.experiments.counting import Counts, count
from lensq.experiments.definition import experiment_in
from lensq.experiments.statistics import Arm
from lensq.store import Snapshot, Store, placement_table
from lensq.store.placement_table import Saved
from lensq.store.watches import Outcome

# A lift below this share of the control's conversion counts as no real difference.
_NEGLIGIBLE = 0.05
_NOTABLY_MIXED = 0.1
SKEWED = "Nothing can be concluded, because the split of users is not the one that was asked for."


def report(store: Store, placement: str, experiment: str | None = None) -> Report:
    placement = check_id("placement", placement)
    experiment = None if experiment is None else check_id("experiment", experiment)
    with store.snapshot() as snapshot:
        saved = placement_table.find(snapshot.session, snapshot.state, placement)
        running = experiment_in(saved.source)
        if experiment is None or (running and running.name == experiment):
            return report_on(snapshot, saved)
    for ended in saved.ended:
        if ended.experiment == experiment:
            return ended.report()
    raise NotFoundError(
        f"experiment {experiment!r} has never run on placement {placement!r}. "
        "`lensq placements list` shows those that have"
    )


def running_experiments(store: Store) -> list[Report]:
    with store.snapshot() as snapshot:
        saved = placement_table.read(snapshot.session, snapshot.state)
        return [report_on(snapshot, each) for each in saved if experiment_in(each.source)]


def report_on(snapshot: Snapshot, saved: Saved, *, ended: bool = False) -> Report:
    running = experiment_in(saved.source)
    experiment = running.name if running else None
    shares = running.shares if running else {"all": 1.0}
    counts, outcome = count(snapshot, saved.watch), _in_words(saved.watch.outcome)
    variants, conclusion, warnings = assess(shares, counts, ended=ended)
    return Report(saved.name, experiment, ended, outcome, variants, conclusion, warnings)


def assess(
    shares: dict[str, float], counts: Counts, *, ended: bool = False
) -> tuple[list[VariantReport], str, list[str]]:
    """Each variant's figures, the conclusion and the warnings."""
    arms = list(map(Arm, counts.users, counts.converted))
    # The chance of a wrong interval is shared among the comparisons, so that it is 5% for all together.
    alpha = statistics.ALPHA / max(len(arms) - 1, 1)
    variants = []
    for at, ((name, share), arm) in enumerate(zip(shares.items(), arms, strict=True)):
        lift = arm.rate - arms[0].rate if at and arm.users and arms[0].users else None
        low, high = statistics.lift_interval(arms[0], arm, alpha) if at else (None, None)
        rates = _rate(counts.clicked[at], counts.recent[at]), _rate(arm.converted, arm.users)
        totals = counts.users[at], counts.converted[at], counts.answers[at]
        variants.append(VariantReport(name, share, *totals, *rates, lift, low, high))
    skewed = statistics.split_is_wrong(counts.users, list(shares.values()))
    conclusion = _conclusion(variants, alpha, skewed, ended)
    return variants, conclusion, list(_warnings(variants, skewed, counts.mixed))


def points(lift: float) -> str:
    """A difference of two rates in percentage points, with its sign and at least two digits."""
    digits = min(max(1 - math.floor(math.log10(abs(100 * lift) or 1)), 1), 3)
    return f"{100 * lift:+.{digits}f}"


def _conclusion(variants: Sequence[VariantReport], alpha: float, skewed: bool, ended: bool) -> str:
    control, *others = variants
    users = sum(each.users for each in variants)
    if not users:
        return "Nothing has been counted: no `shown` event has arrived for these answers."
    if not others:
        return "No experiment is running, so these counts do not show what the recommendations cause."
    if skewed:
        return SKEWED
    if found := list(_differences(others)):
        return f"Compared with {control.name}, {'; '.join(found)}."
    margin = _NEGLIGIBLE * (control.conversion or 0)
    if all(max(-(each.low or 0), each.high or 0) < margin for each in others):
        return f"The variants convert about equally: any difference is under {points(margin)[1:]} points."
    if ended:
        return "The experiment ended before any difference in conversion was proven."
    if not all(each.users for each in variants):
        return "More users are needed before anything can be concluded, since a variant has none yet."
    if not any(each.converted for each in variants):
        return "More users are needed before anything can be concluded, since none has converted yet."
    arms = [Arm(each.users, each.converted) for each in variants]
    margin = margin or _NEGLIGIBLE * max(arm.rate for arm in arms)
    growths = (statistics.growth_needed(arms[0], arm, alpha, margin) for arm in arms[1:])
    more = users * (min((growth for growth in growths if growth > 1), default=2) - 1)
    return (
        "No difference in conversion is proven yet: "
        f"at the present rates, roughly {float(f'{math.ceil(more):.2g}'):,.0f} more users are needed."
    )


def _differences(others: Sequence[VariantReport]) -> Iterator[str]:
    for each in others:
        if each.lift is None or each.low is None or each.high is None or each.low <= 0 <= each.high:
            continue
        least, most = (points(end)[1:] for end in sorted((each.low, each.high), key=abs))
        word = "more" if each.lift > 0 else "fewer"
        yield f"{each.name} converts {word} of its users, by {least} to {most} percentage points"


def _warnings(variants: Sequence[VariantReport], skewed: bool, mixed: int) -> Iterator[str]:
    users = sum(each.users for each in variants)
    if skewed:
        split = ", ".join(
            f"{each.name} has {each.users / users:.1%} instead of {each.share:.1%}" for each in variants
        )
        yield f"The split of users is wrong: {split}. Check that every variant's `shown` events are sent."
    if mixed > _NOTABLY_MIXED * users:
        yield (
            f"{mixed / users:.0%} of the users saw more than one variant, as a guest who logs in can. "
            "Each counts in their first, so the lift is probably understated."
        )


def _in_words(outcome: Outcome) -> str:
    if outcome.types:
        return f"an event of type {' or '.join(outcome.types)}"
    return f"any like, meaning a value above {outcome.above:g}"


def _rate(part: float, whole: float) -> float | None:
    return part / whole if whole else None
