from contextlib import closing
from itertools import pairwise

import pytest

from harness.processes import wait_until
from lensq_services.monitor.ingest import RateRecorder


def test_the_rate_accounts_for_every_event(sqlite_store):
    with closing(RateRecorder(sqlite_store, step=0.02)) as recorder:
        wait_until(recorder.rates, "a first reading")
        sqlite_store.record({"user": "u", "item": str(at)} for at in range(500))
        rates = wait_until(
            lambda: any(rate for _, rate in recorder.rates()) and recorder.rates(), "the events"
        )

    assert sum((start - end) * rate for (start, _), (end, rate) in pairwise(rates)) == pytest.approx(500)
