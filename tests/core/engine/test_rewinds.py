"""A restore or a failover under a running sampler. The same indices and counters then stand for other ids."""

import sqlite3
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress

import pytest

from harness.postgres import Postgres, through
from harness.processes import wait_until
from lensq.engine import Sampler
from lensq.errors import UnavailableError
from lensq.fitting.description import publish
from lensq.fitting.refitting import fit_draft
from lensq.store import RewoundError, Store
from tests.support.answering import fit, open_shop

either_way = pytest.mark.parametrize("background", [False, True], ids=["foreground", "background"])


def grow(store, name, refit=True):
    """Whatever the name, this takes the same user and item indices, revisions and description number."""
    store.record(
        {"user": f"{name}-fan-{n}", "item": f"{name}-{j}"} for n in range(9) for j in range(1 + n % 4)
    )
    store.record([{"user": "u0", "item": f"{name}-0"}, {"op": "item", "item": f"{name}-3", "title": name}])
    if refit:
        fit(store, rank=len(name))


def everything(sampler):
    return [
        sampler.ratings("u0"),
        sampler.recommend("u0", 100, explain=2),
        sampler.recommend(history=["kept-0"]),
        sampler.recommend_many(["kept-fan-1", "forgotten-fan-1"], 100, draws=5, seed=0),
        sampler.similar("kept-0"),
        list(sampler.users()),
        *(
            [sampler.solve({"u0": 1, "u1": 0}), sampler.audience(item="i1", count=100)]
            if sampler.description
            else []
        ),
    ]


def copy(source, target):
    with closing(sqlite3.connect(source)) as old, closing(sqlite3.connect(target)) as new:
        old.backup(new)


@either_way
@pytest.mark.parametrize("refit", [True, False], ids=["described", "popular"])
@pytest.mark.parametrize("caught_up", [True, False], ids=["caught up", "behind"])
def test_after_a_restore_every_answer_is_that_of_a_new_sampler(tmp_path, background, refit, caught_up):
    live, backup = tmp_path / "live.db", tmp_path / "backup.db"
    with Store(live) as store:
        open_shop(store)
        if refit:
            fit(store)
        copy(live, backup)
        grow(store, "forgotten", refit)
    if caught_up:
        with Store(backup) as store:
            grow(store, "kept", refit)
    with Store(live) as store, Sampler(store, background=background) as sampler:
        assert "forgotten-3" in repr(everything(sampler))
        copy(backup, live)
        with Store(backup) as fresh:
            assert everything(sampler) == everything(Sampler(fresh))


def test_a_fit_that_a_restore_overtakes_is_not_published(tmp_path):
    live, backup = tmp_path / "live.db", tmp_path / "backup.db"
    with Store(live) as store:
        open_shop(store)
        copy(live, backup)
        grow(store, "forgotten", refit=False)
        draft = fit_draft(store)
        copy(backup, live)
        with Store(live) as other:
            grow(other, "kept", refit=False)
        with pytest.raises(RewoundError):
            publish(store, draft)
        assert store.descriptions() == []


def test_a_call_for_many_users_that_a_restore_overtakes_fails_rather_than_mix_two_histories(tmp_path):
    live, backup = tmp_path / "live.db", tmp_path / "backup.db"
    for path, name in ((live, "forgotten"), (backup, "kept")):
        with Store(path) as store:
            grow(store, name)
    with Store(live) as store:
        sampler = Sampler(store)
        answers = sampler.recommend_each(["u0", "u0"])
        assert next(answers).items[0].item.startswith("forgotten")
        copy(backup, live)
        with pytest.raises(UnavailableError, match="went back in time"):
            next(answers)
        assert sampler.recommend("u0").items[0].item.startswith("kept")


@pytest.mark.usefixtures("postgres")
def test_no_answer_is_wrong_while_a_standby_that_is_behind_takes_over():
    stop, answered = threading.Event(), set()

    def ask(sampler):
        while not stop.wait(0.002):
            for name in ("forgotten", "kept"):
                with suppress(UnavailableError):
                    for rating in sampler.ratings(f"{name}-fan-3"):
                        assert rating.item.startswith(name)
                    answer = sampler.recommend(f"{name}-fan-0", 3, include_seen=True, explain=1)
                    for reason in (reason for item in answer.items for reason in item.reasons if reason.item):
                        assert reason.item == f"{name}-0"
                        answered.add((name, answer.description))

    with Postgres(durable=False) as primary:
        url = primary.create_database()
        with primary.standby() as standby, Store(through(url, primary.port, standby.port)) as store:
            open_shop(store)
            standby.catch_up()
            standby.hold_back()
            grow(store, "forgotten")
            with Sampler(store, background=True) as sampler, ThreadPoolExecutor(2) as pool:
                askers = [pool.submit(ask, sampler) for _ in range(2)]

                def wait_for(name):
                    wait_until(lambda: (name, 1) in answered or any(each.done() for each in askers), name)

                try:
                    wait_for("forgotten")
                    primary.stop(crash=True)
                    standby.promote()
                    with Store(through(url, standby.port)) as writer:
                        grow(writer, "kept")
                        wait_for("kept")
                        expected = everything(Sampler(writer))
                finally:
                    stop.set()
                for asker in askers:
                    asker.result()
                assert everything(sampler) == expected
