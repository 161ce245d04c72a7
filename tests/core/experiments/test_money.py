"""The revenue in a report."""

import random

import msgspec
import numpy as np
import pytest

import lensq
from lensq.experiments.reporting import report
from tests.support.experiments import START, launch, showing, with_settings

DAY = 86_400


def shown(*users, variant="control", second=0):
    return [showing(user, f"{user}-{second}", ["x"], second, variant) for user in users]


def paid(user, revenue, second=1, **more):
    return {"user": user, "item": "x", "type": "buy", "revenue": revenue, "timestamp": START + second} | more


def login(guest, member, second):
    return {"op": "merge_user", "user": guest, "into": member, "timestamp": START + second}


def control(store):
    """Its users, those who converted, and their revenue in all."""
    found = report(store, "home").variants[0]
    return found.users, found.converted, pytest.approx(found.revenue * found.users)


def shoppers(rng, chances, prices, count=2000):
    """Each variant's users buy with its chance, at about its price."""
    for number in range(count):
        at = int(rng.random() < 0.75)
        yield from shown(f"u{number}", variant=("control", "personal")[at])
        if rng.random() < chances[at]:
            yield paid(f"u{number}", round(prices[at] * rng.uniform(0.5, 1.5), 2), currency="GBP")


def test_revenue_sums_the_outcomes_lines_and_every_refund_after_the_first_showing(store):
    launch(store)
    store.record(shown("ada", "bo", "cy", "di", "ed", "flo"))
    order = {"event_id": "order-1"}
    store.record(
        [
            *(paid("ada", 30, second, **order) for second in (1, 2)),
            paid("ada", -10, 3, type="refund", **order),
            paid("ada", 500, type="cart"),
            paid("ada", 700, -1),
            paid("never shown", 900),
            # Refunded in full, in parts that do not add up exactly.
            *(paid("bo", amount, at) for at, amount in enumerate((0.8, -0.1, -0.7), 1)),
            # The refund of an earlier order is no purchase, and does not undo a later one.
            paid("cy", -50),
            *(paid("di", -50), paid("di", 20, 2)),
            {"user": "ed", "item": "x", "type": "buy", "timestamp": START + 1},
        ]
    )
    assert control(store) == (6, 3, 20 - 50 - 30)


@pytest.mark.parametrize("order", [1, -1])
def test_an_order_that_is_sent_again_converts_only_when_it_was_first_sent(store, order):
    launch(store)
    earlier, unpriced = {"event_id": "earlier"}, {"item": "x", "type": "buy", "timestamp": START + 1}
    events = [
        *shown("ada", "bo", "cy", "di", "ed"),
        *(paid(user, 30, second, **earlier) for user in ("ada", "bo", "cy") for second in (-5, 5)),
        # A true outcome between an order and its repeat still counts.
        paid("bo", 7, 1, event_id="later"),
        {"user": "cy"} | unpriced,
        # A guest's order comes again as the member's, and one order comes twice at once.
        *(paid("guest", 30, -5, **earlier), login("guest", "di", -2), paid("di", 30, 5, **earlier)),
        *[paid("ed", 2, 1, event_id="twice")] * 2,
    ]
    for event in events[::order]:
        store.record([event])
    assert control(store) == (5, 3, 7 + 2)


def test_a_refund_counts_though_the_types_do_not_list_it(sqlite_store):
    sqlite_store.set_types({"buy": 4})
    launch(sqlite_store)
    sqlite_store.record([*shown("ada"), paid("ada", 30), paid("ada", -30, 2, type="refund")])
    assert control(sqlite_store) == (1, 0, 0)


def test_money_with_no_rate_and_bad_money_are_left_out_and_named(sqlite_store):
    store = sqlite_store
    launch(store)
    store.record(shown("ada", "bo", "cy", "di"))
    store.record([paid("ada", 10, currency="eur"), paid("ada", 1, currency="EUR"), paid("ada", 4)])
    store.record([paid("bo", 100, currency="USD"), paid("cy", "n/a"), paid("cy", 5, currency="euros")])
    store.record([paid("di", 900, currency="JPY"), paid("di", -900, 2, currency="JPY"), paid("di", 1, -1)])
    store.record([paid("ada", 0.5, currency="EUR")])
    found = report(store, "home")
    assert found.currency == "EUR" and control(store) == (4, 3, 15.5)
    assert "leaves out 2 lines whose amount or currency could not be read" in found.warnings[0]
    assert "3 lines with no rate into EUR: 0.00 JPY, 100.00 USD." in found.warnings[1]

    # Rates may be added while the experiment runs.
    rated = with_settings('currency = "USD"', "rates = { EUR = 2, JPY = 0.01 }")
    assert lensq.save_placement(store, "home", rated) == (None, None)
    assert control(store) == (4, 3, 23 + 4 + 100) and len(report(store, "home").warnings) == 1


@pytest.mark.parametrize("order", [1, -1])
def test_only_what_follows_within_the_window_counts(store, order):
    lensq.save_placement(store, "home", with_settings("window_days = 14"))
    events = [
        *shown("ada", "bo", "cy"),
        *(paid("ada", 10, second) for second in (-1, 14 * DAY, 90 * DAY)),
        *(paid("bo", 20, second) for second in (-1, 14 * DAY + 1)),
        # A later showing opens no new window.
        *shown("cy", second=80 * DAY),
        paid("cy", 40, 90 * DAY),
    ]
    for event in events[::order]:
        store.record([event])
    assert control(store) == (3, 1, 10)
    assert "counts for 14 days" in report(store, "home").notes[0]


