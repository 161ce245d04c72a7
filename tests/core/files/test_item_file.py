import json
from array import array

import numpy as np
import pandas as pd
import polars as pl
import pytest

from lensq.events.fields import Fields
from lensq.events.times import parse_time
from lensq.files import ReadOptions, load, read_batches
from tests.support.files import warnings, write

ITEMS = [
    {
        "id": "a",
        "numbers": {"price": 9.5, "stock": 2},
        "group": "tee",
        "expires": "2999-01-31",
        "vector": [1, 0.5],
    },
    {"id": "b", "numbers": {"price": 3e9}, "vector": [0, 2.0]},
    {"id": "c"},
]


def catalogue(source, fields=None, **options):
    reports = []
    batches = read_batches(
        None, ReadOptions(fields or Fields(), **options), items=source, reported=reports.append
    )
    return {event.item: event for batch in batches for event in batch.catalogue}, reports[0]


def vector(*numbers):
    return array("f", numbers).tobytes()


@pytest.mark.parametrize("form", ["json", "parquet", "pandas", "polars", "events"])
def test_columns_with_an_events_names_need_no_flag(tmp_path, form):
    if form == "events":
        lines = [{"op": "item", "user": None, "item": each["id"], "timestamp": 1e9} | each for each in ITEMS]
        (batch,) = read_batches(write(tmp_path, json.dumps(lines)))
        a, b, c = batch.catalogue
    else:
        source = write(tmp_path, json.dumps(ITEMS))
        if form == "parquet":
            pl.DataFrame(ITEMS, strict=False).write_parquet(source)
        frames = {"pandas": pd.DataFrame(ITEMS), "polars": pl.DataFrame(ITEMS, strict=False)}
        events, report = catalogue(frames.get(form, source))
        assert not any(report.ignored)
        a, b, c = events.values()
    assert (a.numbers, a.group, a.expires) == ({"price": 9.5, "stock": 2}, "tee", parse_time("2999-01-31"))
    assert (a.vector, b.vector, b.numbers) == (vector(1, 0.5), vector(0, 2), {"price": 3e9})
    assert (c.numbers, c.group, c.expires, c.vector) == (None,) * 4
    assert a.time == (10**15 if form == "events" else None)


def test_flags_name_the_columns_of_a_shops_export(tmp_path):
    content = "SKU;Preis;Lager;Modell;Bis\na;1.299,90;3;7;31.12.39\nb;4,5;NULL;;\nc;ask;1;;\nd;1;1;;soon\n"
    fields = Fields(numbers="Preis,lager", group="Modell", expires="Bis")
    events, report = catalogue(write(tmp_path, content), fields, dates="day-first")
    assert [(each.numbers, each.group, each.expires) for each in events.values()] == [
        ({"Preis": 1299.9, "lager": 3}, "7", parse_time("2039-12-31")),
        ({"Preis": 4.5}, None, None),
    ]
    assert [reason.split()[0] for _, reason in report.problems] == ["numbers.Preis", "expires"]


def test_a_price_list_as_a_spreadsheet_saves_it(tmp_path):
    content = 'id,price,stock\na,$12.50,"1,200"\nb,3.5 €,4\nTotal,16,"1,204"\n'
    events, report = catalogue(write(tmp_path, content), Fields(numbers="price,stock"))
    numbers = [event.numbers for event in events.values()]
    assert numbers == [{"price": 12.5, "stock": 1200}, {"price": 3.5, "stock": 4}]
    assert any("'Total', which is a total" in note for note in report.notes)


def test_a_bad_vector_is_a_bad_row(sqlite_store):
    vectors = [np.ones(2), np.ones(3), np.array([1, np.nan, 1]), np.ones(3), np.ones(3)]
    frame = pd.DataFrame({"id": list("abcde"), "emb": vectors, "price": 2.5})
    with pytest.warns(UserWarning, match="2 bad rows"):
        report = load(sqlite_store, items=frame, vector_field="emb", number_fields=["price"]).files[0]
    assert [reason for _, reason in report.problems] == [
        "vector has 2 numbers, but the file's others have 3",
        "vector must hold finite numbers, but has NaN or infinity",
    ]
    assert (report.preview[0]["numbers"], report.preview[0]["vector"]) == ({"price": 2.5}, "3 numbers")


@pytest.mark.parametrize(
    ("name", "cell"),
    [
        ("group", "Books"),
        ("expires", "yes"),
        ("expires", "30"),
        ("expires", "01/02/2030"),
        ("vector", "svg"),
        ("numbers", "1-12"),
    ],
)
def test_a_namesake_that_holds_something_else_is_ignored(tmp_path, name, cell):
    content = f"id,title,{name}\n" + "".join(f"i{at},T,{cell}\n" for at in range(12))
    events, report = catalogue(write(tmp_path, content))
    assert [getattr(event, name) for event in events.values()] == [None] * 12
    assert f"{name!r} is ignored" in warnings(report) and report.ignored == [name]


@pytest.mark.parametrize(
    ("content", "flags", "tags"),
    [
        ("id,Categories,Tags\n1,Hats,\n2,Hats,wool\n", {}, [("Hats",), ("wool",)]),
        ('[{"id": 1, "tags": [], "genres": ["x", "y"]}]', {}, [("x", "y")]),
        ("item_id:token\tkind:token_seq\n1\tNoir War\n", {"tags_field": "kind"}, [("Noir", "War")]),
        (
            "item_id:token\ttags:token_seq\n1\tFast Food, Bars\n2\tIce Cream\n",
            {},
            [("Fast Food", "Bars"), ("Ice Cream",)],
        ),
        ("id~tags\n1~a\n", {"delimiter": "~"}, [("a",)]),
    ],
)
def test_tags(tmp_path, content, flags, tags):
    assert [event.tags for event in catalogue(write(tmp_path, content), **flags)[0].values()] == tags
