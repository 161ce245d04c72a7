"""Running an experiment: traffic, stopping, forcing, logins, several placements, and its last report."""

import json

import pytest

import lensq
from lensq.errors import InvalidInputError, StoreError
from lensq.experiments.definition import experiment_in
from lensq.experiments.reporting import report
from lensq.fitting import FitSettings, save_settings
from lensq.ranking import RankingSettings
from lensq.store import schema
from tests.core.store.released.make import PLACEMENT
from tests.core.store.test_released import restore
from tests.support.experiments import HOME, START, showing, with_settings
from tests.support.serving import make_shop

USERS = [f"n{number}" for number in range(200)]


def user_in(variant, prefix):
    names = (f"{prefix}{number}" for number in range(100))
    return next(name for name in names if experiment_in(HOME).variant_of(name).name == variant)


def users(store, placement="home"):
    return [each.users for each in report(store, placement).variants]


@pytest.fixture
def shop(tmp_path):
    with lensq.Store(make_shop(tmp_path / "shop.db")) as store:
        yield store


WRONG = {
    with_settings("traffic = 1.5"): "line 6: traffic must be from 0 to 1",
    with_settings("traffic = true"): "line 6: traffic must be",
    with_settings("window_days = nan"): "line 6: window_days must be",
    with_settings('metric = "clicks"'): "line 6: metric must be",
    with_settings('currency = "euros"'): "line 6: currency must be a code",
    with_settings("rates.USD = 0.9"): "line 6: rates needs the currency",
    with_settings('currency = "EUR"', "rates.USD = 0"): "line 7: rates.USD must be",
    with_settings('currency = "EUR"', "rates.eur = 2"): "line 7: rates cannot change EUR",
    HOME + 'stopped = "yes"': "line 13: stopped must be true or false",
    HOME.replace("0.25", "0.25\nstopped = true"): "line 9: the first variant is the control",
}


def test_a_wrong_setting_is_refused_with_its_line(sqlite_store):
    for source, message in WRONG.items():
        with pytest.raises(InvalidInputError, match=message):
            lensq.save_placement(sqlite_store, "home", source)
    lensq.save_placement(sqlite_store, "home", HOME)
    for fixed in ('metric = "revenue"', "window_days = 7"):
        with pytest.raises(InvalidInputError, match="is running"):
            lensq.save_placement(sqlite_store, "home", with_settings(fixed))


def test_users_keep_the_variants_that_release_0_3_gave_them():
    experiment = experiment_in(HOME)
    assert [n for n in range(24) if experiment.assign(f"u{n}").counted.name == "control"] == [
        4,
        7,
        9,
        15,
        16,
        20,
        21,
    ]


def test_an_experiment_that_was_running_at_the_upgrade_goes_on_and_gains_revenue(tmp_path):
    restore(db := str(tmp_path / "old.db"), 3)
    with lensq.Store(db) as store:
        before = report(store, "home").variants
        source = PLACEMENT.replace("[experiment]", '[experiment]\ntraffic = 0\ncurrency = "EUR"')
        assert lensq.save_placement(store, "home", source) == (None, None)
        assert report(store, "home").variants == before and sum(each.users for each in before) == 8
        answers = lensq.Sampler(store).recommend_many([f"u{n}" for n in range(9)], placement="home")
        assert [each.variant for each in answers] == [
            *(experiment_in(source).variant_of(f"u{n}").name for n in range(8)),
            None,
        ]
        store.record([{"user": "u2", "item": "i1", "type": "buy", "revenue": 12}])
        after = report(store, "home").variants
        assert sum(each.converted for each in after) == 2
        assert sum(each.revenue * each.users for each in after) == pytest.approx(12)


