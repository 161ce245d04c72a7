"""What a shop asks for, one case at a time."""

import time

import pytest

import lensq
from lensq import limits
from lensq.errors import InvalidInputError, LimitError, NotFoundError
from tests.support.answering import TAGS, fit, open_shop

SHIRTS = {"i10": "shirt", "i11": "shirt", "i12": "shirt", "i20": "boot", "i21": "boot"}
EXPERIMENT = """
[experiment]
name = "launch"
[experiment.variants.a]
share = 0.5
[experiment.variants.b]
share = 0.5
"""


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    with lensq.Store(path := tmp_path_factory.mktemp("pages") / "lensq.db") as store:
        open_shop(store)
        store.record({"op": "item", "item": item, "group": group} for item, group in SHIRTS.items())
        store.record(
            {"op": "item", "item": f"i{j}", "tags": [f"colour:{TAGS[j % 3]}"], "numbers": {"stock": j % 4}}
            for j in range(80)
        )
        fit(store, neighbour_weight=1.0)
    return path.read_bytes()


@pytest.fixture
def shop(fitted, tmp_path):
    (tmp_path / "lensq.db").write_bytes(fitted)
    with lensq.Store(tmp_path / "lensq.db") as store:
        yield lensq.Sampler(store)


def save(shop, **texts):
    for name, text in texts.items():
        lensq.save_placement(shop.store, name, text)


def ids(answer):
    return [each.item for each in answer.items]


def buy(shop, user, *items, **details):
    shop.record(
        {"user": user, "item": item, "timestamp": 1_700_000_000 + at} | details
        for at, item in enumerate(items)
    )


def test_a_product_row_is_similar_less_what_the_user_has(shop):
    alike = ids(shop.similar("i3", 80))
    assert ids(shop.recommend(about=["i3"], goal="similar")) == alike[:10]
    buy(shop, "ada", *alike[:2])
    answer = shop.recommend("ada", 3, about=["i3"], goal="similar")
    assert (ids(answer), answer.user, answer.strategy) == (alike[2:5], "ada", "similar")
    with pytest.raises(InvalidInputError, match='goal "similar" needs about'):
        shop.recommend("ada", goal="similar")

    one, other = ({each.item: each.score for each in shop.similar(item, 80).items} for item in ("i3", "i4"))
    for each in shop.recommend(about=["i3", "i4"], goal="similar").items:
        if each.item not in SHIRTS:
            assert each.score == pytest.approx((one[each.item] + other[each.item]) / 2)


def test_about_is_the_basket_for_together_and_the_newest_view_for_next(shop):
    buy(shop, "ada", "i5", "i6")
    together = shop.recommend(history=dict.fromkeys(["i1", "i2"], 1), goal="together", exclude=["i5", "i6"])
    assert shop.recommend("ada", about=["i1", "i2"], goal="together").items == together.items
    after = ids(shop.recommend(history=["i5", "i6", "i1"]))
    assert (
        ids(shop.recommend("ada", about=["i1"])) == after != ids(shop.recommend(history=["i1", "i5", "i6"]))
    )
    assert ids(shop.recommend(history=["i1", "i5", "i6"], about=["i1"])) == after


@pytest.mark.parametrize("goal", ["next", "similar", "together", "trending"])
@pytest.mark.parametrize("name", ["i10", "shirt"])
def test_a_page_about_a_size_or_a_group_never_has_that_product(shop, goal, name):
    answer = shop.recommend(count=80, about=[name], goal=goal, include_seen=True)
    assert len(answer.items) == 76 and not {"i10", "i11", "i12"} & set(ids(answer))
    assert (answer.strategy == "popular") == (goal == "trending")


def test_again_has_only_what_the_user_has_had(shop):
    lensq.save_rules(shop.store, '[[rules]]\npin = { item = "i30", place = 1 }')
    buy(shop, "ada", "i1", "i2", "i3")
    buy(shop, "ada", "i4", value=-1)
    likeliest = shop.recommend("ada", include_seen=True, allow=["i1", "i2", "i3"])
    answer = shop.recommend("ada", goal="again", why=["i5"])
    assert answer.items == likeliest.items and len(answer.items) == 3
    assert "has had before" in answer.why["i5"].reason
    assert shop.recommend("stranger", goal="again").items == []


