"""What a report counts."""

import random

import pytest

import lensq
from lensq import limits
from lensq.engine.erasing import erase_users
from lensq.experiments.reporting import report
from lensq.store import schema
from tests.support.experiments import HOME, START, counted, launch, showing, visits
from tests.support.serving import make_shop


def buy(user, second, item="x"):
    return {"user": user, "item": item, "type": "buy", "timestamp": START + second}


def rows(store, table):
    return len(store.database.fetch(f"SELECT 1 FROM {table.name}"))


@pytest.mark.parametrize("order", ["in time", "reversed", "shuffled"])
def test_the_counts_are_exact_in_any_order_and_with_repeats(store, order):
    events, expected = visits(150, seed=1)
    assert min(expected["control"]) > 10
    events += [event for event in events[::3] if event["op"] == "shown"]
    events.sort(key=lambda event: event["timestamp"], reverse=order == "reversed")
    if order == "shuffled":
        random.Random(0).shuffle(events)
    launch(store)
    for start in range(0, len(events), 60):
        store.record(events[start : start + 60])
    assert counted(report(store, "home")) == expected


def test_an_event_more_than_a_day_later_converts_but_is_no_click(sqlite_store):
    launch(sqlite_store)
    sqlite_store.record(showing(user, user, ["x"], 0, "control") for user in ("ada", "bo"))
    sqlite_store.record([buy("ada", 86_400), buy("bo", 86_401)])
    assert counted(report(sqlite_store, "home"))["control"] == [2, 2, 2, 1]


def test_a_rating_stands_for_a_click_that_has_left_the_log(sqlite_store):
    launch(sqlite_store)
    sqlite_store.set_log_size(0)
    sqlite_store.record(
        [buy("ada", 5), buy("bo", 1), *(showing(u, u, ["x"], 3, "control") for u in ("ada", "bo"))]
    )
    assert counted(report(sqlite_store, "home"))["control"] == [2, 1, 2, 1]


def test_an_outcome_counts_from_a_file_and_with_a_weight_of_zero(sqlite_store, tmp_path):
    store, path = sqlite_store, tmp_path / "events.csv"
    store.set_types({"view": 1, "buy": 4, "sign up": 0})
    lensq.save_placement(store, "home", HOME.replace('"buy"', '"buy", "sign up"'))
    store.record(showing(user, user, [], 0, "control") for user in "abcd")
    store.record([buy("a", 1) | {"type": "sign up"}])
    path.write_text(
        f"user,item,type,timestamp\nb,x,buy,{START + 1}\nc,x,view,{START + 1}\nd,x,buy,{START - 1}\n"
    )
    lensq.load(store, path, type_field="type")
    assert counted(report(store, "home"))["control"][:2] == [4, 2]


def test_by_default_a_conversion_is_a_like_and_poor_stars_are_none(tmp_path):
    with lensq.Store(make_shop(tmp_path / "shop.db")) as store:
        lensq.save_placement(store, "page", "")
        sampler = lensq.Sampler(store)
        for stars in range(1, 6):
            store.record([sampler.recommend(f"u{stars}", placement="page").shown()])
            store.record([{"user": f"u{stars}", "item": "other", "value": stars}])
        found = sampler.report("page")
        assert counted(found) == {"all": [5, 3, 5, 0]} and found.outcome.endswith("above 2.25")


def test_only_the_newest_showings_are_kept_but_every_user_still_counts(store, monkeypatch):
    monkeypatch.setattr(limits, "SHOWINGS", 10)
    launch(store)
    for second in range(10):
        store.record(showing(f"u{n}", f"{n}-{second}", ["x"], second, "control") for n in range(second + 1))
    store.record([buy("u0", 1)])
    assert (rows(store, schema.showings), rows(store, schema.exposures)) == (10, 10)
    assert counted(report(store, "home"))["control"][:3] == [10, 1, 55]


def test_an_erasure_takes_a_persons_rows_and_what_they_do_later_counts_anew(store):
    launch(store)
    store.record([showing("phone", "a", ["x"], 0, "control"), buy("phone", 1), buy("bo", 1)])
    store.record([{"op": "merge_user", "user": "phone", "into": "ada", "timestamp": START + 2}])
    store.record([showing("ada", "b", ["x"], 3, "control"), showing("bo", "c", ["x"], 0, "control")])

    store.record([{"op": "delete_user", "user": "bo", "timestamp": START + 5}])
    store.record([showing("bo", "d", ["x"], 6, "control")])
    assert counted(report(store, "home"))["control"] == [2, 1, 3, 1]

    erase_users(store, ["ada", "bo"])
    assert [rows(store, table) for table in (schema.showings, schema.exposures, schema.outcomes)] == [0, 0, 0]
