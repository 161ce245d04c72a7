"""Says in one sentence what an experiment's figures show, and which variant to keep."""

import math
from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

from lensq.answers import VariantReport
from lensq.experiments.statistics import Lift

# A lift below this share of the control's figure counts as no real difference.
_NEGLIGIBLE = 0.05
_TOO_EARLY = "More users are needed before anything can be concluded, since"


class Metric(NamedTuple):
    """Conversion or revenue. Each list has an entry for each variant, and the control's lift is None.

    `forecast` gives a variant's lift if there were some times as many users, who behaved as these did.
    """

    name: Literal["conversion", "revenue"]
    means: Sequence[float]
    lifts: Sequence[Lift | None]
    forecast: Callable[[int, float], Lift | None]
    currency: str | None = None

    def sign(self, variant: int) -> int:
        """1 or -1 if the variant is proven to be better or worse than the control, and otherwise 0."""
        lift = self.lifts[variant]
        return 0 if lift is None else (lift.low > 0) - (lift.high < 0)

    def difference(self, variant: int) -> str:
        """A proven difference in words."""
        lift = self.lifts[variant]
        assert lift is not None
        least, most = sorted(map(abs, (lift.low, lift.high)))
        if self.name == "revenue":
            word = "more" if lift.low > 0 else "less"
            return f"earns {word}, by {money(least)} to {money(most, self.currency)} for each user"
        word = "more" if lift.low > 0 else "fewer"
        return f"converts {word} of its users, by {points(least)[1:]} to {points(most)[1:]} percentage points"

    def equality(self, margin: float) -> str:
        if self.name == "revenue":
            return f"earn about equally: any difference is under {money(margin, self.currency)} for each user"
        return f"convert about equally: any difference is under {points(margin)[1:]} points"


def points(lift: float) -> str:
    """A difference of two rates in percentage points, with its sign and at least two digits."""
    return f"{100 * lift:+.{_decimals(100 * lift, 1, 3)}f}"


def money(amount: float, currency: str | None = None, *, signed: bool = False) -> str:
    return f"{amount:{'+' * signed},.{_decimals(amount, 2, 4)}f}{f' {currency}' if currency else ''}"


def counted(count: float, noun: str) -> str:
    return f"{count:,.10g} {noun}{'' if count == 1 else 's'}"


def _decimals(number: float, least: int, most: int) -> int:
    return min(max(1 - math.floor(math.log10(abs(number) or 1)), least), most)


def winner(variants: Sequence[VariantReport], main: Metric, other: Metric | None) -> str | None:
    """The best of the variants that are proven better, or the control if all others are proven worse.

    A variant that is proven to earn less never wins, whatever it converts.
    """
    rivals = range(1, len(variants))
    loses_money = [at for at in rivals if other and other.name == "revenue" and other.sign(at) < 0]
    if better := [at for at in rivals if main.sign(at) > 0 and at not in loses_money]:
        return variants[max(better, key=lambda at: main.lifts[at] or ())].name
    return variants[0].name if rivals and all(main.sign(at) < 0 for at in rivals) else None


def conclusion(
    variants: Sequence[VariantReport], main: Metric, other: Metric | None, *, skewed: bool, ended: bool
) -> str:
    """It goes by the `main` metric, and adds what is proven of the `other`."""
    if not any(each.users for each in variants):
        return "Nothing has been counted: no `shown` event has arrived for these answers."
    if len(variants) == 1:
        return (
            "No experiment is running, so these counts do not show what the recommendations cause, "
            "and the revenue after a click is not a lift."
        )
    if skewed:
        return "Nothing can be concluded, because the split of users is not the one that was asked for."
    rivals = range(1, len(variants))
    found = [f"{variants[at].name} {clause}" for at in rivals if (clause := _differences(at, main, other))]
    if found:
        return f"Compared with {variants[0].name}, {'; '.join(found)}."
    return _no_difference(variants, main, ended)


def _differences(variant: int, main: Metric, other: Metric | None) -> str:
    proven = [each for each in (main, other) if each and each.sign(variant)]
    if len(proven) == 2:
        # The good news comes first, and the catch after it.
        first, second = sorted(proven, key=lambda each: -each.sign(variant))
        link = "and" if first.sign(variant) == second.sign(variant) else "but"
        return f"{first.difference(variant)}, {link} {second.difference(variant)}"
    if not proven or other is None:
        return "".join(each.difference(variant) for each in proven)
    unproven = other if proven[0] is main else main
    return f"{proven[0].difference(variant)}, but no difference in {unproven.name} is proven"


def _no_difference(variants: Sequence[VariantReport], metric: Metric, ended: bool) -> str:
    # A stopped variant gets the control's answers, so it comes to look equal whatever it was worth.
    running = [at for at in range(1, len(variants)) if not variants[at].stopped]
    margin, lifts = _NEGLIGIBLE * metric.means[0], [metric.lifts[at] for at in running]
    if running and all(lift and lift.reach < margin for lift in lifts):
        return f"The variants {metric.equality(margin)}."
    if ended:
        return f"The experiment ended before any difference in {metric.name} was proven."
    if not running:
        return f"No difference in {metric.name} is proven, and every variant but the control is stopped."
    if not all(each.users for each in variants):
        return f"{_TOO_EARLY} a variant has none yet."
    if not any(metric.means):
        return f"{_TOO_EARLY} none has {'any revenue' if metric.name == 'revenue' else 'converted'} yet."
    if not all(lifts):
        return f"{_TOO_EARLY} there are too few to compare."
    margin = margin if margin > 0 else _NEGLIGIBLE * max(map(abs, metric.means))
    growths = (_growth_needed(metric, at, margin) for at in running)
    growth = min((each for each in growths if each > 1), default=2)
    more = math.ceil(sum(each.users for each in variants) * (growth - 1))
    return (
        f"No difference in {metric.name} is proven yet: "
        f"at the present rates, roughly {float(f'{more:.2g}'):,.0f} more users are needed."
    )


def _growth_needed(metric: Metric, variant: int, margin: float) -> float:
    """How many times as many users, at the same rates, would rule out either no lift or one of `margin`."""
    growth = 1.0
    while (lift := metric.forecast(variant, growth)) and growth < 2.0**40:
        if lift.low > 0 or lift.high < 0 or lift.reach < margin:
            break
        growth *= 1.02
    return growth