def test_raising_the_traffic_moves_nobody_and_keeps_the_shares():
    crowd = [f"u{number}" for number in range(10_000)]
    few, more = (
        {user: found.name for user in crowd if (found := experiment.assign(user).counted)}
        for experiment in (experiment_in(with_settings(f"traffic = {share}")) for share in (0.2, 0.6))
    )
    # Within four standard errors.
    assert len(few) == pytest.approx(2000, abs=160) and len(more) == pytest.approx(6000, abs=200)
    assert list(few.values()).count("control") == pytest.approx(len(few) / 4, abs=80)
    assert few.items() <= more.items()


def test_users_outside_the_traffic_get_the_placement_as_it_is_and_are_not_counted(shop):
    sampler = lensq.Sampler(shop)
    lensq.save_placement(
        shop, "home", with_settings("traffic = 0.3").replace("0.75", '0.75\ntags = ["none"]')
    )
    answers = sampler.recommend_many(USERS, 3, placement="home")
    shop.record(answer.shown() for answer in answers)
    outside = [answer for answer in answers if answer.variant is None]
    assert 110 < len(outside) < 170 and sum(users(shop)) == 200 - len(outside)
    assert outside[0].experiment is None
    assert outside[0].items == sampler.recommend(outside[0].user, 3, exclude_tags=["even"]).items

    # Those who have taken part stay, when no more are let in.
    closed = with_settings("traffic = 0").replace("0.75", '0.75\ntags = ["none"]')
    assert lensq.save_placement(shop, "home", closed) == (None, None)
    assert sampler.recommend_many(USERS, 3, placement="home") == answers


def test_a_stopped_variant_gets_the_controls_answers_and_never_counts_as_it(shop):
    sampler, user = lensq.Sampler(shop), user_in("personal", "u")
    lensq.save_placement(shop, "home", HOME)
    own = sampler.recommend(user, placement="home")
    assert lensq.save_placement(shop, "home", HOME + "stopped = true") == (None, None)
    answer = sampler.recommend(user, placement="home")
    assert answer.items == sampler.recommend(user, placement="home", variant="control").items != own.items
    shop.record([answer.shown()])
    found = report(shop, "home")
    assert [(each.users, each.stopped) for each in found.variants] == [(0, False), (1, True)]
    assert "personal is stopped" in found.warnings[0] and "stopped" in found.conclusion


def test_a_variant_may_show_nothing_and_still_counts(shop):
    lensq.save_placement(shop, "home", HOME.replace('goal = "trending"', "count = 0"))
    answer = lensq.Sampler(shop).recommend(user_in("control", "u"), 5, placement="home")
    shop.record([answer.shown(), {"user": answer.user, "item": "i1", "type": "buy"}])
    control = report(shop, "home").variants[0]
    assert answer.items == [] and (control.users, control.converted, control.click_rate) == (1, 1, 0)


def test_a_forced_variant_is_not_counted_and_not_kept(shop):
    sampler, user = lensq.Sampler(shop), user_in("personal", "u")
    lensq.save_placement(shop, "home", HOME)
    forced = sampler.recommend(user, placement="home", variant="control")
    shop.record([forced.shown()])
    assert (forced.experiment, forced.variant, users(shop)) == (None, None, [0, 0])
    assert sampler.recommend(user, placement="home").variant == "personal"
    with pytest.raises(InvalidInputError, match="variant must be one of control, personal"):
        sampler.recommend(user, placement="home", variant="other")


def test_a_person_keeps_their_first_variant_through_a_login_until_they_are_erased(store):
    sampler, guest, member = lensq.Sampler(store), user_in("control", "g"), user_in("personal", "m")
    for name in ("home", "cart"):
        lensq.save_placement(store, name, HOME)
    store.record([sampler.recommend(guest, placement="home").shown()])
    store.record([{"op": "merge_user", "user": guest, "into": member}])
    for name in ("home", "cart"):
        assert sampler.recommend(member, placement=name).variant == "control"
        assert [each.variant for each in sampler.recommend_many([guest, member], placement=name)] == [
            "control"
        ] * 2
    store.record([{"op": "delete_user", "user": member}])
    assert sampler.recommend(member, placement="home").variant == "personal"


