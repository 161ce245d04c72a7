"""The interval for revenue, against its definition and by seeded simulation."""

import math

import numpy as np
import pytest
from scipy import stats

from benchmarks.revenue_interval import Shop, Visitors, no_history, plain, reported
from lensq.experiments import revenue_statistics
from lensq.experiments.revenue_statistics import RevenueSums, cap_of, revenue_lift, sums_of


@pytest.fixture(scope="module")
def visitors(data_dir):
    return Visitors(Shop.read(data_dir))


def customers(rng, count):
    """What each spent before, and spends now. A fifth buy now, and heavy spenders stay so."""
    wealth = rng.lognormal(3, 0.8, count)
    before = wealth * rng.poisson(1, count)
    return before, wealth * (rng.random(count) < np.where(before > 0, 0.28, 0.06))


def test_the_lift_and_its_error_are_those_of_a_regression_on_earlier_spending(monkeypatch):
    rng = np.random.default_rng(0)
    (before, revenue), variants = customers(rng, 4000), rng.integers(2, size=4000)
    before = before.clip(max=100)
    monkeypatch.setattr(revenue_statistics, "critical_value", lambda *_: 1.0)
    lift = revenue_lift(*sums_of(np.bincount(variants), variants, revenue, before, math.inf), 0.05)

    _, effect, slope = np.linalg.lstsq(np.stack([np.ones(4000), variants, before], axis=1), revenue)[0]
    rest = revenue - slope * before
    welch = stats.ttest_ind(rest[variants == 1], rest[variants == 0], equal_var=False)
    assert lift.lift == pytest.approx(effect)
    assert lift.high - lift.lift == pytest.approx(effect / welch.statistic, rel=0.005)


def test_the_sums_of_groups_add_up_and_users_with_no_money_may_be_left_out():
    rng = np.random.default_rng(0)
    before, revenue = customers(rng, 1000)
    before = before.clip(max=50)

    def summed(users, chosen):
        return sums_of([users], np.zeros(1000, int)[chosen], revenue[chosen], before[chosen], 60)[0]

    whole = summed(1000, slice(None))
    assert RevenueSums(*np.add(summed(300, slice(300)), summed(700, slice(300, None)))) == pytest.approx(
        whole
    )
    assert summed(1000, before + revenue > 0) == pytest.approx(whole)


def test_neither_the_largest_order_nor_the_largest_refund_sets_the_cap():
    assert cap_of(np.array([0, 0, 20, 30, 1e9])) == cap_of(np.array([20, 30, -1e9])) == 30
    assert cap_of(np.arange(1002.0)) == 991


def test_there_is_no_interval_without_users_or_without_any_spread():
    none, same = np.zeros(4), np.full(4, 9.0)
    assert reported([2, 2], np.array([0, 0, 1, 1]), same, none) is None
    assert reported([2, 2], np.array([0, 0, 1, 1]), none, same) is None
    assert reported([1, 3], np.array([0, 1, 1, 1]), np.arange(4.0), none) is None


def test_looking_after_every_batch_misses_a_true_lift_in_at_most_5_percent():
    rng, misses = np.random.default_rng(0), 0
    # Prices with a ceiling, so that the cap leaves the true lift as it is.
    truth = 0.3 * customers(rng, 10**6)[1].clip(max=80).mean()
    for _ in range(100):
        (before, revenue), variants = customers(rng, 6000), (rng.random(6000) < 0.9).astype(int)
        revenue = revenue.clip(max=80) * np.where(variants, 1.3, 1)
        lifts = [
            reported(np.bincount(variants[:end]), variants[:end], revenue[:end], before[:end])
            for end in range(200, 6001, 200)
        ]
        misses += any(not each.low <= truth <= each.high for each in lifts)
    assert misses <= 5 and lifts[-1].high - lifts[-1].low < 3 * truth


@pytest.mark.parametrize(("method", "share"), [(reported, 0.5), (reported, 0.9), (no_history, 0.9)])
def test_online_retail_raises_false_alarms_in_at_most_5_percent(visitors, method, share):
    assert visitors.false_alarms(method, share, trials=100, most=10_000) <= 0.05


def test_an_ordinary_interval_fails_that_simulation(visitors, monkeypatch):
    monkeypatch.setattr(revenue_statistics, "critical_value", lambda *_: 1.96)
    assert visitors.false_alarms(reported, 0.9, trials=50, most=10_000) > 0.1


@pytest.mark.parametrize("share", [0.5, 0.9])
def test_online_retail_needs_at_most_a_third_of_the_visitors_of_the_plain_mean(visitors, share):
    """The visitors go with the square of the interval's width, beside the lift that it must clear."""
    needs = []
    for method in (reported, plain):
        *_, (_, found) = visitors.arriving(np.random.default_rng(0), method, share, 1.5, 300_000)
        needs.append(((found.high - found.lift) / found.lift) ** 2)
    assert needs[0] < needs[1] / 3
