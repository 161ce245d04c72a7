"""Deleted items, and those that expired long ago, cost nothing."""

import time

import msgspec
import numpy as np
import pytest

from benchmarks import long_life
from lensq import FitSettings, RankingSettings, Sampler, Store, evaluate, refit
from lensq.errors import NotReadyError
from lensq.fitting import load_description, ranges, retiring, roll_back
from lensq.fitting.refitting import fit_draft

SMALL = FitSettings(linear_rank=4, ranking=RankingSettings(rank=6))
YEAR_AGO = time.time() - 365 * 86_400


def rng():
    return np.random.default_rng(0)


def item(name, **fields):
    return {"op": "item", "item": name, **fields}


def delete(names):
    return [{"op": "delete_item", "item": name} for name in names]


def ids(answer):
    return [each.item for each in answer.items]


def stock(store, past=True):
    """60 live items. With a `past`, retired ones stand between them, and most users knew only those."""
    random, events = rng(), []
    for n in range(60):
        if past:
            events += [item(f"old{n}", tags=[f"t{n % 3}"], vector=[1, n], expires=YEAR_AGO), item(f"gone{n}")]
        described = {"tags": [f"t{n % 3}"], "numbers": {"price": n}, "vector": [n % 5, 1]}
        events.append(item(f"i{n}", group=f"g{n // 2}", **described))
    for user in range(80):
        for step, n in enumerate(3 * random.permutation(20)[:6] + user % 3):
            rated = [
                (f"u{user}", f"i{n}"),
                (f"u{user}", f"gone{n}"),
                *((f"{k}-{user}", f"old{n}") for k in "abc"),
            ]
            events += [
                {"user": u, "item": i, "timestamp": 100 * step + user}
                for u, i in rated[: None if past else 1]
            ]
    store.record(events + delete(f"gone{n}" for n in range(60 * past)))
    return store


def test_size_and_hits_follow_the_live_items(tmp_path):
    found = {}
    for expired in (0, 3000, 40_000):
        with Store(tmp_path / f"{expired}.db") as store:
            wanted = long_life.open_shop(store, expired)
            refit(store, FitSettings(linear_rank=8, ranking=RankingSettings(rank=32)), rng())
            found[expired] = store.descriptions()[0].size, long_life.hits(Sampler(store), wanted)
    assert found[40_000][0] < 3 * found[0][0]
    # The fits read the same ratings, but meet the users in another order. That moves hits by up to 0.01.
    assert found[40_000][1] > found[3000][1] - 0.015 > 0.2


def test_the_latest_items_to_expire_still_tell_of_taste(sqlite_store, monkeypatch):
    monkeypatch.setattr(retiring, "_FEWEST_KEPT", 10)
    store, now = stock(sqlite_store, past=False), time.time()
    store.record(item(f"i{n}", expires=now - 3600 * (1 + n)) for n in range(36))
    store.record([{"user": "recent", "item": "i1"}, {"user": "earlier", "item": "i34"}])
    # As many stay as have not expired.
    assert refit(store, SMALL, rng()).columns.tolist() == [*range(24), *range(36, 60)]
    recent, earlier = Sampler(store).recommend_many(["recent", "earlier"], 3)
    assert [int(each[1:]) % 3 for each in ids(recent)] == [1, 1, 1] and earlier.strategy == "popular"


def test_every_answer_is_that_of_a_store_that_never_had_them(store, tmp_path):
    def answers(store):
        refit(store, SMALL, rng())
        sampler = Sampler(store)
        sampler.record([item("new", tags=["t1"], vector=[1, 1]), {"user": "u1", "item": "new"}])
        sampler.record([{"op": "shown", "user": "u2", "answer": "a", "items": ["old1", "i50", "i53", "i2"]}])
        labels = {f"u{user}": user % 3 for user in range(60)}
        return [
            sampler.recommend_many(["u1", "u4", "nobody"], explain=2, ranges={"price": (5, None)}),
            [(each.item, round(each.score, 3)) for each in sampler.recommend("u2", 30, fatigue=0.5).items],
            sampler.recommend(history=["old1", "i4", "gone2"], tags=["t1"]),
            sampler.similar("i7"),
            sampler.solve(labels, predict=["u70"]),
            sampler.audience(item="i9"),
            sampler.approximate("u3", ["i0", "old0"]),
            sampler.component(1),
            evaluate(store, SMALL, rng()).popularity.recall > 0,
        ]

    with Store(tmp_path / "plain.db") as plain:
        assert answers(stock(store)) == answers(stock(plain, past=False))
    assert len(load_description(store, 1).ranking.factors) == 60
    # The ratings themselves stay, and the catalogue can still be read.
    sampler = Sampler(store)
    assert {rating.item[:3] for rating in sampler.ratings("a-1")} == {"old"}
    answer = sampler.recommend("u1", reorder=["old1", "gone1", "i1", "unknown"], why=["old1", "gone1"])
    assert ids(answer) == ["i1", "unknown"]
    assert [why.reason for why in answer.why.values()] == ["it is expired", "it is deleted"]
    assert sampler.items(["old1"]).items[0].tags == ["t1"] and sampler.names().tags["t1"] == 21


