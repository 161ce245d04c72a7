import re

import pytest

from lensq.errors import InvalidInputError
from lensq.files import ReadOptions, byte_stream, import_file
from tests.support.files import rated, read, triples, warnings, write
from tests.support.oracle import values


def table(header, row, count=30):
    return header + "".join(row(at) + "\n" for at in range(count))


WARNED = {
    "an index as the user": (
        table("", lambda at: f"{at},{at % 7 + 40},{at % 5 + 600}"),
        "only counts the rows.*--user-field",
        {"user": "2", "item": "3"},
    ),
    "an index as the item": (
        table("user,id\n", lambda at: f"u{at % 4},{at + 1}"),
        "only counts the rows.*--item-field",
        {"layout": "table"},
    ),
    "stars as the item": (
        table("", lambda at: f"u{at % 9},{at % 5 + 1},{at + 600}"),
        "as stars are.*--item-field",
        {"item": "3", "value": "2"},
    ),
    "a header of numbers": (
        "0,1,2\n41,601,2\n42,602,5\n41,602,3\n",
        "may be a header.*--header",
        {"header": True},
    ),
    "a header of sizes": (
        table("5 9 30\n", lambda at: f"{at % 5 + 20} {at + 50} 1"),
        "may be a header",
        {"header": False},
    ),
    "a header of one word": ("kunde,7\n41,601\n42,602\n", "may be a header", {"header": False}),
    "years as times": (
        "user,item,date\nu,a,1999\nu,b,2004\n",
        "2 times fall in January 1970.*--time-field none",
        {"time": "none"},
    ),
    "a few zero times": (
        "user,item,date\nu,a,0\nu,b,1700000000\n",
        "1 times fall in January 1970",
        {"dates": "epoch"},
    ),
    "a row of totals": (
        "user,item,rating\nu,11,4.5\nv,12,3\nTotal,23,7.5\n",
        "'Total', sums the others; .* --na Total",
        {"na": "Total"},
    ),
    "NA among names": ("user,item\nann,a\nNA,b\n", "'NA' is kept.*--na NA", {"na": "NA"}),
    "nan in a typed format": (
        '{"user": "u1", "item": "nan"}\n{"user": "u1", "item": "i2"}',
        "'nan' is kept",
        {"na": ""},
    ),
    "one list among ids": (
        'user,item\nu,a\nu,b\nu,"[1, 2]"\n',
        "line 4.*looks like a list",
        {"layout": "table"},
    ),
    "an id that spans lines": (
        'user,item\nu,"Intro\nv,b\nw,12"\n',
        "line 2.*spans lines.*--no-quotes",
        {"quotes": False},
    ),
    "repeats": (
        "user,item\nu,a\nu,a\nu,a\nv,a\n",
        "2 rows replaced .* 2 ratings; to sum .* --op add",
        {"op": "add"},
    ),
    "types": (
        "user,item,event_type\nu,a,like\nu,b,skip\nv,a,skip\n",
        r"'skip' \(2\), 'like' \(1\); .* --types",
        {"type": "none"},
    ),
    "a shop as the item": (
        "user,Location,Variant SKU\nu,Main,a\n",
        "'Variant SKU', pass --item-field",
        {"item": "3"},
    ),
}


@pytest.mark.parametrize("name", WARNED)
def test_a_doubt_names_its_cause_and_a_flag_settles_it(tmp_path, monkeypatch, name):
    monkeypatch.setattr(byte_stream, "BLOCK_BYTES", 64)
    content, doubt, flags = WARNED[name]
    path, given = write(tmp_path, content), {"item": "id"} if "user,id" in content else {}
    assert re.search(doubt, warnings(read(path, **given)[1]))
    assert warnings(read(path, **given | flags)[1]) == ""


