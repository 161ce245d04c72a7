import json
import re

import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from lensq.errors import InvalidInputError
from lensq.files import byte_stream
from tests.support.files import rated, read, triples, warnings, write

LISTS = "0 21 22 23\n1 22\n2 24 21\n3 25 26 27\n"
LISTED = "0 21; 0 22; 0 23; 1 22; 2 24; 2 21; 3 25; 3 26; 3 27"
BY_LINE = "1 21; 1 22; 1 23; 2 22; 3 24; 3 21"
PIVOTED = "7 31 4; 7 33 5; 8 31 3; 8 32 2; 9 32 1.5"
LONG = "41 601 2; 42 602 5; 41 602 3"
EVENT = {"user": "ann", "timestamp": 1_700_000_000}


def lines(*records):
    return "".join(json.dumps(record) + "\n" for record in records)


RECOGNISED = {
    "a user, then items": (LISTS, LISTED),
    "with commas": (LISTS.replace(" ", ","), LISTED),
    "padded by a spreadsheet": ("0;21;22;23\n1;22;;\n2;24;21;\n3;25;26;27\n", LISTED),
    "in a Markdown fence": (f"```csv\n{LISTS}```\n", LISTED),
    "under a title": ("Training set\n\n" + LISTS, LISTED),
    "under a short header": ("user_id item_id\n" + LISTS, LISTED),
    "short counted lists": ("3 21 22 23\n1 22\n", "1 21; 1 22; 1 23; 2 22"),
    "two indexes of pandas": (",Unnamed: 0,0,1,2\n0,0,41,601,2\n1,1,42,602,5\n2,2,41,602,3\n", LONG),
    "R's row names, shuffled": ("user,item,rating\n9,ann,a,4\n5,bob,b,3\n", "ann a 4; bob b 3"),
    "tuples in a cell": ('user,items\nann,"(1, 2)"\nbob,"(3,)"\n', "ann 1; ann 2; bob 3"),
    "with a user who has none": (LISTS + "4\n", LISTED),
    "a count, then items": ("3 21 22 23\n1 22\n2 24 21\n0\n", BY_LINE),
    "pivot": ("userId,31,32,33\n7,4.0,,5.0\n8,3.0,2.0,\n9,,1.5,\n", PIVOTED),
    "pivot filled with zeros": ("user,31,32,33\n7,4,0,5\n8,3,2,0\n9,0.0,1.5,0\n", PIVOTED),
    "pivot of R": ('"user","31","32","33"\n7,4,NA,5\n8,3,2,NA\n9,NA,1.5,NA\n', PIVOTED),
    "pivot by item": ("movieId,7,8\n31,4,3\n32,,2\n", "7 31 4; 8 31 3; 8 32 2"),
    "pivot of two levels": (
        ",rating,rating,rating\nmovieId,31,32,33\nuserId,,,\n7,4,,5\n8,3,2,\n9,,1.5,\n",
        PIVOTED,
    ),
    "pandas' index and numbers": (",0,1,2\n0,41,601,2.0\n1,42,602,5.0\n2,41,602,3.0\n", LONG),
    "pandas' shuffled index": (",0,1,2\n9,41,601,2\n4,42,602,5\n7,41,602,3\n", LONG),
    "pandas' numbers": ("0,1,2\n41,601,2.0\n42,602,5.0\n41,602,3.0\n", LONG),
    "R's write.csv": ('"","V1","V2","V3"\n"1",41,601,2\n"2",42,602,5\n"3",41,602,3\n', LONG),
    "R's write.table": ('"user" "item" "rating"\n"1" 41 601 2\n"2" 42 602 5\n"3" 41 602 3\n', LONG),
    "R's write.table, unnamed": ('"V1" "V2" "V3"\n"1" 41 601 2\n"2" 42 602 5\n"3" 41 602 3\n', LONG),
    "Spark's names": ("_c0,_c1,_c2\n41,601,2\n42,602,5\n41,602,3\n", LONG),
    "JSON list in a cell": ('user,item\nann,"[1, 2]"\nbob,[3]\ncy,[]\n', "ann 1; ann 2; bob 3"),
    "Python list in a cell": ("user\titem\nann\t['a, b', \"it's\"]\n", "ann a,_b; ann it's"),
    "NumPy array in a cell": ("user,item\nann,[ 1 20]\nbob,['a' 'b c']\n", "ann 1; ann 20; bob a; bob b_c"),
    "Postgres array in a cell": ('user,item\nann,"{1,2}"\nbob,{3}\n', "ann 1; ann 2; bob 3"),
    "lists in step": ('user,item,rating\nann,"[1, 2]","[4, 2.5]"\n', "ann 1 4; ann 2 2.5"),
    "a list of users": ('item,user,rating\na,"[1, 2]",3\n', "1 a 3; 2 a 3"),
    "list in a field": (lines(EVENT | {"item": ["a", "b"]}, EVENT | {"item": "c"}), "ann a; ann b; ann c"),
    "list of objects": (
        lines(EVENT | {"seen": [{"movie_id": 1, "rating": 4}, {"movie_id": 2, "rating": 2}]}),
        "ann 1 4; ann 2 2",
    ),
    "lists in lists": (
        lines(
            EVENT | {"orders": [{"lines": [{"sku": "a"}, {"sku": "b"}]}, {"lines": [{"sku": "c"}]}]},
            EVENT | {"orders": []},
        ),
        "ann a; ann b; ann c",
    ),
    "pages of an API": (
        lines(*({"page": at, "results": [{"user": at, "item": "a", "value": 3}]} for at in (5, 6))),
        "5 a 3; 6 a 3",
    ),
    "a wrapper in a wrapper": (
        json.dumps({"errors": [{"code": 1}], "data": {"ratings": [{"user": 5, "item": "a"}]}}),
        "5 a",
    ),
    "user, item, value": (
        '{"ann": {"a": 2.5, "b": null}, "bob": {"a": 3, "b": 1}}',
        "ann a 2.5; bob a 3; bob b",
    ),
    "user, items": ('{"ann": ["a", "b"],\n"bob": [3]}', "ann a; ann b; bob 3"),
    "user, objects": (
        '{"ann": [{"item": "a", "rating": 4}], "bob": [{"item": "b", "rating": 2}]}',
        "ann a 4; bob b 2",
    ),
    **{
        f"pandas' JSON by {orient}": (
            pd.DataFrame(rated(LONG), columns=["user", "item", "rating"]).to_json(orient=orient),
            LONG,
        )
        for orient in ("columns", "index", "table")
    },
    "pandas' JSON, unnamed": (pd.DataFrame([[41, 601, 2], [42, 602, 5], [41, 602, 3]]).to_json(), LONG),
    "columns as lists": ('{"user": [41, 42, 41], "item": [601, 602, 602], "rating": [2, 5, 3]}', LONG),
    "Shopify": (
        "Name,Email,Created at,Lineitem quantity,Lineitem name,Lineitem sku,Location\n"
        "#7,a@example.com,2024-05-01 09:00:00 +0200,2,Teapot,T-1,Warehouse\n",
        "a@example.com T-1 2",
    ),
    "Segment": (
        lines({"anonymousId": "x", "userId": "ann", "properties": {"product_id": "p", "value": 19.9}}),
        "ann p",
    ),
    "GA4": (
        lines(
            {
                "event_date": "20240501",
                "event_timestamp": 1714554000000000,
                "user_pseudo_id": "1.2",
                "items": [],
            },
            {"user_pseudo_id": "3.4", "items": [{"item_id": "p", "item_name": "Pot", "quantity": "3"}]},
        ),
        "3.4 p",
    ),
}


