"""Turns an experiment's counts into each variant's figures, a conclusion and warnings. It reads no store."""

from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

from lensq.answers import VariantReport
from lensq.experiments import conclusions, statistics
from lensq.experiments.conclusions import Metric, counted, money
from lensq.experiments.money import Revenue
from lensq.experiments.revenue_statistics import EARLIER_DAYS, revenue_lift
from lensq.experiments.statistics import Arm, Lift

_NOTABLY_MIXED = 0.1


class Counts(NamedTuple):
    """Each list has an entry for each variant. `mixed` counts its users who were also shown another."""

    users: list[int]
    converted: list[int]
    answers: list[int]
    click_rates: list[float | None]
    mixed: list[int]
    revenue: Revenue | None = None
    currency: str | None = None


class Assessment(NamedTuple):
    variants: list[VariantReport]
    conclusion: str
    warnings: list[str]
    winner: str | None
    notes: list[str]


def assess(
    shares: dict[str, float],
    counts: Counts,
    *,
    metric: str = "conversion",
    stopped: Collection[str] = (),
    ended: bool = False,
) -> Assessment:
    # The chance of a wrong interval is shared among the comparisons, so that it is 5% for all together.
    alpha = statistics.ALPHA / max(len(shares) - 1, 1)
    conversion, revenue = _conversion(counts, alpha), _revenue(counts, alpha)
    variants = []
    for at, (name, share) in enumerate(shares.items()):
        users = counts.users[at]
        lift, low, high = conversion.lifts[at] or (None, None, None)
        gain, least, most = revenue.lifts[at] or (None, None, None)
        variants.append(
            VariantReport(
                name,
                share,
                users,
                counts.converted[at],
                counts.answers[at],
                click_rate=counts.click_rates[at],
                conversion=conversion.means[at] if users else None,
                lift=lift if users and counts.users[0] else None,
                low=low,
                high=high,
                revenue=revenue.means[at] if users and counts.revenue else None,
                revenue_lift=gain,
                revenue_low=least,
                revenue_high=most,
                capped=counts.revenue.capped[at] if counts.revenue and len(shares) > 1 else 0,
                stopped=name in stopped,
            )
        )
    main, other = (
        (revenue, conversion) if metric == "revenue" else (conversion, revenue if counts.revenue else None)
    )
    skewed = statistics.split_is_wrong(counts.users, list(shares.values()))
    warnings = list(_warnings(variants, skewed, counts.mixed))
    if metric == "revenue" and any(counts.converted) and not counts.revenue:
        warnings.append("Users have converted, but with no revenue. Send `revenue` with each purchase.")
    return Assessment(
        variants,
        conclusions.conclusion(variants, main, other, skewed=skewed, ended=ended),
        warnings,
        None if skewed else conclusions.winner(variants, main, other),
        list(_revenue_notes(variants, counts)) if any(revenue.lifts) else [],
    )


def _conversion(counts: Counts, alpha: float) -> Metric:
    arms = list(map(Arm, counts.users, counts.converted))
    means = [arm.rate if arm.users else 0.0 for arm in arms]

    def forecast(at: int, growth: float) -> Lift:
        interval = statistics.lift_interval(arms[0].times(growth), arms[at].times(growth), alpha)
        return Lift(means[at] - means[0], *interval)

    return Metric("conversion", means, [forecast(at, 1) if at else None for at in range(len(arms))], forecast)


def _revenue(counts: Counts, alpha: float) -> Metric:
    found = counts.revenue
    means = [found.totals[at] / users if found and users else 0.0 for at, users in enumerate(counts.users)]

    def forecast(at: int, growth: float) -> Lift | None:
        return (
            revenue_lift(found.sums[0].times(growth), found.sums[at].times(growth), alpha) if found else None
        )

    lifts = [forecast(at, 1) if at else None for at in range(len(means))]
    return Metric("revenue", means, lifts, forecast, counts.currency)


def _revenue_notes(variants: Sequence[VariantReport], counts: Counts) -> Iterator[str]:
    assert counts.revenue is not None
    cap = f"In the lift, each user's revenue is capped at {money(counts.revenue.cap, counts.currency)}"
    cut = [
        f"{money(excess)} from {counted(each.capped, 'user')} of {each.name}"
        for each, excess in zip(variants, counts.revenue.excess, strict=True)
        if each.capped
    ]
    yield f"{cap}, which {'takes ' + ' and '.join(cut) if cut else 'nobody is over'}."
    if any(each.x for each in counts.revenue.sums):
        yield f"It also allows for what each user spent in the {EARLIER_DAYS} days before they took part."


def _warnings(variants: Sequence[VariantReport], skewed: bool, mixed: Sequence[int]) -> Iterator[str]:
    users = sum(each.users for each in variants)
    if skewed:
        split = ", ".join(
            f"{each.name} has {each.users / users:.1%} instead of {each.share:.1%}" for each in variants
        )
        yield f"The split of users is wrong: {split}. Check that every variant's `shown` events are sent."
    for each, count in zip(variants, mixed, strict=True):
        if count > _NOTABLY_MIXED * each.users:
            yield (
                f"In {each.name}, {count / each.users:.0%} of the users saw more than one variant, as "
                "someone with two devices can. Each counts in their first, so the lift may be understated."
            )
        if each.stopped:
            yield (
                f"Variant {each.name} is stopped. Its users now get the answers of {variants[0].name}, "
                "so its lift fades as they go on counting."
            )