@pytest.mark.parametrize(
    ("content", "doubt", "flags", "expected"),
    [
        (
            "0,41,601,2\n1,42,602,5\n",
            "counts the rows.*--user-field 2 --item-field 3 --value-field 4",
            {"user": "2", "item": "3", "value": "4"},
            "41 601 2; 42 602 5",
        ),
        (
            "u,4.5,601\nu,3.0,602\n",
            "as stars are.*--item-field",
            {"item": "3", "value": "2"},
            "u 601 4.5; u 602 3",
        ),
        (
            "Kunde,Artikel\nk1,a1\nk2,a2\n",
            "cannot tell which column",
            {"user": "Kunde", "item": "Artikel"},
            "k1 a1; k2 a2",
        ),
        (
            "wer,was,2024\n41,601,2\n42,602,5\n",
            "cannot tell which column",
            {"user": "wer", "item": "was", "value": "3"},
            "41 601 2; 42 602 5",
        ),
        (
            '{"user_id": null, "user_pseudo_id": "p", "item": "a"}',
            "'user_pseudo_id' instead, pass --user-field",
            {"user": "user_pseudo_id"},
            "p a",
        ),
    ],
)
def test_a_sure_misreading_is_refused(tmp_path, content, doubt, flags, expected):
    path = write(tmp_path, content)
    with pytest.raises(InvalidInputError, match=doubt):
        read(path)
    assert triples(path, **flags) == rated(expected)


def test_marks_of_missing_ids_are_bad_rows_however_many(tmp_path):
    rows, report = read(write(tmp_path, "user,item\nNULL,7\nNA,7\nnan,7\n\\N,7\nu1,None\nu1,8\n"))
    assert ([row[:3] for row in rows], report.rejected) == (rated("u1 8"), 5)
    assert report.problems[0] == (2, "user 'NULL' only marks a missing cell (see --na)")


def test_the_mark_of_a_missing_value_is_no_rating(tmp_path):
    assert triples(write(tmp_path, "user,item,rating\nu,a,-1\nu,b,-1\nu,c,8\n"), na="-1") == rated("u c 8")


@pytest.mark.parametrize("mark", ["\t", ","])
def test_a_stray_quote_swallows_no_rows(tmp_path, mark):
    content = 'user,track,plays\nu,"a ""b""",1\nu,"Intro,3\nv,Two,4\nv,12",5\nw,,6\nw,Five,7\n'
    rows, report = read(write(tmp_path, content.replace(",", mark)))
    assert [row[:3] for row in rows] == rated('u a_"b"; u "Intro 3; v Two 4; v 12" 5; w Five 7')
    assert report.problems == [(6, "item is empty")]


SOUND = {
    "one rating for each user": ("1,10,4\n2,20,3\n", {}, "1 10 4; 2 20 3"),
    "small ids": ("user,item,rating\n1,1,1\n2,2,2\n3,3,3\n", {}, "1 1 1; 2 2 2; 3 3 3"),
    "small ids under other names": (
        "wer,was,wert\n1,2,3\n2,3,4\n",
        {"user": "wer", "item": "was"},
        "1 2; 2 3",
    ),
    "an optional column": (
        "wer,was,n,rabatt\n1,501,3,\n2,502,1,5\n",
        {"user": "wer", "item": "was", "value": "n"},
        "1 501 3; 2 502 1",
    ),
    "a row number first": ("nr,wer,was,n\n1,5,7,3\n2,5,8,1\n", {"user": "wer", "item": "was"}, "5 7; 5 8"),
    "places": ('user,item\nu,"(40.7, -73.9)"\n', {}, "u (40.7,_-73.9)"),
    "a first pair that counts": ("0,1\n0,12\n1,1\n", {}, "0 1; 0 12; 1 1"),
    "a time on some rows": ("5,11,4,1700000000\n6,12,3,1700000001\n7,11,2\n", {}, "5 11 4; 6 12 3; 7 11 2"),
    "remarks on some rows": (
        "5,11,4,good,new,x\n6,12,3\n7,11,2,bad\n8,13,1,fine,old\n",
        {"user": "1", "item": "2", "value": "3"},
        "5 11 4; 6 12 3; 7 11 2; 8 13 1",
    ),
    "many columns of numbers": (
        "5,11,4,1,1,0\n6,12,3,0,0,1\n7,11,2,1,0,0\n",
        {"user": "1", "item": "2", "value": "3"},
        "5 11 4; 6 12 3; 7 11 2",
    ),
    "ratings of several aspects": ("user,hotel,food,bed,rating\n5,1,4,3,2\n6,2,1,,5\n", {}, "5 1 2; 6 2 5"),
    "names in brackets": (
        "user,artist\n[deleted],[unknown]\n[deleted],[spunge]\n",
        {},
        "[deleted] [unknown]; [deleted] [spunge]",
    ),
    "GUIDs": ("user,item\nu,{6B29-FC40}\n", {}, "u {6B29-FC40}"),
    "ids of two parts": ("user,item\nu,12|3\nu,14|1\n", {}, "u 12|3; u 14|1"),
    "titles with commas": (
        'user,title\nu,"Fly, The"\nu,"10, 9, 8 Go"\nu,Rocky 2\n',
        {},
        "u Fly,_The; u 10,_9,_8_Go; u Rocky_2",
    ),
    "a review of several lines": ('user,item,review\nu,a,"good\nvery, very, good"\n', {}, "u a"),
    "a name like a mark": ("user,item\nNan,Null\n", {}, "Nan Null"),
    "one record with a list": ('{"user": "u", "item": "a", "tags": ["x", "y"]}', {}, "u a"),
    "a wrapper that names its owner": ('{"user": "me", "rows": [{"user": "u", "item": "a"}]}', {}, "u a"),
    "a list on a line of its own": (
        '{"rows": [\n{"user": "u", "item": "a"},\n{"user": "v", "item": "a"}\n]}',
        {},
        "u a; v a",
    ),
    "a product beside its SKU": ("user,product,product_sku\nu,a,b\n", {}, "u a"),
}