def test_a_second_page_has_new_products(shop):
    first = shop.recommend("stranger", 2, allow=list(SHIRTS))
    assert len(shop.recommend("stranger", allow=list(SHIRTS), exclude=ids(first)).items) == 2
    assert shop.recommend("stranger", allow=list(SHIRTS), exclude_products=ids(first)).items == []
    assert {
        SHIRTS[i] for i in ids(shop.recommend("stranger", allow=list(SHIRTS), exclude_products=["shirt"]))
    } == {"boot"}


def test_views_of_a_product_and_purchases_of_a_size_are_one_product(shop):
    for user in range(30):
        buy(shop, f"u{user}", "shirt", "boot")
    buy(shop, "ada", "boot")
    fit(shop.store)
    found = ids(shop.recommend("ada", 99))
    assert len(found) == 76 and [SHIRTS[item] for item in found if item in SHIRTS] == ["shirt"]


def test_all_the_hits_of_a_search_are_reordered(shop):
    buy(shop, "ada", "i1")
    hits = ["unknown", "i1", "i10", "i11", "boot", "i2", "i3", "also unknown", "i4", "i5", "i6"]
    save(shop, search='count = 4\ndraws = 2\n[[rules]]\nmax_per_tag = { "colour:" = 1 }')
    assert len(shop.recommend("ada", allow=hits).items) == 6
    answer = shop.recommend("ada", reorder=hits)
    assert sorted(ids(answer)) == sorted(hits)
    assert [each.score for each in answer.items] == sorted(
        (each.score for each in answer.items), reverse=True
    )
    assert ids(answer).index("unknown") < ids(answer).index("also unknown")
    plain = shop.recommend("ada", 1, allow=["i20", "i21"], include_seen=True).items[0]
    assert answer.items[ids(answer).index("boot")].score == pytest.approx(plain.score)
    capped = ids(shop.recommend("ada", reorder=hits, placement="search"))
    assert sorted(capped) == sorted(hits) and capped != ids(answer)

    lensq.save_rules(
        shop.store,
        '[[rules]]\nname = "Recalled"\nnever.items = ["i2", "unknown"]\n'
        '[[rules]]\npin = { item = "i6", place = 2 }',
    )
    ruled = shop.recommend("ada", reorder=hits, why=["i2", "unknown"])
    assert {*hits} - {*ids(ruled)} == {"i2", "unknown"} and ruled.items[1].pinned and ids(ruled)[1] == "i6"
    assert [why.rule for why in ruled.why.values()] == ["Recalled"] * 2
    assert shop.recommend("ada", reorder=[]).items == []


def test_fields_come_with_each_item(shop):
    shop.record([{"op": "item", "item": "i1", "texts": {"url": "/i1"}}])
    (item,) = shop.recommend("stranger", allow=["i1"], fields=["stock", "url", "tags", "margin"]).items
    assert item.fields == {"stock": 1, "url": "/i1", "tags": ["colour:green"]} and item in {item}


def test_a_short_row_is_left_out_and_keeps_no_product(shop):
    save(
        shop,
        few='allow = ["i1", "i2"]\nmin_count = 3',
        rest='count = 2\ntitle = "Rest"\nallow = ["i1", "i2", "i3"]',
    )
    page = shop.page("stranger", ["few", "rest", "rest"], why=["i1"])
    assert [(row.title, len(row.items)) for row in page.rows] == [("Rest", 2), ("Rest", 1)]
    assert [event["placement"] for event in page.shown()] == ["rest", "rest"]
    assert (page.left_out[0].items, page.left_out[0].why["i1"].place) == ([], None)
    assert shop.recommend("stranger", placement="few").items == []
    assert len(shop.recommend("stranger", 2, placement="few").items) == 2

    save(shop, few='allow = ["i1", "i2"]\nmin_count = 3' + EXPERIMENT)
    shop.record(shop.page("stranger", ["few", "rest"]).shown())
    assert sum(each.users for each in shop.report("few").variants) == 1


