"""A sampler of the last release goes on running while this one migrates its database and takes over."""

import itertools
import sys
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from harness.processes import free_port, service, wait_until
from lensq import Client, Store, refit
from lensq.errors import UnavailableError
from lensq.store.verify import verify
from tests.support.clone import release, run
from tests.support.oracle import values
from tests.support.serving import running_sampler

LAST_RELEASE = "5db270e"


@pytest.fixture(scope="module")
def last_release(tmp_path_factory):
    """The environment in which `lensq` is the last release, installed from its own wheel."""
    folder, uv = (
        release(LAST_RELEASE, tmp_path_factory.mktemp("release")),
        Path(sys.executable).with_name("uv"),
    )
    run(
        folder,
        uv,
        "pip",
        "install",
        "--system-certs",
        "--python",
        sys.executable,
        "--no-deps",
        "--target",
        "site",
        ".",
    )
    # Without optimisation, its kernels compile in a fraction of the time.
    return {"PYTHONPATH": str(folder / "site"), "NUMBA_OPT": "0"}


def test_no_call_fails_that_a_client_may_not_retry(db_url, last_release, tmp_path):
    old_address, done, outcomes = f"127.0.0.1:{free_port()}", threading.Event(), Counter()
    new_address = f"127.0.0.1:{free_port()}"

    def load():
        with (
            Client(old_address) as old,
            Client([old_address, new_address], retries=20, timeout=120) as either,
        ):
            for number in itertools.takewhile(lambda _: not done.wait(0.01), range(50_000)):
                event = {"op": "add", "user": f"u{number % 9}", "item": f"i{number % 14}"}
                try:
                    old.record([event], request_id=str(number))
                    outcomes["old"] += 1
                except UnavailableError:
                    either.record([event], request_id=str(number))
                    outcomes["retried"] += 1
                assert old.recommend("u0", 3, include_seen=True).items and old.status().ratings

    def wait_for(outcome, count):
        wait_until(lambda: outcomes[outcome] >= count or (loading.done() and loading.result()), outcome, 120)

    flags = "--db", db_url, "--listen", old_address
    with (
        service("sampler", *flags, log=tmp_path / "old.log", env=last_release) as old,
        ThreadPoolExecutor(1) as pool,
    ):
        with Client(old_address, retries=200, timeout=300) as client:
            client.status()
        loading = pool.submit(load)
        try:
            wait_for("old", 40)
            with running_sampler(db_url, listen=new_address), Store(db_url) as store:
                wait_for("retried", 20)
                refit(store)
                wait_for("retried", outcomes["retried"] + 40)
                done.set()
                loading.result()
                assert (sum(values(store).values()), verify(store)) == (outcomes.total(), [])
        finally:
            done.set()
        assert old.running and "Traceback" not in old.output
