import gc
import itertools
import subprocess
import sys
import threading
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from harness.processes import wait_until
from lensq.engine import Sampler, reloading
from lensq.errors import NotReadyError, UnavailableError
from lensq.fitting import load_description, roll_back
from lensq.store import schema
from tests.support.answering import fit, numbers, open_shop, plain_scores

either_way = pytest.mark.parametrize("background", [False, True], ids=["foreground", "background"])


def corrupt(store, version):
    table = schema.descriptions
    with store.write() as transaction:
        change = table.update().where(table.c.version == version).values(checksum="0")
        transaction.session.connection.execute(change)


def wait_for(sampler, version):
    wait_until(lambda: sampler.description == version, f"description {version}")


@either_way
def test_it_follows_refits_and_rollbacks(store, background):
    open_shop(store)
    with Sampler(store, background=background) as sampler:
        assert sampler.description is None
        wait_for(sampler, fit(store, rank=2).version)
        first = sampler.recommend("u0")
        wait_for(sampler, fit(store, rank=9).version)
        assert sampler.recommend("u0").items != first.items
        roll_back(store, first.description)
        wait_for(sampler, first.description)
        assert sampler.recommend("u0") == first


@either_way
def test_a_corrupt_description_leaves_the_last_good_one_serving(sqlite_store, matrix, background, caplog):
    fit(sqlite_store), fit(sqlite_store), fit(sqlite_store)
    corrupt(sqlite_store, 3)
    roll_back(sqlite_store, 1)
    with Sampler(sqlite_store, background=background) as sampler:
        assert sampler.description == 1
        with sqlite_store.write() as transaction:
            transaction.state = transaction.state._replace(description=3)
        wait_until(lambda: sampler.recommend("u0").description == 1 and caplog.messages, "the complaint")
        assert [sampler.recommend("u0").description for _ in range(3)] == [1, 1, 1]
        assert len(caplog.messages) == 1 and "description 3 is corrupt" in caplog.text
        wait_for(sampler, fit(sqlite_store).version)


@either_way
def test_at_start_it_goes_back_to_the_newest_sound_description(store, background):
    open_shop(store)
    fit(store), fit(store), fit(store)
    for version, served in [(3, 2), (2, 1), (1, None)]:
        corrupt(store, version)
        with Sampler(store, background=background) as sampler:
            answer = sampler.recommend("u0")
            assert (answer.description, answer.strategy) == (served, "top" if served else "popular")
    with pytest.raises(NotReadyError, match="no usable description"):
        Sampler(store).spectrum()


@either_way
def test_every_answer_during_swaps_is_wholly_from_the_description_that_it_names(
    sqlite_store, matrix, background
):
    expected = {}
    for rank in (2, 5, 9):
        description = fit(sqlite_store, rank=rank)
        expected[description.version] = plain_scores(description, matrix[0], sqlite_store)
    done = threading.Event()

    def ask():
        met = set()
        while not done.wait(0.001):
            answer = sampler.recommend("u0", 4, draws=2, exclude_tags=["rare"])
            scores = expected[answer.description][numbers(answer)]
            np.testing.assert_allclose([item.score for item in answer.items], scores)
            met.add(answer.description)
        return met

    with Sampler(sqlite_store, background=background) as sampler, ThreadPoolExecutor(3) as pool:
        askers = [pool.submit(ask) for _ in range(3)]
        try:
            for number, version in zip(range(12), itertools.cycle(expected)):
                sampler.record([{"user": "other", "item": f"i{80 + number}"}])
                roll_back(sqlite_store, version)
                wait_for(sampler, version)
        finally:
            done.set()
        assert len(set().union(*(asker.result() for asker in askers))) > 1


def test_no_request_waits_for_a_background_load(sqlite_store, matrix, monkeypatch):
    loading, release = threading.Event(), threading.Event()

    def held_load(*arguments):
        loading.set()
        release.wait(30)
        return load_description(*arguments)

    fit(sqlite_store)
    with Sampler(sqlite_store, background=True) as sampler:
        monkeypatch.setattr(reloading, "load_description", held_load)
        fit(sqlite_store)
        assert loading.wait(30)
        sampler.record([{"user": "u0", "item": "brand new"}])
        assert sampler.recommend("u0", draws=3).description == 1
        release.set()
        wait_for(sampler, 2)


def test_a_load_that_meets_an_outage_is_tried_again(sqlite_store, matrix, monkeypatch):
    outages = [UnavailableError("the database is down")]

    def flaky_load(*arguments):
        if outages:
            raise outages.pop()
        return load_description(*arguments)

    monkeypatch.setattr(reloading, "load_description", flaky_load)
    with Sampler(sqlite_store, background=True) as sampler:
        wait_for(sampler, fit(sqlite_store).version)
    assert not outages


@either_way
def test_the_old_description_is_freed_without_the_garbage_collector(
    sqlite_store, matrix, background, monkeypatch
):
    arrays = []

    def watched_load(*arguments):
        loaded = load_description(*arguments)
        arrays.extend(map(weakref.ref, (loaded.ranking.factors, loaded.linear.vectors)))
        return loaded

    monkeypatch.setattr(reloading, "load_description", watched_load)
    fit(sqlite_store)
    # Compiling a kernel leaves cycles that hold its first arguments.
    reloading.warm_kernels()
    gc.disable()
    try:
        with Sampler(sqlite_store, background=background) as sampler:
            sampler.recommend("u0", draws=3, explain=1, tags=["red"]), sampler.solve({"u0": 1})
            wait_for(sampler, fit(sqlite_store).version)
            wait_until(
                lambda: [array() is None for array in arrays] == [True, True, False, False], "the release"
            )
    finally:
        gc.enable()


def test_a_background_sampler_compiles_nothing_during_a_request(sqlite_store, matrix, tmp_path):
    fit(sqlite_store, neighbour_weight=1.0)
    # A fresh process, since this one has long had its kernels.
    program = """
import sys
from numba.core.dispatcher import Dispatcher
from lensq.engine import Sampler
from lensq.store import Store

sampler = Sampler(Store(sys.argv[1]), background=True)
Dispatcher.compile = lambda kernel, signature: sys.exit(f"{kernel} met the new types {signature}")
rules = {"boost": {"red": 2}, "max_per_tag": {"r": 1}, "all_tags": ["red"]}
for user in ("u0", "stranger"):
    for filters in ({}, {"allow": ["i1", "i2"]}, {"tags": ["red"], "exclude": ["i3"]}, rules):
        sampler.recommend(user, draws=3, new_share=0.5, probabilities=True, explain=1, **filters)
        sampler.recommend(user, include_seen=True, **filters)
        sampler.recommend(history={"i1": 2}, **filters)
        sampler.recommend(history=["i1", "i2"], goal="taste", explain=1, **filters)
        sampler.similar("i1", **filters)
"""
    result = subprocess.run(
        [sys.executable, "-c", program, tmp_path / "lensq.db"], capture_output=True, text=True
    )
    assert result.returncode == 0, result.stderr
