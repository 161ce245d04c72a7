"""Columns with unusual names, and flags that list fallbacks."""

import json

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from lensq.errors import InvalidInputError
from tests.support.files import rated, read, triples, warnings, write

DAY = "2021-05-04T00:00:00Z"


@pytest.mark.parametrize(
    ("content", "flags"),
    [
        ("sold,user,item,price\n2021-05-04,u,a,9.5\n", {}),
        ("user,item,collector_tstamp,birth_date\nu,a,2021-05-04 00:00:00.000,1999-01-01\n", {}),
        ("user,item,phone,sent_ts\nu,a,1520000000,1620086400\n", {}),
        ("7,2021-05-04 00:00:00,80,1.5,3\n", {"user": "1", "item": "3"}),
    ],
)
def test_the_one_column_of_times_is_the_time(tmp_path, content, flags):
    assert read(write(tmp_path, content), **flags)[0][0][3] == DAY


@pytest.mark.parametrize(
    ("names", "cells", "doubt"),
    [
        ("release_date", "2021-05-04", ""),
        ("name", "March Hare (2021)", ""),
        ("sent,received", "2021-05-04,2021-05-04", "--time-field sent"),
        ("sold", "04/05/2021", "--time-field sold"),
        ("cart_action_type", "refund", "--type-field cart_action_type"),
    ],
)
def test_a_column_that_is_not_plainly_the_time_or_type_is_not_taken(tmp_path, names, cells, doubt):
    _, report = read(write(tmp_path, f"user,item,{names}\nu,a,{cells}\n"))
    assert list(report.columns) == ["user", "item"]
    assert doubt in warnings(report) and bool(doubt) == bool(warnings(report))


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("USER_ID,ITEM_ID,EVENT_TYPE,EVENT_VALUE\nu,a,rate,7\nu,b,rate,2\n", "u a 7; u b 2"),
        ("USER_ID,ITEM_ID,EVENT_VALUE\nu,a,\nu,b,0.2\n", "u a; u b"),
        ('{"user": "u", "asin": "a", "vote": "12", "overall": 4}', "u a 4"),
        ("user,item,vote\nu,a,-1\nu,b,1\n", "u a -1; u b 1"),
    ],
)
def test_values_under_other_names(tmp_path, content, expected):
    rows, report = read(write(tmp_path, content))
    assert ([row[:3] for row in rows], warnings(report)) == (rated(expected), "")


@pytest.mark.parametrize(
    ("name", "again", "advised"),
    [("rating", 3, False), ("value", 3, False), ("value", 40, True), ("plays", 3, True)],
)
def test_only_amounts_are_advised_to_be_summed(tmp_path, name, again, advised):
    _, report = read(write(tmp_path, f"user,item,{name}\nu,a,4\nu,a,{again}\n"))
    assert "1 rows replaced" in report.notes[-1] and ("--op add" in report.notes[-1]) == advised


@pytest.mark.parametrize(
    ("content", "flags", "expected"),
    [
        (
            "1\tu\t5/14/2021 1:00 AM\ta b\tx-0\n2\tv\t5/15/2021 1:00 PM\tc\ty-1 z-0\n",
            {"item": "4", "time": "3"},
            "u a; u b; v c",
        ),
        ("1,u,a,b\n2,v,c\n", {"item": "3"}, "u a; u b; v c"),
    ],
)
def test_lists_with_no_header_obey_the_field_flags(tmp_path, content, flags, expected):
    assert triples(write(tmp_path, content), user="2", layout="lists", **flags) == rated(expected)


@pytest.mark.parametrize("form", ["json", "parquet"])
def test_fallbacks_give_guests_and_each_product_of_an_order(tmp_path, form):
    events = [{"member": "u", "device": "d", "on": {"sku": "a"}}] * 1001 + [
        {"member": None, "device": "d", "on": {"sku": "b", "lines": [{"sku": "x"}]}},
        {"member": "v", "on": {"lines": [{"sku": "c"}, {"sku": "d"}]}},
        {"member": "v", "on": {}},
    ]
    path = write(tmp_path, "\n".join(map(json.dumps, events)))
    if form == "parquet":
        pq.write_table(pa.Table.from_pylist(events), path)
    rows, report = read(path, user="member,device", item="on.sku,on.lines.sku")
    assert [row[:3] for row in rows[1000:]] == rated("u a; d b; v c; v d")
    assert (report.problems, report.ignored) == ([(1004, "item is empty")], [])


def test_fallbacks_in_text(tmp_path):
    path = write(tmp_path, 'a,b,"a,b",ab,item\nu1,g1,x,z,i\nNULL,g2,y,z,i\n')
    assert triples(path, user="a, b,ab") == rated("u1 i; g2 i")
    assert triples(path, user="a,b") == rated("x i; y i")
    assert "'c,b' has a name that is not a column" in warnings(read(path, user="c,b")[1])
    with pytest.raises(InvalidInputError, match="'c,d' is not a column"):
        read(path, user="c,d", layout="table")


def test_placeholders_are_not_merged_and_showings_are_not_read(tmp_path):
    content = (
        "user,item,op,into\n" + "u,a,,\n" * 3 + "g,,merge_user,undefined\nnil,,merge_user,u\nu,,shown,\n"
    )
    reasons = [reason[:19] for _, reason in read(write(tmp_path, content))[1].problems]
    assert reasons == ["into is 'undefined'", "user is 'nil', whic", "op shown is not rea"]
