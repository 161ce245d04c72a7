"""A form's changes to a TOML text."""

import tomllib
from datetime import datetime, timedelta, timezone

from hypothesis import given
from hypothesis import strategies as st

from lensq_services.console.drafts import Draft

TEXT = """\
# The row on the home page.
count = 6  # two lines of three

# Nobody wants these.
[[rules]]
name = "Sold out"
never.ranges.stock.max = 0  # untracked stock passes
never.tags = ["gone"]

# Agreed with the buyer.
[[rules]]
name = "Sale"
pin = { item = "tent", place = 1 }
[rules.when]
context = ["country:DE"]  # only Germany

# Started in May.
[experiment]
name = "launch"

[experiment.variants.a]
share = 0.5

[experiment.variants."b c"]
share = 0.5  # the new one
"""
COMMENTS = [line.partition("#")[2] for line in TEXT.splitlines() if "#" in line]
PATHS = [
    ("count",),
    ("title",),
    ("ranges",),
    ("rules", 0, "name"),
    ("rules", 0, "from"),
    ("rules", 0, "never", "items"),
    ("rules", 0, "never", "tags"),
    ("rules", 0, "never", "ranges", "price", "min"),
    ("rules", 0, "when", "about", "tags"),
    ("rules", 1, "pin", "item"),
    ("rules", 1, "pin", "place"),
    ("rules", 1, "when", "about", "tags"),
    ("experiment", "traffic"),
    ("experiment", "variants", "b c", "goal"),
]
WINTER = datetime(2027, 1, 5, tzinfo=timezone(timedelta(hours=1)))
VALUES = st.sampled_from([3, 0.5, True, 'a "b"\n[c]', ["x", "y"], WINTER])


def kept(draft):
    return [comment for comment in COMMENTS if comment in draft.text]


@given(st.lists(st.tuples(st.sampled_from(PATHS), VALUES | st.none()), max_size=8))
def test_any_changes_give_their_values_and_keep_the_comments(changes):
    draft, expected = Draft(TEXT), {}
    for path, value in changes:
        if (path, value) != (("count",), None):
            draft.set(path, value)
            expected[path] = value
    assert {path: Draft(draft.text).get(path) for path in expected} == expected
    assert kept(draft) == COMMENTS


def test_a_table_is_changed_key_by_key():
    draft = Draft(TEXT)
    draft.set(("rules", 0, "never", "ranges"), {"stock": {"max": 2}, "price": {"min": 1}})
    assert tomllib.loads(draft.text)["rules"][0]["never"]["ranges"] == {
        "stock": {"max": 2},
        "price": {"min": 1},
    }
    assert kept(draft) == COMMENTS


def test_a_rule_moves_and_goes_with_its_own_comments():
    draft = Draft(TEXT)
    draft.move_up(("rules", 1))
    assert [rule["name"] for rule in tomllib.loads(draft.text)["rules"]] == ["Sale", "Sold out"]
    assert '# Agreed with the buyer.\n[[rules]]\nname = "Sale"' in draft.text
    assert kept(draft) == COMMENTS

    draft.remove_table(("rules", 0))
    assert [rule["name"] for rule in tomllib.loads(draft.text)["rules"]] == ["Sold out"]
    assert set(COMMENTS) - set(kept(draft)) == {" Agreed with the buyer.", " only Germany"}

    draft.remove_table(("experiment",))
    assert tomllib.loads(draft.text).keys() == {"count", "rules"}
    assert len(kept(draft)) == 4


def test_a_new_rule_stands_beside_its_kind():
    draft = Draft(TEXT)
    draft.add_table(("rules",), {"name": "Third", "pin": {"place": 1}}, listed=True)
    draft.add_table(("experiment", "variants", "a", "rules"), {"name": "Own"}, listed=True)
    order = [
        draft.text.index(words) for words in ("Germany", "Third", "in May", "variants.a]", "Own", '"b c"')
    ]
    assert order == sorted(order)
    assert kept(draft) == COMMENTS


def test_rules_written_on_one_line_can_be_changed_too():
    draft = Draft('rules = [{name = "a"}, {name = "b"}]\n')
    draft.move_up(("rules", 1))
    draft.add_table(("rules",), {"name": "c"}, listed=True)
    draft.remove_table(("rules", 1))
    assert tomllib.loads(draft.text) == {"rules": [{"name": "b"}, {"name": "c"}]}