def test_rows_by_gives_a_row_for_each_of_the_best_tags(shop):
    save(shop, aisles='rows_by = "colour:"\nrows = 2\ncount = 3', none='rows_by = "size:"')
    buy(shop, "ada", "i2", "i5", "i8", "i0", "i3", "i1")
    rows = shop.page("ada", ["aisles"]).rows
    assert [row.tag for row in rows] == ["colour:blue", "colour:red"]
    assert [row.items for row in rows] == [shop.recommend("ada", 3, tags=[row.tag]).items for row in rows]
    assert [row.tag for row in shop.page("ada", ["aisles"], exclude_tags=["colour:blue"]).rows] == [
        "colour:red",
        "colour:green",
    ]
    assert len({row.tag for row in shop.page("stranger", ["aisles"]).rows}) == 2
    page = shop.page("ada", ["none"])
    assert page.rows == [] and [(row.placement, row.tag) for row in page.left_out] == [("none", None)]


def test_no_request_or_variant_undoes_a_rule(shop):
    rule = '[[rules]]\nname = "Sold out"\nnever.ranges.stock.max = 0\n'
    save(shop, filtered="ranges.stock.min = 1", ruled=rule + EXPERIMENT + "ranges = {}")
    shop.record([{"op": "item", "item": "untracked"}])

    def stocks(answer):
        return {each.fields.get("stock") for each in answer.items}

    asked = {"count": 99, "fields": ["stock"], "ranges": {}}
    assert 0 in stocks(shop.recommend("stranger", placement="filtered", **asked))
    assert stocks(shop.recommend("stranger", placement="ruled", variant="b", **asked)) == {1, 2, 3, None}
    lensq.save_rules(shop.store, rule)
    assert stocks(shop.recommend_many(["stranger"], **asked)[0]) == {1, 2, 3, None}
    assert not {f"i{j}" for j in range(0, 80, 4)} & set(ids(shop.similar("i1", 99)))


def test_why_blames_a_cap_alone_only_if_the_row_has_reached_it(shop):
    colours = shop.recommend("stranger", 99, fields=["tags"]).items
    last = {each.fields["tags"][0]: each.item for each in colours}
    shown = last.pop(colours[0].fields["tags"][0])
    other = last.popitem()[1]
    why = shop.recommend("stranger", 1, max_per_tag={"colour:": 1}, why=[shown, other]).why
    assert why[shown].reason.startswith("the filter max_per_tag allows only 1")
    assert why[other].reason.startswith("it ranks too low for the row")


def test_why_names_what_keeps_an_item_out(shop):
    lensq.save_rules(shop.store, '[[rules]]\nname = "Recalled"\nnever.items = ["i2"]')
    shop.record([{"op": "item", "item": "i3", "hidden": True}])
    buy(shop, "ada", "i20")
    save(shop, first='allow = ["i9"]', second="count = 2")
    expected = {
        "nothing": "the catalogue has no such item",
        "i2": 'the rule "Recalled" leaves it out',
        "i3": "it is hidden",
        "i4": "the filter ranges",
        "i5": "the filter exclude leaves",
        "i6": "the page is about it",
        "i9": "an earlier row has it",
        "i21": "already bought",
        "boot": "already bought",
    }
    asked = {"about": ["i6"], "exclude": ["i5"], "ranges": {"stock": (1, None)}}
    why = shop.page("ada", ["first", "second"], why=list(expected), **asked).rows[1].why
    assert {item: why[item].reason[: len(start)] for item, start in expected.items()} == expected
    assert {each.place for each in why.values()} == {None}

    order = ids(shop.recommend("ada", 99))
    other = next(item for item in ("i10", "i11") if item not in order)
    why = shop.recommend("ada", 2, why=[order[1], order[40], other]).why
    assert [each.place for each in why.values()] == [2, 41, None] and "one item of a group" in why[
        other
    ].reason


