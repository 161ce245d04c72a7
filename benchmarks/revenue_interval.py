"""Seeded simulations of the report's interval for revenue, on the customers of Online Retail.

The data is by Chen, Sain and Guo (2012). It has no quantities, so a line is worth its item's price. Visitors
who buy nothing are added until 5% buy.
"""

import argparse
import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np
from pyarrow import csv

from benchmarks.datasets import data_folder
from lensq.experiments.revenue_statistics import EARLIER_DAYS, cap_of, revenue_lift, sums_of
from lensq.experiments.statistics import ALPHA, Lift
from lensq.linalg.arrays import Floats, Indices

_CONVERSION, _POWER = 0.05, 80
# The second half of the year.
_START_DAY, _END_DAY = 187, 374
# The report is read each time that the visitors have grown by 5%.
_LOOKS = np.geomspace(200, 8_000_000, 218).astype(np.int64)

Method: TypeAlias = Callable[[list[int], Indices, Floats, Floats], Lift | None]


def reported(users: list[int], variants: Indices, revenue: Floats, before: Floats) -> Lift | None:
    control, variant = sums_of(users, variants, revenue, before, cap_of(revenue))
    return revenue_lift(control, variant, ALPHA)


def no_history(users: list[int], variants: Indices, revenue: Floats, before: Floats) -> Lift | None:
    return reported(users, variants, revenue, 0 * before)


def plain(users: list[int], variants: Indices, revenue: Floats, before: Floats) -> Lift | None:
    control, variant = sums_of(users, variants, revenue, 0 * before, math.inf)
    return revenue_lift(control, variant, ALPHA)


class Shop(NamedTuple):
    """Each line's customer, day and price."""

    customers: Indices
    days: Floats
    prices: Floats

    @classmethod
    def read(cls, folder: Path) -> "Shop":
        lines, items = (
            csv.read_csv(folder / "online-retail" / f"{n}.csv.gz") for n in ("purchases", "items")
        )
        lines = lines.join(items, "item", use_threads=False)
        users, times, prices = (lines[name].to_numpy() for name in ("user", "timestamp", "price"))
        return cls(np.unique(users, return_inverse=True)[1], (times - times.min()) / 86_400, prices)

    def spent(self, start: float, end: float) -> Floats:
        """By each customer."""
        return np.bincount(self.customers, self.prices * ((start <= self.days) & (self.days < end)))


class Visitors:
    """Draws visitors, with replacement, from the shop's customers and those who buy nothing."""

    def __init__(self, shop: Shop, start: int = _START_DAY, end: int = _END_DAY) -> None:
        self._shop, self._start, self._end = shop, start, end
        self._revenue, self._before = shop.spent(start, end), shop.spent(start - EARLIER_DAYS, start)
        self._population = round(np.count_nonzero(self._revenue) / _CONVERSION)

    def arriving(
        self, rng: np.random.Generator, method: Method, share: float, factor: float, most: int
    ) -> Iterator[tuple[int, Lift | None]]:
        """The visitors and the lift at each look. The variant's `share` spends `factor` times as much."""
        looks = _LOOKS[most >= _LOOKS]
        known = rng.binomial(new := np.diff(looks, prepend=0), len(self._revenue) / self._population)
        idle = rng.binomial(new - known, share).cumsum()
        customers = rng.integers(len(self._revenue), size=known.sum())
        variants = (rng.random(len(customers)) < share).astype(np.int64)
        revenue, before = self._revenue[customers] * np.where(variants, factor, 1), self._before[customers]
        for visitors, end, others in zip(looks.tolist(), known.cumsum(), idle, strict=True):
            second = int(others + variants[:end].sum())
            yield visitors, method([visitors - second, second], variants[:end], revenue[:end], before[:end])

    def false_alarms(self, method: Method, share: float, trials: int, most: int = 200_000) -> float:
        """The share of trials in which equal variants were ever called different."""
        rng = np.random.default_rng(0)
        runs = (self.arriving(rng, method, share, 1.0, most) for _ in range(trials))
        return sum(any(_proven(lift) for _, lift in run) for run in runs) / trials

    def false_alarms_by_day(self, method: Method, share: float, trials: int) -> float:
        """The same, when all visitors are there from the first day, and then spend as they really did."""
        rng, alarms = np.random.default_rng(0), 0
        days = [self._shop.spent(self._start, day + 1) for day in range(self._start, self._end)]
        for _ in range(trials):
            variants = (rng.random(len(self._before)) < share).astype(np.int64)
            second = int(variants.sum() + rng.binomial(self._population - len(variants), share))
            users = [self._population - second, second]
            alarms += any(_proven(method(users, variants, so_far, self._before)) for so_far in days)
        return alarms / trials

    def needed(self, method: Method, share: float, trials: int, factor: float = 1.1) -> float:
        """The visitors by which four trials in five have proven the lift. It is infinite if they never do."""
        rng = np.random.default_rng(0)
        runs = (self.arriving(rng, method, share, factor, _LOOKS[-1]) for _ in range(trials))
        stops = [next((seen for seen, lift in run if lift and lift.low > 0), math.inf) for run in runs]
        return float(np.percentile(stops, _POWER, method="higher"))


def _proven(lift: Lift | None) -> bool:
    return lift is not None and not lift.low <= 0 <= lift.high


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--trials", type=int, default=500, help="for false alarms; a fifth of it for the rest"
    )
    trials, shop = parser.parse_args().trials, Shop.read(data_folder())
    visitors = Visitors(shop)
    print("| method | split | false alarms: arriving, by day | visitors to find 10% |")
    for method in (plain, no_history, reported):
        for share, split in ((0.5, "50/50"), (0.9, "10/90")):
            arriving = visitors.false_alarms(method, share, trials)
            by_day = visitors.false_alarms_by_day(method, share, trials)
            needed = visitors.needed(method, share, trials // 5)
            print(
                f"| {method.__name__} | {split} | {arriving:.1%}, {by_day:.1%} | {needed:,.0f} |", flush=True
            )
    print("| four weeks from day | visitors to find 10% at 50/50: plain, reported |")
    for start in range(_START_DAY, _END_DAY - 28, 56):
        month = Visitors(shop, start, start + 28)
        both = (f"{month.needed(method, 0.5, trials // 5):,.0f}" for method in (plain, reported))
        print(f"| {start} | {'; '.join(both)} |", flush=True)


if __name__ == "__main__":
    main()
