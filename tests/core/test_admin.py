"""Checking, saving, restoring and previewing placements and the shop's rules."""

from concurrent.futures import ThreadPoolExecutor

import pytest

import lensq
from lensq import limits
from lensq.answers import Finding
from lensq.errors import ConflictError, InvalidInputError, NotFoundError
from tests.support.experiments import HOME

FIRST = '# Rules\n[[rules]]\nname = "Fine"\nnever.tags = [\n  "old",\n]\n\n[[rules]]\n'
# What follows FIRST, from line 9, with the line and the path of its fault.
WRONG = [
    ('name = "Idle"', 8, (), "a rule needs an action"),
    ("never = {}", 9, ("never",), "never says nothing"),
    ("never.tags = []", 9, ("never", "tags"), "tags is empty"),
    ('never.tags = "old"', 9, ("never", "tags"), "tags must be a list"),
    ('never = ["old"]', 9, ("never",), "never must be a table"),
    ("never.ranges.stock = {}", 9, ("never", "ranges"), "ranges.stock says nothing"),
    ("only.ranges.price = { min = 9, max = 1 }", 9, ("only", "ranges"), "the range is empty"),
    ('never.tag = ["old"]', 9, ("never", "tag"), "but not tag"),
    ('never.tags = ["a"]\nonly.tags = ["b"]', 10, ("only",), "a rule has one action"),
    ('never.tags = ["a"]\ncount = 3', 10, ("count",), "Put options above [[rules]]"),
    ('name = "Pin"\npin = { item = "a", place = 0 }', 10, ("pin", "place"), "place must be at least 1"),
    ('pin.item = "a"', 9, ("pin",), "pin needs both"),
    ("boost.factor = 2", 9, ("boost",), "boost says nothing"),
    ('boost.tags = ["a"]', 9, ("boost",), "boost needs a factor"),
    ('boost.tags = ["a"]\nboost.factor = nan', 10, ("boost", "factor"), "factor must be a number"),
    ('boost = { number = "margin", factor = 2 }', 9, ("boost",), "number and between go together"),
    ('boost = { number = "m", between = [1, 1], factor = 2 }', 9, ("boost", "between"), "must differ"),
    ("max_per_tag = {}", 9, ("max_per_tag",), "max_per_tag says nothing"),
    ('never.tags = ["a"]\nwhen = {}', 10, ("when",), "when says nothing"),
    ('never.tags = ["a"]\nwhen.about.same = "a"', 10, ("when", "about", "same"), "but not same"),
    ('never.tags = ["a"]\nfrom = 2027-01-05T00:00:00', 10, ("from",), "its offset from UTC"),
    (
        'never.tags = ["a"]\nfrom = 2027-01-05T00:00:00Z\nuntil = 2027-01-04T00:00:00Z',
        11,
        ("until",),
        "later",
    ),
]
SALE = """
[[rules]]
name = "Sale"
from = 2090-01-05T00:00:00+01:00
until = 2090-01-12T00:00:00+01:00
pin = { item = "shirt", place = 1 }

[[rules]]
name = "Cheap in Germany"
when.context = ["country:DE"]
only.ranges.price.max = 10
"""


@pytest.fixture(params=["store", "sampler"])
def admin(sqlite_store, request):
    sqlite_store.record(
        [
            {"op": "item", "item": "mug", "tags": ["old"], "numbers": {"price": 5}, "expires": "2090-01-06"},
            {"op": "item", "item": "shirt-M", "group": "shirt", "numbers": {"price": 30}},
            {"user": "bob", "item": "mug"},
        ]
    )
    return lensq.Admin(sqlite_store, lensq.Sampler(sqlite_store) if request.param == "sampler" else None)


def test_a_wrong_rule_is_refused_with_its_line_and_path_and_changes_nothing(sqlite_store):
    admin = lensq.Admin(sqlite_store)
    for rule, line, path, cause in WRONG:
        fault = admin.check_document(None, FIRST + rule).fault
        assert (fault.line, fault.path) == (line, ("rules", 1, *path)) and cause in fault.message, rule
        with pytest.raises(InvalidInputError, match=f"^line {line}: "):
            admin.save_document("home", (FIRST + rule).replace("\n", "\r\n"))
    assert sqlite_store.state().placements == 0


@pytest.mark.parametrize(
    ("name", "text", "line", "path"),
    [
        (None, "\ncount = 3", 2, ("count",)),
        (None, "\n[rules]\nnever.tags = ['a']", 2, ("rules",)),
        (None, "rules = [\n  { never.tags = ['a'] },\n  { never = 1 },\n]", 3, ("rules", 1, "never")),
        (
            None,
            "[[rules]]\nnever.tags = ['a']\n" * (limits.RULES + 1),
            2 * limits.RULES + 1,
            ("rules", limits.RULES),
        ),
        ("home", "\n\ncount = = 3", 3, ()),
        ("home", "count = 3\nmin_count = 4", 2, ("min_count",)),
        ("home", "count = 3\ndraws = 4", 2, ("draws",)),
        ("home", "\nrows = 2", 2, ("rows",)),
        ("home", HOME + "public = true", 13, ("experiment", "variants", "personal", "public")),
        (
            "home",
            HOME + "[[experiment.variants.personal.rules]]",
            13,
            ("experiment", "variants", "personal", "rules", 0),
        ),
    ],
    ids=range(10),
)
def test_other_faults_have_their_line_and_path(sqlite_store, name, text, line, path):
    fault = lensq.Admin(sqlite_store).check_document(name, text).fault
    assert (fault.line, fault.path) == (line, path)


