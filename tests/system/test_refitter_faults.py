"""Refitters that are killed, race each other or leave damage, while a sampler goes on answering."""

import sys
from contextlib import ExitStack

from harness.processes import Process, service, wait_until
from lensq import Client, Store
from lensq.store.verify import verify
from tests.support.commands import run
from tests.support.oracle import contents
from tests.support.serving import make_shop, running_sampler

# The real refitter, held still after it has written the description and pruned, just before it commits.
HELD_REFITTER = """
import sys, time
from lensq.store import descriptions
from lensq_services.cli import main

def prune_and_hold(*arguments, prune=descriptions.prune):
    prune(*arguments)
    print("about to commit", flush=True)
    time.sleep(600)

descriptions.prune = prune_and_hold
main()
"""


def test_a_refitter_killed_while_publishing_leaves_the_last_description(db_url, tmp_path):
    make_shop(db_url)
    with Store(db_url) as store, running_sampler(db_url) as sampler, Client(sampler.address) as client:
        client.record([{"op": "add", "user": "u1", "item": "i1"}])
        before, answer = contents(store), client.recommend("u2")
        command = [
            sys.executable,
            "-c",
            HELD_REFITTER,
            "refitter",
            "--db",
            db_url,
            "--interval",
            0,
            "--keep",
            1,
        ]
        with Process(command, tmp_path / "log") as refitter:
            refitter.wait_for_output("about to commit")
            assert client.recommend("u2") == answer
        assert client.recommend("u2") == answer
        assert [info.version for info in store.descriptions()] == [1]
        assert (contents(store), verify(store)) == (before, [])
        assert run("refit", "--db", db_url, "--json").json["description"] == 2


def test_two_refitters_never_publish_a_stale_or_repeated_description(db_url, tmp_path):
    make_shop(db_url)
    with Store(db_url) as store, ExitStack() as stack:
        flags = ("--db", db_url, "--interval", 0, "--keep", 100)
        refitters = [stack.enter_context(service("refitter", *flags, log=tmp_path / name)) for name in "ab"]
        for refitter in refitters:
            refitter.wait_for_output("watching")
        while (
            not all("description" in refitter.output for refitter in refitters)
            or len(store.descriptions()) < 6
        ):
            store.record([{"op": "add", "user": "u1", "item": "i1"}])
            wait_until(lambda: store.status().events_since_refit == 0, "a refit")
        assert [refitter.stop() for refitter in refitters] == [0, 0]
        fitted = [info.events for info in store.descriptions()]
        assert fitted == sorted(set(fitted), reverse=True)
        assert verify(store) == []


def test_a_corrupt_description_is_passed_over_and_can_be_rolled_back(db_url):
    make_shop(db_url)
    assert run("refit", "--db", db_url).code == 0
    with Store(db_url) as store:
        store.database.fetch(f"DELETE FROM lensq_description_pages WHERE key = {2 << 32}")
    with running_sampler(db_url) as sampler, Client(sampler.address) as client:
        assert (client.recommend("u1").strategy, client.recommend("u1").description) == ("top", 1)
        assert "description 2 is corrupt" in run("verify", "--db", db_url).out
        assert run("descriptions", "rollback", 1, "--db", db_url).code == 0
        assert client.status().description == 1
        assert run("refit", "--db", db_url, "--keep", 1).code == 0
        wait_until(lambda: client.recommend("u1").description == 3, "the swap")
    assert run("verify", "--db", db_url).code == 0
