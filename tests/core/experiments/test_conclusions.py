"""What a report concludes from conversion and revenue together."""

import re

import numpy as np

from lensq.experiments.assessing import Counts, assess
from lensq.experiments.money import Revenue
from lensq.experiments.revenue_statistics import RevenueSums


def judged(*arms, metric="revenue", **options):
    """An arm is its users, its buyers, and the price that each of them pays."""
    users, buyers, prices = map(list, zip(*arms, strict=True))
    paid, zeros = np.multiply(buyers, prices).tolist(), [0] * len(arms)
    sums = [RevenueSums(n, y, y, y * price, 0, 0, 0) for n, y, price in zip(users, paid, prices, strict=True)]
    revenue = Revenue(paid, sums, max(prices), zeros, zeros)
    counts = Counts(users, buyers, zeros, [None] * len(arms), zeros, revenue, "EUR")
    return assess(dict.fromkeys("abc"[: len(arms)], 1 / len(arms)), counts, metric=metric, **options)


def gist(found):
    return re.sub(
        r", by [\d.]+ to [\d.]+ (percentage points|EUR for each user)", "", found.conclusion
    ), found.winner


def test_the_sentence_has_both_metrics_and_the_winner_goes_by_the_chosen_one():
    control, start = (10_000, 1000, 20), "Compared with a, b "
    dearer, same_money = (10_000, 700, 50), (10_000, 2000, 10)
    assert gist(judged(control, dearer)) == (start + "earns more, but converts fewer of its users.", "b")
    assert judged(control, dearer, metric="conversion").winner == "a"
    unproven = start + "converts more of its users, but no difference in revenue is proven."
    assert gist(judged(control, same_money)) == (unproven, None)
    assert gist(judged(control, same_money, metric="conversion")) == (unproven, "b")


def test_of_several_variants_the_best_wins_and_the_control_only_against_all():
    control, worse, better, best = ((10_000, 1000, price) for price in (20, 10, 30, 40))
    assert judged(control, better, best).winner == "c"
    assert judged(control, worse, worse).winner == "a"
    assert judged(control, worse, control).winner is None
    assert judged(control, (9000, 1000, 40)).winner is None


def test_equal_revenue_is_concluded_only_of_variants_that_run():
    arm = 10**6, 10**5, 20
    assert judged(arm, arm).conclusion == (
        "The variants earn about equally: any difference is under 0.10 EUR for each user."
    )
    assert "stopped" in judged(arm, arm, stopped=["b"]).conclusion


def test_the_users_that_it_asks_for_are_about_enough_to_prove_the_revenue():
    conclusion = judged((1000, 100, 20), (1000, 100, 23)).conclusion
    growth = 1 + int(re.search(r"revenue .* roughly ([\d,]+) more", conclusion)[1].replace(",", "")) / 2000
    for factor, winner in ((0.9, None), (1.1, "b")):
        users = 1000 * growth * factor
        assert judged((users, users / 10, 20), (users, users / 10, 23)).winner == winner
