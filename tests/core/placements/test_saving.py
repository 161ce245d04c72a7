"""Saving placements, and the answers that follow them."""

from collections import Counter

import pytest

import lensq
from lensq.errors import InvalidInputError, NotFoundError, StoreError
from lensq.placements.definition import parse
from lensq.placements.saving import delete_placement
from lensq.store import schema
from tests.support.experiments import HOME
from tests.support.serving import make_shop

WRONG = {
    'tags = ["a"]\n\ngoal = "best"': "line 3: goal must be one of",
    'tags = ["a"]\ntag = "b"': "line 2: tag is not an option",
    "# about\nabout = ['a']": "line 2: about is given by each request",
    'tags = ["a"\ndraws = 1': "not valid TOML.*line 2",
    "draws = 1\n[boost]\nsale = -1": "line 2: boost",
    "explain = 1\nnew_share = 0.5": "line 2: new_share is a share of the draws",
    HOME.replace('"trending"', "3"): "line 9: goal must be",
    HOME.replace("0.75", "0.5"): "line 12: the shares of the variants must add up to 1, not 0.75",
    HOME.replace("share = 0.25\n", ""): "line 7: variant 'control' needs a share",
    HOME.replace("outcome", "outcomes"): "line 5: .experiment. takes name, outcome and variants",
    HOME.replace('["buy"]', '"buy"'): "line 5: outcome must be a list",
    HOME.partition("[experiment.variants.personal]")[0]: "line 7: an experiment needs from 2",
}


def test_a_wrong_file_is_refused_with_its_line(sqlite_store):
    for source, message in WRONG.items():
        with pytest.raises(InvalidInputError, match=message):
            lensq.save_placement(sqlite_store, "home", source)
    assert sqlite_store.state().placements == 0


def test_users_are_split_by_share_and_anew_for_each_experiment():
    first, second = (parse(HOME.replace("launch", name)).experiment for name in ("launch", "again"))
    pairs = Counter((first.variant_of(f"u{n}").name, second.variant_of(f"u{n}").name) for n in range(16_000))
    # Within four standard errors of independent draws.
    assert pairs["control", "control"] == pytest.approx(1000, abs=125)
    assert pairs["control", "personal"] == pytest.approx(3000, abs=200)
    assert pairs["personal", "personal"] == pytest.approx(9000, abs=250)


def test_a_sampler_follows_the_saved_options_and_writes_nothing(tmp_path):
    with lensq.Store(make_shop(tmp_path / "shop.db")) as store:
        sampler = lensq.Sampler(store)
        with pytest.raises(NotFoundError, match="placement 'home' does not exist"):
            sampler.recommend("u1", placement="home")
        for tag in ("odd", "even"):
            lensq.save_placement(store, "home", f'tags = ["{tag}"]\ninclude_seen = true')
            expected = sampler.recommend("u1", 30, tags=[tag], include_seen=True)
            assert sampler.recommend("u1", 30, placement="home").items == expected.items
        own = sampler.recommend("u1", 30, placement="home", include_seen=False)
        assert own.items == sampler.recommend("u1", 30, tags=["even"]).items != expected.items

        lensq.save_placement(store, "home", HOME)
        state, users = store.state(), [f"u{number}" for number in range(40)]
        answers = sampler.recommend_many(users, 3, placement="home")
        assert answers == [sampler.recommend(user, 3, placement="home") for user in users]
        assert len({answer.id for answer in answers}) == 40 and store.state() == state
        for answer in answers:
            goal = {"control": "trending", "personal": "next"}[answer.variant]
            assert answer.items == sampler.recommend(answer.user, 3, exclude_tags=["even"], goal=goal).items

        guest, member = (next(a.user for a in answers if a.variant == v) for v in ("control", "personal"))
        store.record([{"op": "merge_user", "user": guest, "into": member}])
        assert sampler.recommend(guest, placement="home").variant == "personal"
        assert sampler.recommend(history=["i1"], placement="home").variant is None


