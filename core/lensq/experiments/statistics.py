"""The statistics of an experiment. Each of them stays valid however often someone looks."""

import math
from collections.abc import Sequence
from typing import NamedTuple

ALPHA = 0.05
# The interval is tightest near eight times this information, which is about 300 conversions split evenly.
_RHO = 10.0
_SPLIT_ALPHA = 0.001
# How closely the wrong splits that are looked for lie around the right one, in users.
_SPLIT_PRIOR = 20.0


class Lift(NamedTuple):
    """A variant's figure less the control's, and the ends of its confidence sequence."""

    lift: float
    low: float
    high: float

    @property
    def reach(self) -> float:
        """The largest difference, either way, that is not ruled out."""
        return max(-self.low, self.high)


class Arm(NamedTuple):
    """A variant's users, and how many of them converted. A forecast has fractions of them."""

    users: float
    converted: float

    @property
    def rate(self) -> float:
        return self.converted / self.users

    def times(self, growth: float) -> "Arm":
        return Arm(growth * self.users, growth * self.converted)


def lift_interval(control: Arm, variant: Arm, alpha: float = ALPHA) -> tuple[float, float]:
    """A confidence sequence for the variant's rate less the control's.

    It is the lift give or take `critical_value` standard errors. Each rate's error is that of its Wilson
    interval, combined by Newcombe's method, which holds up when conversions are few.
    """
    if not (control.users and variant.users):
        return -1.0, 1.0
    z = critical_value(information(control, variant), alpha)
    (control_down, control_up), (down, up) = _wilson(control, z), _wilson(variant, z)
    lift = variant.rate - control.rate
    return lift - math.hypot(down, control_up), lift + math.hypot(up, control_down)


def information(control: Arm, variant: Arm) -> float:
    """The Fisher information about the log odds ratio.

    The sequence runs on this clock rather than on the count of users, because users who are already counted
    go on converting, and each such look is one more chance to be wrong.
    """
    users = control.users + variant.users
    rate = (control.converted + variant.converted + 1) / (users + 2)
    return control.users * variant.users / users * rate * (1 - rate)


def critical_value(information: float, alpha: float) -> float:
    """Robbins's two-sided normal mixture boundary, in standard errors."""
    growth = 1 + information / _RHO
    return math.sqrt(growth / (growth - 1) * math.log(growth / alpha**2))


def _wilson(arm: Arm, z: float) -> tuple[float, float]:
    """How far the Wilson interval reaches below the rate, and above it."""
    middle = (arm.converted + z * z / 2) / (arm.users + z * z)
    half = z * math.sqrt(arm.converted * (1 - arm.rate) + z * z / 4) / (arm.users + z * z)
    return arm.rate - (middle - half), middle + half - arm.rate


def split_is_wrong(users: Sequence[int], shares: Sequence[float]) -> bool:
    """A sequential test of the counts against the shares, by a Dirichlet mixture of all other shares."""
    evidence = math.lgamma(_SPLIT_PRIOR) - math.lgamma(_SPLIT_PRIOR + sum(users))
    for count, share in zip(users, shares, strict=True):
        prior = _SPLIT_PRIOR * share
        evidence += math.lgamma(prior + count) - math.lgamma(prior) - count * math.log(share)
    return evidence > -math.log(_SPLIT_ALPHA)