@pytest.mark.parametrize("how", [{"budget": 50}, {"budget": None}, {"method": "modfkv"}])
def test_a_sample_and_ranges_hold_only_what_is_live(sqlite_store, monkeypatch, how):
    monkeypatch.setattr(ranges, "RANGE_RATINGS", 100)
    monkeypatch.setattr(ranges, "_RATINGS_PER_ITEM", 1)
    fitted = refit(stock(sqlite_store), FitSettings(linear_rank=3, ranking=SMALL.ranking, **how), rng())
    assert len(fitted.ranking.factors) == len(fitted.linear.vectors) == 60
    assert 50 <= fitted.summary.users <= (how.get("budget") or 80)
    assert all(int(each[1:]) % 3 == 1 for each in ids(Sampler(sqlite_store).recommend("u1", 3)))


def test_a_sampler_follows_items_as_they_retire_and_come_back(sqlite_store):
    store, sampler = stock(sqlite_store), Sampler(sqlite_store)
    assert ids(sampler.recommend("stranger", 100, exclude_tags=["t0", "t1", "t2"])) == []

    def refitted():
        fitted = refit(store, SMALL, rng(), warm=True)
        assert sampler.recommend("u1", 40) == Sampler(store).recommend("u1", 40)
        return fitted, sampler._reloader.current().catalogue

    _, first = refitted()
    # A few more leave their columns empty, and no sampler reads the catalogue again.
    store.record([*delete(["i1", "i4"]), item("old3", numbers={"stock": 1}), item("new", tags=["t1"])])
    store.record({"user": f"u{user}", "item": "new"} for user in range(40))
    fitted, catalogue = refitted()
    assert catalogue is first and len(catalogue.ids) == 61 and fitted.summary.live.ratings == 40
    assert not fitted.ranking.factors[[1, 4]].any() and not fitted.linear.vectors[[1, 4]].any()

    store.record([item("old4", expires="")])
    assert "old4" in ids(sampler.recommend("u1", 40))
    assert sampler._reloader.current().catalogue.content.vectors.rows[61].any()
    store.record(delete(f"i{n}" for n in range(40, 60)))
    fitted, catalogue = refitted()
    assert len(fitted.ranking.factors) == len(catalogue.ids) == 40
    assert fitted.ranking.popularity[catalogue.indices(["old4"])] > 3
    roll_back(store, 1)
    assert sampler.recommend("u1", 40) == Sampler(store).recommend("u1", 40)
    assert not {"i1", "i40"} & set(ids(sampler.recommend("stranger", 100)))


def test_the_name_of_a_group_retires_with_its_last_item(sqlite_store):
    store = stock(sqlite_store)
    store.record({"user": f"u{user}", "item": name} for user in range(80) for name in ("g0", "g1"))
    store.record(delete(["i0", "i1", "i2"]))
    assert len(refit(store, SMALL, rng()).ranking.factors) == 58
    assert not {"g0", "g1"} & set(ids(Sampler(store).recommend("stranger", 100)))


def test_the_gate_judges_a_draft_whose_items_are_numbered_anew(sqlite_store):
    store = stock(sqlite_store, past=False)
    refit(store, SMALL, rng())
    store.record(delete(f"i{n}" for n in range(10)))
    store.record(
        {"user": f"u{user}", "item": f"i{3 * n + user % 3}"} for user in range(80) for n in (17, 18, 19)
    )
    assert fit_draft(store, SMALL, rng(), warm=True).objection is None


def test_the_settings_of_release_0_3_refuse_a_description_that_leaves_items_out(sqlite_store):
    """Its samplers may still run, and would take columns for slots."""
    refit(stock(sqlite_store), SMALL, rng())
    with pytest.raises(msgspec.ValidationError, match="unknown field"):
        msgspec.convert(sqlite_store.descriptions()[0].summary["settings"], FitSettings)


def test_with_nothing_live_the_last_description_stays(sqlite_store):
    sqlite_store.record([{"user": "u", "item": "a"}, item("b"), *delete("a")])
    with pytest.raises(NotReadyError, match="every item that has a rating is deleted or has expired"):
        refit(sqlite_store)