@pytest.mark.parametrize("name", RECOGNISED)
def test_a_certain_layout_needs_no_flag(tmp_path, name):
    content, expected = RECOGNISED[name]
    rows, report = read(write(tmp_path, content))
    assert ([row[:3] for row in rows], report.rejected) == (rated(expected), 0)


WIDE = "who,Up,Heat,Big\nann,5,,3\nbob,4,2,\n"
WIDE_RATED = "ann Up 5; ann Big 3; bob Up 4; bob Heat 2"
NAMED = {
    "lists of words": (
        "ann,tea,jam\nbob,figs\ncy,a,b,c\n",
        {},
        "lists",
        "ann tea; ann jam; bob figs; cy a; cy b; cy c",
    ),
    "lists, with columns named": (LISTS, {"user": "1", "item": "2"}, "lists", LISTED),
    "lists of one length": (
        "".join(f"{user} 11 12 13 14\n" for user in (5, 9, 7)),
        {},
        "lists",
        ";".join(f"{user} {item}" for user in (5, 9, 7) for item in range(11, 15)),
    ),
    "lists with values": (
        "5 11:4 12:2.5 13:1\n9 11:3\n7 12:1 13:2\n",
        {},
        "lists",
        "5 11 4; 5 12 2.5; 5 13; 9 11 3; 7 12; 7 13 2",
    ),
    "lists between bars": (
        "user,item\nann,a|b|c\nbob,a|d\ncy,e\n",
        {},
        "lists",
        "ann a; ann b; ann c; bob a; bob d; cy e",
    ),
    "lists after a tab": ("u1\tN1 N2 N3\nu2\tN1 N4\n", {}, "lists", "u1 N1; u1 N2; u1 N3; u2 N1; u2 N4"),
    "baskets": (
        "salt\nrye bread,green tea,figs\nfigs,oat milk\n",
        {},
        "baskets",
        "1 salt; 2 rye_bread; 2 green_tea; 2 figs; 3 figs; 3 oat_milk",
    ),
    "baskets of numbers": ("21 22 23\n22\n21 24\n", {}, "baskets", "1 21; 1 22; 1 23; 2 22; 3 21; 3 24"),
    "baskets under a header": (
        "Item 1,Item 2,Item 3\na,b,c\nb,,\nc,a,\n",
        {},
        "baskets",
        "2 a; 2 b; 2 c; 3 b; 4 c; 4 a",
    ),
    "lists padded by pandas": ("0,21,22.0,23.0\n1,22,,\n2,24,21.0,\n3,25,26.0,27.0\n", {}, "lists", LISTED),
    "short lists": ("0 21 22\n1 22\n2 23 21\n", {}, "lists", "0 21; 0 22; 1 22; 2 23; 2 21"),
    "lists between commas": ('user,item\nu,"a,b,c"\nv,d\n', {}, "lists", "u a; u b; u c; v d"),
    "short baskets": (
        "milk,tea,jam\nfigs,milk\nmilk,tea\n",
        {},
        "baskets",
        "1 milk; 1 tea; 1 jam; 2 figs; 2 milk; 3 milk; 3 tea",
    ),
    "wide and full": ("user,Up,Big\nann,5,3\n", {}, "wide", "ann Up 5; ann Big 3"),
    "wide, with two columns named": (
        WIDE.replace("who", "user"),
        {"item": "Up", "value": "Heat"},
        "wide",
        WIDE_RATED,
    ),
    "wide and nested": (
        lines({"user": "ann", "stars": {"Up": 5, "Big": 3}}, {"user": "bob", "stars": {"Up": 4}}),
        {},
        "wide",
        "ann Up 5; ann Big 3; bob Up 4",
    ),
    "wide": (WIDE, {}, "wide", WIDE_RATED),
    "wide, with a column named": (WIDE.replace("who", "user"), {"item": "Up"}, "wide", WIDE_RATED),
    "wide, after an index": (",user,Up,Heat,Big\n0,ann,5,,3\n1,bob,4,2,\n", {}, "wide", WIDE_RATED),
    "wide, with no corner": (WIDE.replace("who", ""), {}, "wide", WIDE_RATED),
    "wide, of R": ('"Up" "Heat" "Big"\n"ann" 5 NA 3\n"bob" 4 2 NA\n', {}, "wide", WIDE_RATED),
    "wide, with totals": (
        "Row Labels,Up,Heat,Grand Total\nann,5,,5\nbob,4,2,6\nGrand Total,9,2,11\n",
        {},
        "wide",
        "ann Up 5; bob Up 4; bob Heat 2",
    ),
    "wide, of numbers": (",31,32,33\n7,4,,5\n8,3,2,\n9,,1.5,\n", {}, "wide", PIVOTED),
    "wide, in German": ("Kunde;31;32;33\n7;4;;5\n8;3;2;\n9;;1,5;\n", {}, "wide", PIVOTED),
    "a bare matrix": ("5,0,0,0,3\n0,0,2,0,0\n", {}, "wide", "1 1 5; 1 5 3; 2 3 2"),
    "a dense dict": (
        '{"ann": {"0": 5, "1": 3}, "bob": {"0": 1, "1": 2}}',
        {},
        "wide",
        "ann 0 5; ann 1 3; bob 0 1; bob 1 2",
    ),
}


