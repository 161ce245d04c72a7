import json
from contextlib import closing
from itertools import pairwise

import pytest

from harness.processes import wait_until
from lensq.events.times import now_micros
from lensq_services.monitor.ingest import Lag, RateRecorder, read_lag


def test_the_rate_accounts_for_every_event(sqlite_store):
    with closing(RateRecorder(sqlite_store, step=0.02)) as recorder:
        wait_until(recorder.rates, "a first reading")
        sqlite_store.record({"user": "u", "item": str(at)} for at in range(500))
        rates = wait_until(
            lambda: any(rate for _, rate in recorder.rates()) and recorder.rates(), "the events"
        )

    assert sum((start - end) * rate for (start, _), (end, rate) in pairwise(rates)) == pytest.approx(500)


@pytest.mark.parametrize(
    ("hours_silent", "expected"),
    [((0, 1), Lag(12, 2, 1)), ((0, 25), Lag(5, 1, 0)), ((100, 101), Lag(12, 2, 2))],
    ids=["one agent is down", "a topic is retired", "all have long been down"],
)
def test_a_retired_topic_stops_counting_but_an_outage_never_does(hours_silent, expected, sqlite_store):
    new, old = (now_micros() - hours * 3_600_000_000 for hours in hours_silent)
    with sqlite_store.write() as transaction:
        transaction.set_setting("lag", json.dumps({"new": {"0": [5, new]}, "old": {"0": [7, old]}}))
    assert read_lag(sqlite_store) == expected