def test_placements_with_one_experiment_are_measured_together_even_after_one_leaves(store):
    for name in ("home", "cart"):
        lensq.save_placement(store, name, HOME)
    cart = {"placement": "cart"}
    store.record([showing("ada", "a", [], 0, "control"), showing("bo", "b", [], 0, "personal")])
    store.record([showing("bo", "c", [], 2, "personal") | cart, showing("cy", "d", [], 2, "personal") | cart])
    store.record([{"user": "bo", "item": "x", "type": "buy", "timestamp": START + 1}])
    found = report(store, "cart")
    assert [(each.users, each.converted, each.answers) for each in found.variants] == [(1, 0, 0), (2, 1, 2)]
    assert found.together == ("home",) and found.conclusion.endswith("(cart and home are measured together).")
    assert "one experiment with that of cart" in report(store, "home").warnings[0]

    lensq.save_placement(store, "home", "")
    assert report(store, "cart") == found
    lensq.save_placement(store, "cart", "")
    assert not store.database.fetch(f"SELECT 1 FROM {schema.exposures.name}")


def test_the_same_name_with_other_shares_gets_a_warning(sqlite_store):
    lensq.save_placement(sqlite_store, "home", HOME)
    lensq.save_placement(sqlite_store, "cart", HOME.replace("0.25", "0.5").replace("0.75", "0.5"))
    sqlite_store.record([showing("ada", "a", [], 0, "control")])
    found = report(sqlite_store, "cart")
    assert "home has the same name, with other variants or shares" in found.warnings[0]
    assert found.together == () and users(sqlite_store, "cart") == [0, 0]


@pytest.mark.parametrize(
    ("scale", "likes"),
    [((6, 1), [1, 2, 3, 4]), ((1, 6), [3, 4, 5, 6]), ((-2, 2), [0, 1, 2]), ((3, 0), [0, 1, 2])],
)
def test_on_a_scale_only_the_good_marks_convert(sqlite_store, scale, likes):
    save_settings(sqlite_store, FitSettings(ranking=RankingSettings(scale=scale)))
    lensq.save_placement(sqlite_store, "home", HOME.replace('outcome = ["buy"]', ""))
    converted = []
    for mark in range(min(*scale, 0), max(scale) + 1):
        rating = {"user": f"u{mark}", "item": "x", "value": mark, "timestamp": START + 1}
        sqlite_store.record([showing(f"u{mark}", f"a{mark}", [], 0, "control"), rating])
        if report(sqlite_store, "home").variants[0].converted > len(converted):
            converted.append(mark)
    assert converted == likes


def test_a_report_that_a_later_release_stored_harms_nothing_else_and_is_kept(sqlite_store):
    store, table = sqlite_store, schema.placements.name
    for source in (HOME, HOME.replace("launch", "again"), ""):
        lensq.save_placement(store, "home", source)
    first, second = json.loads(store.database.fetch(f"SELECT experiments FROM {table}")[0][0])
    kept = "placement", "experiment", "ended", "outcome", "variants", "conclusion", "warnings"
    stored = [{key: first[key] for key in kept}, second | {"form": 2, "variants": "of another shape"}]
    with store.write() as transaction:
        transaction.session.run(f"UPDATE {table} SET experiments = ?", json.dumps(stored))

    lensq.save_placement(store, "home", "fatigue = 0.5")
    assert report(store, "home").experiment is None and report(store, "home", "launch").ended
    with pytest.raises(StoreError, match="'again' was saved by a later release"):
        report(store, "home", "again")
    assert json.loads(store.database.fetch(f"SELECT experiments FROM {table}")[0][0]) == stored

    with store.write() as transaction:
        transaction.session.run(f"UPDATE {table} SET source = ?", with_settings("bandit = true"))
    assert report(store, "home", "launch").ended
    with pytest.raises(StoreError, match="'home' was saved by a later release"):
        report(store, "home")
