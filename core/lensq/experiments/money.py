"""Brings revenue lines into one currency, and sums them for each user and each variant."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lensq.events.event import NO_CURRENCY
from lensq.events.times import DAY
from lensq.experiments.conclusions import counted, money
from lensq.experiments.counting import Participants
from lensq.experiments.definition import Experiment
from lensq.experiments.revenue_statistics import EARLIER_DAYS, RevenueSums, cap_of, sums_of
from lensq.linalg.arrays import Floats, Indices, Mask
from lensq.store.revenue import Lines

# A refund that leaves less than this share of what was paid is one in full, since amounts are rounded.
_ROUNDING = 1e-6
_CURRENCIES_NAMED = 5


class Amounts(NamedTuple):
    """Purchases and refunds, all in one currency."""

    users: Indices
    items: Indices
    times: Indices
    amounts: Floats

    def take(self, chosen: Mask) -> "Amounts":
        return Amounts._make(column[chosen] for column in self)


class Revenue(NamedTuple):
    """Each list has an entry for each variant.

    Attributes:
        totals: Its users' revenue as it is.
        capped: How many of its users were over the `cap`.
        excess: The revenue that the cap leaves out of the lifts.
    """

    totals: list[float]
    sums: list[RevenueSums]
    cap: float
    capped: list[int]
    excess: list[float]


class Ledger:
    """The revenue lines as one report sees them: those of its outcome's types, and every refund."""

    def __init__(self, lines: Lines, experiment: Experiment | None, participants: Participants) -> None:
        types = experiment.outcome if experiment else ()
        # One more entry at the end, where the -1 of a line with no type or no currency points.
        of_outcome = np.array([*(name in types for name in lines.type_names), False])[lines.types] | (
            not types
        )
        self._lines, self._participants = lines, participants
        self._bad = (
            np.isnan(lines.amounts)
            | np.array([*(name == NO_CURRENCY for name in lines.currency_names), False])[lines.currencies]
        )
        self._good = ~self._bad & (lines.amounts != 0) & (of_outcome | (lines.amounts < 0))
        self._counted = participants.covers(lines.users, lines.times)

        self.currency = (experiment and experiment.currency) or self._usual_currency()
        rates = dict(experiment.rates if experiment else {}) | {self.currency or "": 1.0}
        self._rates = np.array([*(rates.get(name, 0.0) for name in lines.currency_names), 1.0])[
            lines.currencies
        ]
        converted = Amounts(lines.users, lines.items, lines.times, lines.amounts * self._rates)
        self.amounts = converted.take(self._good & (self._rates > 0))

    def _usual_currency(self) -> str | None:
        names, codes = self._lines.currency_names, self._lines.currencies
        for chosen in (self._good & self._counted, self._good):
            counts = np.bincount(codes[chosen & (codes >= 0)], minlength=len(names))
            if counts.any():
                return min(name for name, count in zip(names, counts, strict=True) if count == counts.max())
        return None

    def refunded(self) -> Mask:
        """Whether each user has had back all that they paid. A refund before that is of an earlier order."""
        chosen, size = self._good & self._counted, len(self._participants.variants)
        users, times = self._lines.users[chosen], self._lines.times[chosen]
        # Money with no rate still shows that an order was refunded.
        amounts = self._lines.amounts[chosen] * np.where(self._rates[chosen] > 0, self._rates[chosen], 1)
        first = np.full(size, np.iinfo(np.int64).max)
        np.minimum.at(first, users[amounts > 0], times[amounts > 0])
        paid = np.bincount(users, amounts.clip(min=0), size)
        back = np.bincount(users, -amounts.clip(max=0) * (times >= first[users]), size)
        return np.asarray((paid > 0) & (back >= (1 - _ROUNDING) * paid))

    def revenue(self) -> Revenue | None:
        """None if no user who takes part has any."""
        people, (users, _, times, amounts) = self._participants, self.amounts
        covered, size = people.covers(users, times), len(people.variants)
        if not covered.any():
            return None
        # A login reveals what a guest spent before. A variant may cause logins, so that would bias the lift.
        age = people.start[users] - times
        earlier = (age > 0) & (age <= EARLIER_DAYS * DAY) & ~people.guests[users]
        during, before = (
            np.bincount(users[each], amounts[each], size).astype(np.float64).round(9)
            for each in (covered, earlier)
        )
        spenders = np.flatnonzero((people.variants >= 0) & ((during != 0) | (before != 0)))
        # In an order of their own, so that not even a rounding error depends on the order of arrival.
        spenders = spenders[np.lexsort((before[spenders], during[spenders]))]
        variants, during, before = people.variants[spenders], during[spenders], before[spenders]
        cap, count = cap_of(during), len(people.answers)
        return Revenue(
            np.bincount(variants, during, count).tolist(),
            sums_of(people.tally(), variants, during, before, cap),
            cap,
            np.bincount(variants[abs(during) > cap], minlength=count).tolist(),
            np.bincount(variants, during - during.clip(-cap, cap), count).tolist(),
        )

    def warnings(self) -> Iterator[str]:
        lines = self._lines
        if bad := int(np.count_nonzero(self._bad & self._counted)):
            yield f"The revenue leaves out {counted(bad, 'line')} whose amount or currency could not be read."
        unrated = self._good & self._counted & (self._rates == 0)
        codes = lines.currencies[unrated]
        totals, counts = (np.bincount(codes, each).tolist() for each in (lines.amounts[unrated], None))
        found = sorted((-counts[code], lines.currency_names[code], totals[code]) for code in np.unique(codes))
        if found:
            named = ", ".join(money(total, name) for _, name, total in found[:_CURRENCIES_NAMED])
            yield (
                f"The revenue leaves out {counted(len(codes), 'line')} with no rate into {self.currency}: "
                f"{named}{' and more' * (len(found) > _CURRENCIES_NAMED)}. An experiment counts them "
                f'if it has currency = "{self.currency}" and a rate, such as rates.{found[0][1]}.'
            )