@pytest.mark.parametrize(
    ("saved", "asked", "drawn"),
    [
        ("draws = 3", {"count": 2}, 2),
        ("draws = 3", {"count": 5, "mode": "draw"}, 5),
        ('mode = "draw"', {"draws": 1}, 1),
        ("draws = 3\nnew_share = 0.5", {"draws": 0}, 0),
        ("count = 2", {"draws": 3}, 2),
    ],
)
def test_a_variants_choice_gives_way_to_a_request_that_it_clashes_with(shop, saved, asked, drawn):
    save(shop, home=EXPERIMENT + saved)
    assert (
        sum(each.drawn for each in shop.recommend("u1", placement="home", variant="b", **asked).items)
        == drawn
    )


def test_a_variant_with_a_count_of_0_shows_nothing_and_is_counted(shop):
    save(
        shop,
        home='min_count = 2\ndraws = 1\n[[rules]]\npin = { item = "i1", place = 1 }'
        + EXPERIMENT
        + "count = 0",
    )
    rows = [row for user in range(20) for row in shop.page(f"u{user}", ["home"], 5).rows]
    assert len(rows) == 20 and {(row.variant, len(row.items)) for row in rows} == {("a", 5), ("b", 0)}
    shop.record(row.shown() for row in rows)
    assert sum(each.users for each in shop.report("home").variants) == 20
    forced = shop.recommend("u1", placement="home", variant="b")
    assert (forced.items, forced.experiment, forced.variant) == ([], None, None)
    with pytest.raises(InvalidInputError, match="variant must be one of a, b, not 'c'"):
        shop.recommend("u1", placement="home", variant="c")


def test_a_person_keeps_the_variant_of_their_first_showing(store):
    lensq.save_placement(store, "home", EXPERIMENT)
    sampler = lensq.Sampler(store)
    answers = {each.variant: each for each in sampler.recommend_many(list("abcdefgh"), placement="home")}
    store.record([answers["a"].shown()])
    store.record([{"op": "merge_user", "user": answers["a"].user, "into": answers["b"].user}])
    assert sampler.recommend(answers["b"].user, placement="home").variant == "a"


@pytest.mark.parametrize(("value", "factor"), [(0, 0.5), (1, 1)])
def test_a_like_clears_fatigue_and_an_impression_does_not(shop, value, factor):
    def score(**options):
        return (
            shop.recommend("ada", goal="trending", allow=["i1"], include_seen=True, **options).items[0].score
        )

    shop.record(
        [{"op": "shown", "user": "ada", "answer": "x", "items": ["i1"], "timestamp": time.time() - 60}]
    )
    shop.record([{"user": "ada", "item": "i1", "value": value}])
    assert score(fatigue=0.5) == factor * score() > 0


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"placements": []}, InvalidInputError, "placements is empty"),
        ({"placements": "home"}, InvalidInputError, "placements must be a list"),
        ({"placements": ["home", "cart"]}, NotFoundError, "placement 'cart' does not exist"),
        ({"placement": "home"}, InvalidInputError, "placement is not an option of a page"),
        ({"user": None}, InvalidInputError, "user or history is needed"),
        ({"variant": "a"}, InvalidInputError, "variant needs a placement that runs an experiment"),
        ({"reorder": ["i1"], "draws": 1}, InvalidInputError, "reorder ranks every hit"),
        ({"placements": ["home"] * (limits.ROWS + 1)}, LimitError, "placements has more than"),
        ({"placements": ["home"] * (limits.ROWS // 2 + 1)}, LimitError, "with those of rows_by"),
        ({"why": ["i1"] * (limits.WHY + 1)}, LimitError, "why has more than"),
        ({"count": limits.COUNT, "fields": ["x"] * 50}, LimitError, "count × users"),
    ],
)
def test_a_bad_page_is_refused(shop, arguments, error, message):
    save(shop, home='rows_by = "colour:"\nrows = 2')
    with pytest.raises(error, match=message):
        shop.page(**{"user": "u1", "placements": ["home"]} | arguments)
