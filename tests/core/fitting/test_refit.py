import numpy as np
import pytest

from benchmarks.synthetic import Population
from lensq.errors import InvalidInputError, NotFoundError, NotReadyError, StoreError
from lensq.fitting import (
    FitSettings,
    load_description,
    refit,
    resume,
    roll_back,
    save_settings,
    saved_settings,
)
from lensq.fitting.description import publish
from lensq.fitting.refitting import fit_draft
from lensq.ranking import RankingSettings
from lensq.store.snapshot import Snapshot
from lensq.store.verify import verify

SMALL = FitSettings(linear_rank=4, ranking=RankingSettings(rank=4))


def populate(store, users=100):
    population = Population(users, items=150, genres=3)
    for batch in population.batches():
        store.apply(batch)
    return np.linalg.svd(population.matrix().toarray(), compute_uv=False)


@pytest.mark.parametrize("method", ["refined", "modfkv"])
def test_a_description_reads_back_as_it_was_fitted(store, method):
    populate(store)
    fitted = refit(store, FitSettings(method=method, linear_rank=4))
    store.record([{"user": "later", "item": "new", "value": 50}])
    loaded = load_description(store, store.status().description)
    assert (loaded.version, loaded.summary, loaded.events) == (1, fitted.summary, fitted.events)
    for part in ("linear", "ranking"):
        np.testing.assert_equal(getattr(loaded, part).to_arrays(), getattr(fitted, part).to_arrays())
    assert store.status().events_since_refit == 1


def test_a_seed_repeats_the_fit(sqlite_store):
    populate(sqlite_store)
    first, second = (refit(sqlite_store, SMALL, np.random.default_rng(5)) for _ in range(2))
    assert np.array_equal(first.ranking.factors, second.ranking.factors)


@pytest.mark.parametrize("settings", [{"budget": 1000}, {"method": "modfkv", "rows": 1000, "columns": 1000}])
def test_a_sampled_fit_reads_only_its_sample_and_estimates_the_whole(sqlite_store, monkeypatch, settings):
    exact = populate(sqlite_store, 5000)
    monkeypatch.setattr(Snapshot, "_chunks", lambda _: pytest.fail("read every row"))
    description = refit(sqlite_store, FitSettings(linear_rank=3, **settings), np.random.default_rng(0))
    assert description.summary.users <= 1000
    assert 0.2 < description.summary.ratings_share < 0.5
    # Without rescaling, the sample's singular values are about 40% too small.
    assert description.linear.singular_values == pytest.approx(exact[:3], rel=0.1)


@pytest.mark.parametrize("method", ["refined", "modfkv"])
@pytest.mark.parametrize(("size", "value"), [(1, 1), (10, 1), (10, -1), (3, 1e-100)])
def test_rank_is_capped_at_the_matrixs_own(sqlite_store, method, size, value):
    sqlite_store.record([{"user": n, "item": n, "value": value} for n in range(size)])
    description = refit(sqlite_store, FitSettings(method=method), np.random.default_rng(0))
    assert description.summary.linear_rank == size
    assert np.isfinite(load_description(sqlite_store, 1).ranking.factors).all()


def test_a_failed_fit_leaves_the_last_description(sqlite_store):
    with pytest.raises(NotReadyError, match="nothing to fit"):
        refit(sqlite_store)
    sqlite_store.record([{"user": "u", "item": "i"}])
    refit(sqlite_store)
    sqlite_store.record([{"user": "u", "item": "i", "value": 0}])
    with pytest.raises(NotReadyError, match="nothing to fit"):
        refit(sqlite_store)
    assert sqlite_store.status().description == 1


def test_a_deleted_user_leaves_every_description_within_keep_refits(store):
    store.record([{"user": "gone", "item": "secret", "value": 7}, {"user": "stays", "item": "plain"}])
    settings = FitSettings(method="modfkv")

    def traces():
        held = (load_description(store, info.version).linear for info in store.descriptions())
        return [bool(linear.vectors[0].any()) or 7 in linear.to_arrays()["sketch_data"] for linear in held]

    refit(store, settings)
    store.record([{"op": "delete_user", "user": "gone"}])
    for expected in ([False, True], [False, False, True], [False, False, False]):
        refit(store, settings)
        assert traces() == expected
    assert store.database.fetch("SELECT min(key) >> 32 FROM lensq_description_pages") == [(2,)]


@pytest.mark.parametrize(
    "damage",
    [
        "UPDATE lensq_description_pages SET data = zeroblob(length(data))",
        "UPDATE lensq_description_pages SET data = x'00'",
        "DELETE FROM lensq_description_pages",
        "UPDATE lensq_descriptions SET summary = '{'",
        "UPDATE lensq_descriptions SET arrays = replace(arrays, '<f8', '|O')",
    ],
)
def test_a_corrupt_description_is_refused(sqlite_store, damage):
    populate(sqlite_store)
    refit(sqlite_store, SMALL)
    sqlite_store.database.fetch(damage)
    for use in (load_description, roll_back):
        with pytest.raises(StoreError, match="description 1 is corrupt"):
            use(sqlite_store, 1)
    assert "description 1 is corrupt" in verify(sqlite_store)[0]
    assert [info.version for info in sqlite_store.descriptions()] == [1]


def test_a_slow_refitter_does_not_replace_a_fresher_description(store):
    populate(store)
    stale = fit_draft(store, SMALL)
    store.record([{"user": "u", "item": "i"}])
    assert publish(store, fit_draft(store, SMALL), yielding=True).version == 1
    assert publish(store, stale, yielding=True) is None


def test_a_rollback_holds_until_resumed(store):
    populate(store)
    refit(store, SMALL)
    refit(store, SMALL)
    roll_back(store, 1)
    store.record([{"user": "u", "item": "i"}])
    assert publish(store, fit_draft(store, SMALL), yielding=True) is None
    assert [(info.version, info.active) for info in store.descriptions()] == [(2, False), (1, True)]
    resume(store)
    assert publish(store, fit_draft(store, SMALL), yielding=True).version == 3
    with pytest.raises(NotFoundError, match="no description 9"):
        roll_back(store, 9)


def test_saved_settings_serve_later_refits(sqlite_store):
    populate(sqlite_store)
    assert saved_settings(sqlite_store) == FitSettings()
    save_settings(sqlite_store, SMALL)
    assert refit(sqlite_store).settings == SMALL


@pytest.mark.parametrize("wrong", [{"budget": 0}, {"linear_rank": None}, {"method": "als"}, {"sigma": 2.0}])
def test_bad_settings_are_named(wrong):
    with pytest.raises(InvalidInputError, match=next(iter(wrong))):
        FitSettings(**wrong)