@pytest.mark.parametrize("name", NAMED)
def test_a_doubtful_layout_is_refused_by_name_until_it_is_given(tmp_path, name):
    content, options, layout, expected = NAMED[name]
    path = write(tmp_path, content)
    with pytest.raises(InvalidInputError) as refusal:
        read(path, **options)
    assert re.search(r"--layout (\w+)", str(refusal.value))[1] == layout
    assert triples(path, layout=layout) == rated(expected)


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("2,99.00,-7.5,3\n1,1.25,99,99\n", {"layout": "wide", "na": "99"}, "1 2 -7.5; 1 3 3; 2 1 1.25"),
        ("user,a,b\nann,0,2\n", {"layout": "wide", "na": ""}, "ann a 0; ann b 2"),
        ("film,ann,bob\nUp,5,?\n", {"layout": "wide", "na": "?"}, "ann Up 5"),
        (
            ",ann,bob\nUp,5,\nBig,1,2\n",
            {"layout": "wide", "transpose": True},
            "ann Up 5; ann Big 1; bob Big 2",
        ),
        ("movieId,7,8\n31,4,\n", {"layout": "wide", "transpose": True}, "7 31 4"),
        ('{"Up": {"ann": 5, "bob": 2}}', {"transpose": True}, "ann Up 5; bob Up 2"),
        ("book,game\ntea\n", {"layout": "baskets"}, "1 book; 1 game; 2 tea"),
        ("user,item1,item2\nann,a,b\n", {"layout": "lists"}, "ann a; ann b"),
        (",0,1\n0,tea,jam\n1,figs,\n", {"layout": "baskets"}, "2 tea; 2 jam; 3 figs"),
        ("user1,a,b\nuser2,c\n", {"layout": "lists"}, "user1 a; user1 b; user2 c"),
        ("1 21\n2 22\n", {"layout": "lists"}, "1 21; 2 22"),
        ('user,item\nann,"[1, 2]"\n', {"layout": "table"}, "ann [1,_2]"),
        (
            "u1\tm-1\tthe reds\t21\nu2\t\tblue\t4\n",
            {"user": "1", "item": "3", "value": "4"},
            "u1 the_reds 21; u2 blue 4",
        ),
        ("u1\tm-1\tthe reds\t21\nu2\t\tblue\t4\n", {"user": "1", "item": "3"}, "u1 the_reds 21; u2 blue 4"),
        (
            lines({"who": "ann", "cart": [{"key": "a", "n": 2}]}),
            {"user": "who", "item": "cart.key", "value": "cart.n"},
            "ann a 2",
        ),
    ],
)
def test_flags(tmp_path, content, options, expected):
    assert triples(write(tmp_path, content), **options) == rated(expected)


