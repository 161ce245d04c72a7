"""Clicks, and a placement's days."""

import pytest

import lensq
from lensq import limits
from lensq.answers import DayReport
from lensq.experiments.reporting import report
from tests.support.experiments import HOME, START, launch, showing

DAY = 86_400
# START is at 22:13 on this day.
FIRST, SECOND, THIRD = "2023-11-14", "2023-11-15", "2023-11-16"


def plainly(user, items, second):
    return showing(user, f"{user}-{second}", items, second) | {"experiment": None, "variant": None}


def event(user, item, second, revenue=None):
    kind = "view" if revenue is None else "buy" if revenue > 0 else "refund"
    return {"user": user, "item": item, "type": kind, "revenue": revenue, "timestamp": START + second}


@pytest.fixture
def shop(store):
    store.record({"op": "item", "item": item, "group": "cap"} for item in ("cap-s", "cap-m"))
    store.record({"op": "item", "item": item} for item in ("mug", "bag"))
    lensq.save_placement(store, "home", "")
    return store


def test_a_click_on_another_size_or_on_the_groups_name_counts(shop):
    shop.record(plainly(user, ["cap-s"], 0) for user in "abcd")
    shop.record([event("a", "cap-m", 1, 20), event("b", "cap", 1), event("c", "mug", 1, 8)])
    found = report(shop, "home")
    assert found.variants[0].click_rate == 0.5 and found.days == (DayReport(FIRST, 4, 2, 20),)


def test_with_no_experiment_each_day_has_the_revenue_that_followed_its_clicks(shop):
    shop.record([*(plainly(user, ["mug", "bag"], 0) for user in "abcd"), plainly("a", ["bag"], DAY)])
    shop.record(
        [
            *(event("a", "mug", 1), event("a", "mug", 7 * DAY + 1, 8), event("a", "mug", 30 * DAY, -3)),
            event("a", "bag", DAY + 1, 40),
            # Too long after the click, so its refund is not the placement's either.
            *(event("b", "mug", 1), event("b", "mug", 7 * DAY + 2, 100), event("b", "mug", 8 * DAY, -100)),
            # With no click, and before the showing.
            *(event("c", "mug", 2 * DAY, 200), event("d", "mug", -1, 400)),
        ]
    )
    found = report(shop, "home")
    assert found.days == (DayReport(FIRST, 4, 2, 5), DayReport(SECOND, 1, 1, 40))
    assert "not a lift" in found.conclusion and found.winner is None and found.revenue_cap is None

    shop.set_log_size(0)
    assert report(shop, "home").days[1] == found.days[1]


def test_a_purchase_counts_once_for_the_placement_that_showed_it_last(shop):
    lensq.save_placement(shop, "cart", "")
    shop.record(plainly(user, ["mug"], 1) for user in "abc")
    shop.record(plainly(user, ["mug"], at) | {"placement": "cart"} for user, at in (("a", 0), ("b", 2)))
    shop.record([plainly("c", ["mug"], 2) | {"placement": None}])
    shop.record(event(user, "mug", 3, revenue) for user, revenue in zip("abc", (1, 10, 100), strict=True))
    assert report(shop, "home").days == (DayReport(FIRST, 3, 3, 101),)
    assert report(shop, "cart").days == (DayReport(FIRST, 2, 2, 10),)


def test_the_days_go_on_through_experiments_and_leave_out_one_that_is_partly_gone(sqlite_store, monkeypatch):
    store = sqlite_store
    lensq.save_placement(store, "home", "")
    store.record(plainly(user, [], 0) for user in "abc")
    launch(store)
    store.record([showing("a", "in", [], DAY), plainly("outside", [], DAY)])
    lensq.save_placement(store, "home", "")
    store.record([plainly("a", [], 2 * DAY), showing("b", "late", [], 2 * DAY)])
    found = report(store, "home")
    assert [(day.date, day.showings) for day in found.days] == [(FIRST, 3), (SECOND, 2), (THIRD, 2)]
    assert found.variants[0].answers == 1 and not found.warnings and not found.notes

    for limit in ("CLICK_SHOWINGS", "SHOWINGS"):
        with monkeypatch.context() as patch:
            patch.setattr(limits, limit, 6)
            store.record([plainly("a", [], 2 * DAY)])
            found = report(store, "home")
            assert [day.date for day in found.days] == [SECOND, THIRD] and "left out" in found.notes[0]


def test_no_one_user_makes_a_click_rate(sqlite_store):
    launch(sqlite_store)
    sqlite_store.record(showing(f"u{number}", f"a{number}", ["x"], 0, "control") for number in range(1000))
    sqlite_store.record(event(f"u{number}", "x", 1) for number in range(50))
    sqlite_store.record(showing("crawler", f"b{number}", ["x"], 0, "control") for number in range(9000))
    found = report(sqlite_store, "home").variants[0]
    assert found.answers == 10_000 and found.click_rate == pytest.approx(0.05, rel=0.02)


def test_a_showing_that_is_sent_just_after_its_click_still_comes_first(sqlite_store):
    sqlite_store.record([{"user": "someone", "item": "x"}, {"user": "early", "item": "y", "type": "buy"}])
    lensq.save_placement(sqlite_store, "home", HOME)
    answers = lensq.Sampler(sqlite_store).recommend_many(["ada", "early"], placement="home")
    sqlite_store.record([{"user": "ada", "item": "x", "type": "buy"}])
    sqlite_store.record(answer.shown() for answer in answers)
    found = report(sqlite_store, "home")
    assert sum(each.converted for each in found.variants) == sum(day.clicks for day in found.days) == 1


def test_a_showing_with_a_wrong_name_is_counted_in_a_warning(sqlite_store):
    launch(sqlite_store)
    wrong = [{"variant": "Control"}, {"experiment": "lunch"}, {"placement": "cart"}, {}]
    sqlite_store.record(showing("ada", f"a{at}", [], 0, "control") | each for at, each in enumerate(wrong))
    found = report(sqlite_store, "home")
    assert found.variants[0].answers == 1
    assert found.warnings[0].startswith("The report leaves out 2 showings whose experiment or variant")
