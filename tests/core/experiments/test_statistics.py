"""The interval and the test of the split, against their definitions and by seeded simulation."""

import math
import re

import numpy as np
import pytest
from scipy import integrate, stats

import lensq
from lensq.experiments import statistics
from lensq.experiments.assessing import Counts, assess
from lensq.experiments.reporting import report
from lensq.experiments.statistics import Arm, critical_value, lift_interval, split_is_wrong
from tests.support.experiments import HOME, START, showing

TRIALS, LOOKS = 500, 60


def looks(rng, rates, share, batch, *, returning=False):
    """The two arms after each batch. `returning` users are all there from the start, and convert later."""
    second = rng.binomial(batch, share, LOOKS)
    arms = []
    for users, rate in zip((batch - second, second), rates, strict=True):
        converted = rng.binomial(users, rate).cumsum().tolist()
        arms.append(map(Arm, [int(users.sum())] * LOOKS if returning else users.cumsum().tolist(), converted))
    return list(zip(*arms, strict=True))


def ever_missed(rates, share, batch, **options):
    """The share of trials in which the interval missed the true lift at one look or more."""
    rng, lift = np.random.default_rng(0), rates[1] - rates[0]

    def missed():
        intervals = (lift_interval(*arms) for arms in looks(rng, rates, share, batch, **options))
        return any(not low <= lift <= high for low, high in intervals)

    return sum(missed() for _ in range(TRIALS)) / TRIALS


def judged(shares, *arms, mixed=0):
    users, converted = map(list, zip(*arms, strict=True))
    counts = Counts(users, converted, users, [None] * len(users), [mixed] + [0] * (len(users) - 1))
    return assess(dict(zip("abc", shares, strict=False)), counts)[:3]


@pytest.mark.parametrize("information", [0.5, 80, 30_000])
def test_the_boundary_is_where_the_mixed_likelihood_ratio_reaches_one_over_alpha(information):
    # By Ville's inequality that martingale ever gets so high with probability at most alpha.
    score = critical_value(information, 0.05) * math.sqrt(information)

    def weighted(effect):
        return math.exp(effect * score - effect**2 * information / 2) * stats.norm.pdf(effect, 0, 10**-0.5)

    assert integrate.quad(weighted, -4, 4, points=[0, score / (information + 10)])[0] == pytest.approx(20)


def test_the_interval_is_growthbooks_once_conversions_are_many():
    # From SequentialTwoSidedTTest in gbstats 0.8.0, tuned to our mixture by 6103, 5315 and 31670 users.
    # Theirs is symmetric, whereas Wilson's errors lean a little.
    for control, variant, theirs in (
        (Arm(10_000, 500), Arm(10_000, 600), (-0.0000104, 0.0200104)),
        (Arm(5000, 1000), Arm(45_000, 9500), (-0.0082095, 0.0304317)),
        (Arm(400_000, 4000), Arm(400_000, 4100), (-0.0005043, 0.0010043)),
    ):
        assert lift_interval(control, variant) == pytest.approx(theirs, abs=0.02 * (theirs[1] - theirs[0]))


@pytest.mark.parametrize(
    ("rates", "share", "batch", "returning"),
    [
        ((0.05, 0.05), 0.5, 500, False),
        ((0.005, 0.005), 0.9, 1000, False),
        ((0.3, 0.3), 0.5, 500, True),
        ((0.05, 0.08), 0.9, 500, False),
        ((0.4, 0.1), 0.5, 10, False),
    ],
)
def test_looking_after_every_batch_misses_the_true_lift_in_at_most_5_percent(rates, share, batch, returning):
    assert ever_missed(rates, share, batch, returning=returning) <= 0.05


def test_an_ordinary_interval_fails_that_simulation(monkeypatch):
    monkeypatch.setattr(statistics, "critical_value", lambda *_: 1.96)
    assert ever_missed((0.05, 0.05), 0.5, 500) > 0.25


def test_a_true_lift_is_found():
    rng = np.random.default_rng(0)
    found = [lift_interval(*looks(rng, (0.05, 0.065), 0.5, 500)[-1])[0] > 0 for _ in range(200)]
    assert np.mean(found) > 0.95


def test_a_variant_that_only_takes_the_credit_shows_no_lift(sqlite_store):
    """Everyone buys what they came for, with the same chance. One variant always shows that very item."""
    rng = np.random.default_rng(0)
    lensq.save_placement(sqlite_store, "home", HOME)
    sqlite_store.record({"op": "item", "item": item} for item in ("wanted", "other"))
    for batch in range(10):
        events = []
        for user in (f"u{batch}-{number}" for number in range(400)):
            variant = "control" if rng.random() < 0.25 else "personal"
            events.append(showing(user, user, ["wanted" if variant == "personal" else "other"], 0, variant))
            if rng.random() < 0.3:
                events.append({"user": user, "item": "wanted", "type": "buy", "timestamp": START + 1})
        sqlite_store.record(events)
        control, personal = report(sqlite_store, "home").variants
        assert personal.low < 0 < personal.high
    assert control.click_rate == 0 and personal.click_rate == personal.conversion > 0.25
    assert personal.high - personal.low < 0.11


def test_a_right_split_is_seldom_flagged_and_lost_showings_are():
    rng, shares = np.random.default_rng(0), [0.1, 0.45, 0.45]

    def flagged(kept):
        users = rng.binomial(rng.multinomial(1000, shares, LOOKS), kept).cumsum(axis=0)
        return any(split_is_wrong(counts, shares) for counts in users.tolist())

    assert sum(flagged([1, 1, 1]) for _ in range(TRIALS)) <= 2
    assert all(flagged([1, 1, 0.9]) for _ in range(50))


def test_the_conclusion_says_what_the_intervals_show():
    half = 0.5, 0.5
    assert judged(half, (5000, 250), (5000, 400))[1] == (
        "Compared with a, b converts more of its users, by 1.5 to 4.5 percentage points."
    )
    assert "b converts fewer" in judged(half, (5000, 400), (5000, 250))[1]
    assert "about equally" in judged(half, (10**6, 50_000), (10**6, 50_100))[1]
    assert "none has converted" in judged(half, (50, 0), (50, 0))[1]
    assert "a variant has none" in judged(half, (0, 0), (3, 1))[1]
    assert "no `shown` event" in judged(half, (0, 0), (0, 0))[1]

    _, conclusion, (warning,) = judged(half, (4000, 200), (5000, 400))
    assert conclusion.startswith("Nothing can be concluded") and "a has 44.4% instead of 50.0%" in warning
    assert "30% of the users saw more than one" in judged(half, (100, 5), (100, 5), mixed=30)[2][0]

    two, three = (judged([1 / n] * n, *[(900, 90)] * n)[0][1] for n in (2, 3))
    assert three.high > 1.05 * two.high


def test_the_users_that_it_asks_for_are_about_enough():
    conclusion = judged((0.5, 0.5), (1000, 50), (1000, 60))[1]
    growth = 1 + int(re.search(r"roughly ([\d,]+) more", conclusion)[1].replace(",", "")) / 2000
    for factor, proven in ((0.9, False), (1.1, True)):
        control, variant = (Arm(1000 * growth * factor, x * growth * factor) for x in (50, 60))
        assert (lift_interval(control, variant)[0] > 0) == proven