@pytest.mark.parametrize("metric", ["conversion", "revenue"])
def test_a_variant_that_converts_more_and_earns_less_is_said_to_and_never_wins(sqlite_store, metric):
    lensq.save_placement(sqlite_store, "home", with_settings(f'metric = "{metric}"'))
    sqlite_store.record(shoppers(np.random.default_rng(0), (0.2, 0.35), (40, 8)))
    found = report(sqlite_store, "home")
    dear, cheap = found.variants
    assert cheap.low > 0 and cheap.revenue_low < 0.35 * 8 - 0.2 * 40 < cheap.revenue_high < 0
    assert (dear.revenue_lift, dear.revenue_low, dear.revenue_high) == (None, None, None)
    assert found.conclusion.startswith("Compared with control, personal converts more of its users, by")
    ends = f"{-cheap.revenue_high:.2f} to {-cheap.revenue_low:.2f}"
    assert found.conclusion.endswith(f"points, but earns less, by {ends} GBP for each user.")
    assert found.winner == {"conversion": None, "revenue": "control"}[metric]


def test_one_huge_order_moves_the_mean_but_not_the_lift_and_the_report_says_so(sqlite_store):
    launch(sqlite_store)
    sqlite_store.record([*shoppers(np.random.default_rng(0), (0.2, 0.2), (20, 20)), *shown("whale")])
    before = report(sqlite_store, "home").variants[1]
    sqlite_store.record([paid("whale", 10**6)])
    found = report(sqlite_store, "home")
    assert found.variants[0].revenue > 1000 and 29 < found.revenue_cap < 30
    assert found.variants[1].revenue_low == pytest.approx(before.revenue_low, abs=0.1)
    assert found.variants[0].capped >= 1
    assert f"capped at {found.revenue_cap:.2f} GBP, which takes 999,97" in found.notes[0]


def test_earlier_spending_narrows_the_interval(sqlite_store):
    launch(sqlite_store)
    events = list(shoppers(np.random.default_rng(0), (0.2, 0.2), (20, 20)))
    sqlite_store.record(events)
    wide = report(sqlite_store, "home")
    sqlite_store.record(each | {"timestamp": START - DAY} for each in events[40:] if "revenue" in each)
    narrow = report(sqlite_store, "home")
    widths = [each.variants[1].revenue_high - each.variants[1].revenue_low for each in (wide, narrow)]
    assert widths[1] < widths[0] / 3 and narrow.variants[1].revenue == wide.variants[1].revenue
    assert len(wide.notes) == 1 and "spent in the 180 days before" in narrow.notes[1]


@pytest.mark.parametrize("order", [1, -1])
def test_spending_that_only_a_later_login_reveals_does_not_explain_the_lift_away(sqlite_store, order):
    """Guests log in as they buy, so the better variant seems to have had the heavier spenders."""
    launch(sqlite_store)
    events = list(shoppers(np.random.default_rng(0), (0.1, 0.4), (20, 20), 600))
    buyers = [each["user"] for each in events if "revenue" in each]
    logins = [each for user in buyers for each in (login(user, f"m{user}", 1), paid(f"m{user}", 20, -DAY))]
    for part in (events, logins)[::order]:
        sqlite_store.record(part)
    dull, good = report(sqlite_store, "home").variants
    assert good.revenue_lift == pytest.approx(good.revenue - dull.revenue, rel=0.02) and good.revenue_low > 0


def test_the_report_is_the_same_in_any_order_through_logins_and_erasures(sqlite_store, tmp_path):
    events = list(shoppers(np.random.default_rng(0), (0.5, 0.5), (20, 20), 120))
    for number in range(0, 120, 3):
        user, member = f"u{number}", f"m{number % 50}"
        events += [login(user, member, 5 - 10 * (number % 2)), paid(member, 7.1, 9), paid(member, 3.3, -DAY)]
        if number % 30 == 0:
            events.append({"op": "delete_user", "user": member, "timestamp": START + 20})
    reports = []
    with lensq.Store(tmp_path / "other.db") as other:
        for store in (sqlite_store, other):
            launch(store)
            for start in range(0, len(events), 25):
                store.record(events[start : start + 25])
            reports.append(msgspec.to_builtins(report(store, "home")))
            random.Random(0).shuffle(events)
    assert reports[0] == reports[1] and reports[0]["variants"][1]["revenue_lift"]


def test_a_shop_that_sends_no_revenue_gets_none_and_is_told_if_it_asked_for_it(sqlite_store):
    lensq.save_placement(sqlite_store, "home", with_settings('metric = "revenue"'))
    sqlite_store.record([*shown("ada"), *shown("bo", variant="personal"), paid("ada", None)])
    found = report(sqlite_store, "home")
    assert [each.revenue for each in found.variants] == [None, None] and found.revenue_cap is None
    assert "none has any revenue yet" in found.conclusion and "with no revenue" in found.warnings[0]