def test_a_spare_column_is_not_the_time(tmp_path):
    report = read(write(tmp_path, "a,7,u,4\nb,9,u,5\n"), user="3", item="1", value="4")[1]
    assert (report.ignored, warnings(report)) == (["column 2"], "")


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("12:\n501,3,2004-02-01\n502,5,2004-03-09\n", "Netflix"),
        (pd.DataFrame({"user": [1], "item": [2]}).to_json(orient="split"), 'orient="records"'),
        (
            '{"train": [{"user": 1, "item": 2}], "test": [{"user": 1, "item": 3}]}',
            "'train', 'test'; choose with --sheet",
        ),
        ('{"user": {"0": 1, "1": 2}, "item": {"1": 3, "0": 4}}', "same rows"),
        ("user\tsong_id\tsong_id\nu\ta\tb\n", r"column 2\) or .*column 3"),
    ],
)
def test_what_cannot_be_read_is_refused_by_name(tmp_path, content, cause):
    with pytest.raises(InvalidInputError, match=cause):
        read(write(tmp_path, content))


def test_lists_that_do_not_fit_are_bad_rows(tmp_path, monkeypatch):
    monkeypatch.setattr(byte_stream, "BLOCK_BYTES", 64)
    counted = "3 21 22 23\n1 22\n2 24 21\n" * 100 + "4 21 22\n"
    assert read(write(tmp_path, counted))[1].problems == [
        (301, "the line does not begin with the count of its items")
    ]
    uneven = lines(*(EVENT | {"item": ["a", "b"], "rating": stars} for stars in ([1, 2], [3])))
    rows, report = read(write(tmp_path, uneven))
    assert (len(rows), report.problems) == (2, [(2, "the row's lists differ in length")])


def save_parquet(path, rows):
    pq.write_table(pa.table(list(zip(*rows[1:], strict=True)), names=rows[0]), path)


def save_workbook(path, rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save(path)


def save_json(path, rows):
    path.write_text(lines(*(dict(zip(rows[0], row, strict=True)) for row in rows[1:])))


@pytest.mark.parametrize("save", [save_parquet, save_workbook, save_json])
def test_a_layout_works_in_every_format(tmp_path, save):
    path = tmp_path / "file"
    save(path, [["user", "Up", "Heat", "Big"], ["ann", 5, None, 3], ["bob", 4, 2, None]])
    with pytest.raises(InvalidInputError, match="--layout wide"):
        read(path)
    assert triples(path, layout="wide") == rated(WIDE_RATED)
    save(path, [["user", "item1", "item2"], ["ann", "a", "b"], ["bob", "c", None]])
    assert triples(path, layout="lists") == rated("ann a; ann b; bob c")


def test_parquet_lists(tmp_path):
    carts = [
        [{"item_id": 1, "rating": 4.0}, {"item_id": 2, "rating": 2.5}],
        [],
        [{"item_id": 3, "rating": 1.0}],
    ]
    pq.write_table(pa.table({"user": ["ann", "bob", "cy"], "cart": carts}), tmp_path / "carts")
    assert triples(tmp_path / "carts") == rated("ann 1 4; ann 2 2.5; cy 3")