def test_a_check_knows_that_a_running_experiment_cannot_change(sqlite_store):
    admin = lensq.Admin(sqlite_store)
    admin.save_document("home", HOME)
    changed = HOME + "[[experiment.variants.personal.rules]]\nnever.tags = ['a']"
    assert "is running" in admin.check_document("home", changed).fault.message
    assert admin.check_document("home", HOME + "[[rules]]\nnever.tags = ['a']").fault is None


def test_what_the_catalogue_lacks_and_a_replaced_filter_are_warned_of(admin, sqlite_store, caplog):
    assert admin.check_document(None, SALE).warnings == []
    text = SALE.replace("shirt", "skirt").replace("price", "prise") + '[[rules]]\nnever.tags = ["old", "odd"]'
    assert admin.save_document(None, text).warnings == [
        Finding("rule 'Sale': the catalogue has no item 'skirt'", 6, ("rules", 0, "pin", "item")),
        Finding(
            "rule 'Cheap in Germany': the catalogue has no number 'prise'", 11, ("rules", 1, "only", "ranges")
        ),
        Finding("rule 'rule 3': the catalogue has no tag 'odd'", 13, ("rules", 2, "never", "tags")),
    ]
    lensq.save_placement(sqlite_store, "home", HOME + 'exclude_tags = ["old"]')
    assert "line 13: variant 'personal' replaces the placement's exclude_tags" in caplog.text
    assert "as a rule, with never.tags" in caplog.text


@pytest.mark.parametrize("name", [None, "home"])
def test_every_save_is_a_revision_and_none_goes_over_an_unseen_one(store, name):
    admin, texts = lensq.Admin(store), [f"# {number}" for number in range(3)]
    assert [admin.save_document(name, text, expected=at).revision for at, text in enumerate(texts)] == [
        1,
        2,
        3,
    ]
    for stale in (0, 2, 4):
        with pytest.raises(ConflictError):
            admin.save_document(name, "# lost", expected=stale)
        with pytest.raises(ConflictError):
            admin.delete_document(name, expected=stale)
    assert (admin.read_document(name).text, admin.read_document(name, 1).text) == ("# 2", "# 0")

    assert admin.delete_document(name, expected=3).revision == 4
    assert [(each.name, each.text) for each in admin.list_documents()] == [(None, "")]
    assert admin.restore_revision(name, 2, expected=0).revision == 5
    revisions = admin.list_revisions(name)
    assert [each.text for each in revisions] == ["# 1", None, *reversed(texts)]
    assert [each.saved for each in revisions] == sorted({each.saved for each in revisions}, reverse=True)
    with pytest.raises(NotFoundError, match="has no revision 9"):
        admin.restore_revision(name, 9)

    def save(text):
        try:
            return admin.save_document(name, text, expected=5).revision
        except ConflictError:
            return 0

    with ThreadPoolExecutor(3) as pool:
        assert sorted(pool.map(save, texts)) == [0, 0, 6]


def test_only_the_newest_revisions_are_kept(sqlite_store, monkeypatch):
    monkeypatch.setattr(limits, "REVISIONS", 2)
    for _ in range(4):
        lensq.save_rules(sqlite_store, "")
    assert [each.revision for each in lensq.Admin(sqlite_store).list_revisions(None, 2)] == [4, 3]
    with pytest.raises(NotFoundError):
        lensq.Admin(sqlite_store).read_document(None, 2)


def test_rules_are_listed_by_their_state_and_by_the_items_that_they_touch(admin):
    admin.save_document(None, SALE)
    admin.save_document(
        "home",
        f'title = "Hi"\npublic = true\n{HOME}[[experiment.variants.personal.rules]]\nnever.tags = ["old"]',
    )
    times = None, "2090-01-04T23:00:00Z", "2090-01-11T23:00:00Z"
    assert [admin.list_rules(at=at)[0].state for at in times] == ["coming", "active", "over"]
    assert [each.name for each in admin.list_rules("shirt-M")] == ["Sale", "Cheap in Germany"]
    assert admin.list_rules("shirt") == admin.list_rules("shirt-M")
    assert [(each.placement, each.variant) for each in admin.list_rules("mug")] == [("home", "personal")]
    home = admin.list_documents()[1]
    assert (home.title, home.public, home.experiment, home.rules) == (
        "Hi",
        True,
        "launch",
        admin.list_rules("mug"),
    )


def test_a_preview_uses_unsaved_texts_at_any_time_and_as_any_variant(admin, sqlite_store):
    def preview(**arguments):
        (row,) = admin.preview(
            "ann", ["home"], drafts={"home": HOME + "count = 1"}, rules=SALE, **arguments
        ).rows
        assert row.id == ""
        return [each.item for each in row.items]

    state = sqlite_store.state()
    assert preview(variant="control") == ["mug", "shirt-M"]
    assert preview(variant="personal") == preview(variant="control", context=["country:DE"]) == ["mug"]
    assert preview(variant="control", at="2090-01-05T12:00:00Z") == ["shirt-M", "mug"]
    assert preview(variant="control", at="2090-02-01") == ["shirt-M"]
    assert sqlite_store.state() == state and len(admin.preview("ann", at="2090-01-05").rows[0].items) == 2
    with pytest.raises(NotFoundError):
        admin.preview("ann", ["home"])
    with pytest.raises(InvalidInputError, match="placement 'home': line 1: goal must be"):
        admin.preview("ann", ["home"], drafts={"home": "goal = 1"})
