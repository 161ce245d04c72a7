import csv
import io

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from lensq.events.times import EARLIEST, format_time
from lensq.files import export_ratings, import_file
from lensq.store import Store
from tests.support.files import read, triples, write
from tests.support.oracle import contents

FORMULAS = ["=1+1", "+1", "-1", "@SUM(A1)", " =1", "\t=1", "\r=1", '=HYPERLINK("a","b")']
AWKWARD = ["007", " a ", "'", "'=1", "''x", 'a"b', '"', "a,b;c", "a\r\nb", "🙂", "#", "user", "\ufeff", "```"]


def export(store):
    out = io.BytesIO()
    export_ratings(store, out)
    return out.getvalue()


def assert_round_trip(store, folder):
    exported = export(store)
    with Store(folder / "copy.db") as copy:
        assert import_file(copy, write(folder, exported)).rejected == 0
        assert contents(copy) == contents(store)
        assert export(copy) == exported


def test_the_plain_form(sqlite_store):
    sqlite_store.record(
        [
            {"user": "u", "item": "b", "value": -0.1, "timestamp": "2024-01-31T10:00:00.25Z"},
            {"user": "u", "item": "a", "value": 4, "timestamp": 0},
        ]
    )
    assert export(sqlite_store).decode().splitlines() == [
        "user,item,value,timestamp",
        "u,a,4,1970-01-01T00:00:00Z",
        "u,b,-0.1,2024-01-31T10:00:00.250000Z",
    ]


@pytest.mark.parametrize("ids", [[], AWKWARD, AWKWARD + FORMULAS], ids=["empty", "awkward", "formulas"])
def test_export_then_import_changes_nothing(store, tmp_path, ids):
    store.record({"user": user, "item": item, "value": 1.125} for user in ids for item in ids)
    assert_round_trip(store, tmp_path)


IDS = st.text("'\"=-, \t\r\n#{[;:|1é", min_size=1, max_size=4) | st.text(
    st.characters(codec="utf-8", min_codepoint=1), min_size=1, max_size=4
)
EVENTS = st.fixed_dictionaries(
    {
        "user": IDS,
        "item": IDS,
        "value": st.floats(-1e9, 1e9),
        "timestamp": st.integers(EARLIEST, 1_700_000_000 * 10**6).map(format_time),
    }
)


@settings(max_examples=15)
@example([{"user": user, "item": "a", "timestamp": time} for user, time in (("v", 2), ("u", 1))])
@given(st.lists(EVENTS, min_size=1, max_size=12))
def test_any_ratings_survive(tmp_path_factory, events):
    folder = tmp_path_factory.mktemp("export")
    with Store(folder / "lensq.db") as store:
        store.record(events)
        assert_round_trip(store, folder)


def test_no_id_reaches_a_spreadsheet_as_a_formula(sqlite_store):
    sqlite_store.record({"user": text, "item": text} for text in FORMULAS)
    header, *rows = csv.reader(io.StringIO(export(sqlite_store).decode(), newline=""))
    assert header == ["user", "item", "value", "timestamp"]
    assert [row[:2] for row in rows] == [["'" + text] * 2 for text in FORMULAS]


@pytest.mark.parametrize("quoting", [csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
def test_apostrophes_in_other_files_are_kept(tmp_path, quoting):
    text = io.StringIO()
    rows = [["user", "item", "value", "timestamp"], ["'=1", "'Til Tuesday", 1, 0]]
    csv.writer(text, quoting=quoting).writerows(rows)
    assert triples(write(tmp_path, text.getvalue())) == [("'=1", "'Til Tuesday", 1)]


@pytest.mark.parametrize("member", ["ada", "=ada"])
def test_seen_marks_and_guest_links_survive(store, tmp_path, member):
    store.set_types({"view": 1, "buy": 4}, seen=["buy"])
    store.record(
        [
            {"user": "guest", "item": "a", "type": "view", "timestamp": 10},
            {"user": member, "item": "b", "type": "buy", "timestamp": 20},
            {"op": "merge_user", "user": "guest", "into": member, "timestamp": 30},
        ]
    )
    exported = export(store)
    assert [line.split(",")[4:6] for line in exported.decode().splitlines()] == [
        ["unseen", "op"],
        ["true", ""],
        ["", ""],
        ["", "merge_user"],
    ]
    assert_round_trip(store, tmp_path)
    import_file(store, write(tmp_path, exported))
    assert export(store) == exported
    with Store(tmp_path / "copy.db") as copy:
        copy.record([{"user": "guest", "item": "c"}])
        assert (member, "c") in contents(copy)


def test_nothing_in_an_export_is_doubted(tmp_path):
    ids = ["[1, 2]", "[3]", "[4, 5]", "NULL", "u,1,2\nv,3,4"]
    for chosen in (ids[:3], ids[3:]):
        with Store(tmp_path / f"{len(chosen)}.db") as store:
            store.record({"user": "u1", "item": item, "timestamp": 0} for item in chosen)
            rows, report = read(write(tmp_path, export(store)))
        assert ({row[1] for row in rows}, report.notes) == (set(chosen), [])