def test_an_experiment_cannot_change_and_keeps_only_its_report_when_it_ends(store):
    def rows():
        return [
            len(store.database.fetch(f"SELECT 1 FROM {t.name}")) for t in (schema.exposures, schema.outcomes)
        ]

    sampler = lensq.Sampler(store)
    assert lensq.save_placement(store, "home", HOME) == ("launch", None)
    shown = [sampler.recommend(f"u{number}", placement="home").shown() for number in range(9)]
    store.record([*shown[:8], {"user": "u1", "item": "x", "type": "buy"}])
    running = sampler.report("home")

    swapped = HOME.replace("0.25", "0.5").replace("0.75", "0.5")
    for changed in (swapped, HOME.replace("trending", "taste"), HOME.replace("buy", "cart")):
        with pytest.raises(InvalidInputError, match=r"line 4: experiment 'launch' is running.* new name"):
            lensq.save_placement(store, "home", changed)
    assert lensq.save_placement(store, "home", HOME.replace("even", "odd")) == (None, None)
    assert sampler.report("home") == sampler.report("home", "launch") == running and rows() == [8, 1]

    again = swapped.replace("launch", "again").replace("buy", "cart")
    assert lensq.save_placement(store, "home", again) == ("again", "launch")
    store.record([shown[8], shown[8] | {"answer": "other", "placement": "never saved"}])
    ended = sampler.report("home", "launch")
    assert ended.ended and ended.variants == running.variants and rows() == [0, 0]
    assert [each.users for each in sampler.report("home").variants] == [0, 0]
    with pytest.raises(InvalidInputError, match="'launch' has ended"):
        lensq.save_placement(store, "home", HOME)
    with pytest.raises(NotFoundError, match="'lunch' has never run"):
        sampler.report("home", "lunch")

    delete_placement(store, "home")
    with pytest.raises(NotFoundError):
        sampler.recommend("u1", placement="home")
    lensq.save_placement(store, "home", HOME)
    assert [(each.answers, each.click_rate) for each in sampler.report("home").variants] == [(0, None)] * 2


@pytest.mark.parametrize(
    ("source", "format"), [(HOME, 99), ("sparkle = true\n" + HOME, 2), (HOME.replace("outcome", "aim"), 2)]
)
def test_a_later_releases_placement_says_so_and_can_be_saved_over(store, source, format):
    for name in ("home", "cart"):
        lensq.save_placement(store, name, HOME)
    with store.write() as transaction:
        run = transaction.session.run
        run("UPDATE lensq_placements SET source = ? WHERE name = 'home'", source)
        run("UPDATE lensq_documents SET source = ?, format = ? WHERE name = 'home'", source, format)
    sampler = lensq.Sampler(store)
    with pytest.raises(StoreError, match="placement 'home' was saved by a later release"):
        sampler.recommend("u1", placement="home")
    assert sampler.recommend("u1", placement="cart").experiment == "launch"
    lensq.save_placement(store, "home", HOME)
    assert sampler.recommend("u1", placement="home").experiment == "launch"


def test_a_placement_with_fatigue_and_an_experiment_reads_the_store_once(store, monkeypatch):
    store.record({"user": "bob", "item": item} for item in "ab")
    lensq.save_placement(store, "home", "fatigue = 0.5\n" + HOME)
    sampler = lensq.Sampler(store)
    store.record([sampler.recommend("guest", 1, placement="home").shown()])
    store.record([{"op": "merge_user", "user": "guest", "into": "ann"}])
    sampler.recommend("ann", placement="home")
    reads, fetch = [], store.database.fetch
    monkeypatch.setattr(store.database, "fetch", lambda *query: reads.append(query) or fetch(*query))
    monkeypatch.setattr(store.database, "reading", None)
    answer = sampler.recommend("ann", placement="home")
    assert [(each.item, each.score) for each in answer.items] == [("b", 1), ("a", 0.5)] and len(reads) == 1