@pytest.mark.parametrize("name", SOUND)
def test_a_sound_file_raises_no_alarm(tmp_path, name):
    content, options, expected = SOUND[name]
    rows, report = read(write(tmp_path, content), **options)
    assert ([row[:3] for row in rows], report.rejected, warnings(report)) == (rated(expected), 0, "")


@pytest.mark.parametrize("item", ["12.0", "1,200", "1\u00a0200", "9.78E+12"])
def test_an_id_that_a_spreadsheet_reformatted_is_doubted(tmp_path, item):
    content = table("user;item\n", lambda at: f"u;{at + 20}") + f"u;{item}\n"
    assert f"{item!r} is kept as it is" in warnings(read(write(tmp_path, content))[1])


def test_a_short_row_is_still_a_bad_row(tmp_path):
    rows, report = read(write(tmp_path, "1,10,4\n2,11\n3,12,5\n"))
    assert (len(rows), report.problems) == (2, [(2, "value is empty")])


def test_the_report_counts_rows_and_ratings(sqlite_store, tmp_path, monkeypatch):
    monkeypatch.setattr(byte_stream, "BLOCK_BYTES", 64)
    path = write(tmp_path, table("user,item\n", lambda at: f"u{at % 6},i{at % 4}", 100) + "u1,1i\nu,11i\n")
    report = import_file(sqlite_store, path)
    assert (report.ratings, report.stored, report.replaced) == (102, len(values(sqlite_store)), 88)
    assert import_file(None, path, ReadOptions(op="add"), dry_run=True).replaced == 0


@pytest.mark.parametrize("together", [True, False])
@pytest.mark.parametrize(
    ("ids", "doubt"),
    [
        ("12.0 13.0", "'12.0' for '12'"),
        ("0012 0013", "'0012' for '12'"),
        ("a b", "--items-id-field"),
        ("12 99", ""),
    ],
)
def test_a_catalogue_that_matches_nothing(sqlite_store, tmp_path, together, ids, doubt):
    ratings = write(tmp_path, "user,item\nu,12\nu,13\n")
    items = write(tmp_path, "item,title\n" + "".join(f"{item},T\n" for item in ids.split()), "items.csv")
    if not together:
        import_file(sqlite_store, ratings)
    said = warnings(import_file(sqlite_store, ratings if together else None, items=items).files[-1])
    assert doubt in said and bool(said) == bool(doubt)
