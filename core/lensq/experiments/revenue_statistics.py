"""A confidence sequence for users' revenue, capped against outliers and narrowed by earlier spending."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lensq.experiments.statistics import Lift, critical_value
from lensq.linalg.arrays import Floats, Indices

CAP_QUANTILE = 0.99
# What a user spent in this many days before their first showing helps to predict their revenue.
EARLIER_DAYS = 180


class RevenueSums(NamedTuple):
    """Sums over a variant's users, of their capped revenue y and of x, which they spent before.

    Those of separate groups of users add up, so a user with no money adds only to `users`.
    """

    users: float
    y: float
    abs_y: float
    yy: float
    x: float
    xx: float
    xy: float

    def times(self, growth: float) -> "RevenueSums":
        return RevenueSums._make(growth * each for each in self)

    def mean(self, slope: float) -> float:
        """Of y less `slope` times x."""
        return (self.y - slope * self.x) / self.users

    def scatter(self, slope: float) -> float:
        """The sum of squared distances from that mean."""
        squares = self.yy - 2 * slope * self.xy + slope**2 * self.xx
        return max(squares - self.users * self.mean(slope) ** 2, 0.0)


def cap_of(amounts: Floats) -> float:
    """The amount that all but a hundredth of the spenders stay within. The largest never sets it."""
    spent = np.abs(amounts[amounts != 0])
    return float(np.quantile(spent, CAP_QUANTILE, method="lower")) if len(spent) else 0.0


def sums_of(
    users: Sequence[int], variants: Indices, revenue: Floats, before: Floats, cap: float
) -> list[RevenueSums]:
    """Each variant's sums. `users` counts all of its users, and the arrays may leave out those with no money.

    The cap must be the same for all variants, and chosen without regard to them.
    """
    y, x = revenue.clip(-cap, cap), before.clip(0, cap_of(before))
    totals = (
        np.bincount(variants, each, len(users)).tolist() for each in (y, abs(y), y * y, x, x * x, x * y)
    )
    return list(map(RevenueSums._make, zip(users, *totals, strict=True)))


def revenue_lift(control: RevenueSums, variant: RevenueSums, alpha: float) -> Lift | None:
    """The variant's mean less the control's, or None while there is too little to go on.

    What earlier spending predicts is taken out first (CUPED). Chance alone decides who gets which variant, so
    this leaves the lift as it is, and removes some of the noise.
    """
    both = RevenueSums._make(map(sum, zip(control, variant, strict=True)))
    if min(control.users, variant.users) < 2 or both.scatter(0) <= 1e-9 * both.yy:
        return None
    slope, size = _slope(control, variant), control.users * variant.users / both.users
    # A small variant with no large order yet looks steadier than it is, so it is given the pooled variance.
    welch = sum(each.scatter(slope) / (each.users - 1) / each.users for each in (control, variant))
    pooled = both.scatter(slope) / (both.users - 1) / size
    # The clock of conversions, with Kish's count of them: a few large orders are worth few equal ones.
    information = size * both.abs_y**2 / both.yy / both.users
    reach = critical_value(information, alpha) * math.sqrt(max(welch, pooled))
    lift = variant.mean(slope) - control.mean(slope)
    return Lift(lift, lift - reach, lift + reach)


def _slope(*arms: RevenueSums) -> float:
    """Of revenue on earlier spending, within the variants."""
    spread = sum(each.xx - each.x**2 / each.users for each in arms)
    together = sum(each.xy - each.x * each.y / each.users for each in arms)
    return together / spread if spread > 1e-9 * sum(each.xx for each in arms) else 0.0
