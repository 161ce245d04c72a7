import json
from array import array

import numpy as np
import pandas as pd
import polars as pl
import pytest

from lensq.errors import InvalidInputError
from lensq.events.event import NO_EXPIRY
from lensq.events.fields import Fields
from lensq.events.times import parse_time
from lensq.files import ReadOptions, import_file, load, read_batches
from tests.support.files import catalogue, warnings, write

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
        ({"lager": 1}, None, None),
        ({"Preis": 1, "lager": 1}, None, None),
    ]
    assert [reason.split()[0] for _, reason in report.cell_problems] == ["numbers.Preis", "expires"]


def test_a_price_list_as_a_spreadsheet_saves_it(tmp_path):
    content = 'id,price,stock\na,$12.50,"1,200"\nb,3.5 €,4\nTotal,16,"1,204"\n'
    events, report = catalogue(write(tmp_path, content), Fields(numbers="price,stock"))
    numbers = [event.numbers for event in events.values()]
    assert numbers == [{"price": 12.5, "stock": 1200}, {"price": 3.5, "stock": 4}]
    assert any("'Total', which is a total" in note for note in report.notes)


def test_a_bad_vector_is_a_bad_cell(sqlite_store):
    vectors = [np.ones(2), np.ones(3), np.array([1, np.nan, 1]), np.ones(3), np.ones(3)]
    frame = pd.DataFrame({"id": list("abcde"), "emb": vectors, "price": 2.5})
    with pytest.warns(UserWarning, match="2 bad cells"):
        report = load(sqlite_store, items=frame, vector_field="emb", number_fields=["price"]).files[0]
    assert [reason for _, reason in report.cell_problems] == [
        "vector has 2 numbers, but the file's others have 3",
        "vector must hold finite numbers, but has NaN or infinity",
    ]
    assert (report.preview[0]["numbers"], report.preview[1]["vector"]) == ({"price": 2.5}, "3 numbers")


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
        (
            "id,cat,brand\n1,Hats|Wool,acme\n2,,zed\n",
            {"tags_field": "cat,brand"},
            [("Hats", "Wool", "acme"), ("zed",)],
        ),
        (
            "id,tags,brand,colour\n1,sale,acme,red|blue\n",
            {"prefixed_tags": "brand,colour"},
            [("sale", "brand:acme", "colour:red", "colour:blue")],
        ),
        ("id~tags\n1~a\n", {"delimiter": "~"}, [("a",)]),
    ],
)
def test_tags(tmp_path, content, flags, tags):
    assert [event.tags for event in catalogue(write(tmp_path, content), **flags)[0].values()] == tags


def prices(tmp_path, cells, **options):
    content = "id,price,weight\n" + "".join(f'i{at},"{cell}",1.5\n' for at, cell in enumerate(cells))
    events, report = catalogue(write(tmp_path, content), Fields(numbers="price,weight"), **options)
    return [event.numbers.get("price") for event in events.values()], report


@pytest.mark.parametrize(
    ("cell", "amount"),
    [
        ("199 kr", 199),
        ("kr. 1.299,50", 1299.5),
        ("R$ 15,50", 15.5),
        ("CHF 1'209.50", 1209.5),
        ("12\u00a0zł", 12),
        ("Rs.499", 499),
        ("₹1,29,999", 129999),
        ("US$4.00", 4),
        ("$10 CAD", 10),
        ("19.00usd", 19),
        ("19,-", 19),
        ("1500円", 1500),
        ("-$5.25", -5.25),
        ("($5.25)", -5.25),
        ("3 for 10", None),
        ("SKU123", None),
        ("10-20 EUR", None),
        ("($5", None),
    ],
)
def test_prices_as_people_write_them(tmp_path, cell, amount):
    found, report = prices(tmp_path, [cell, "7"])
    assert (found, report.bad_cells, warnings(report)) == ([amount, 7], amount is None, "")


def test_three_digits_after_a_point_may_be_thousands(tmp_path):
    pesos = ["$1.000", "$12.990", "$990"]
    with pytest.raises(InvalidInputError, match="pass --decimal"):
        prices(tmp_path, pesos)
    assert prices(tmp_path, [*pesos, "$1.299.990"])[0] == [1000, 12990, 990, 1299990]
    assert prices(tmp_path, ["1.250 KWD", "0.750 KWD"])[0] == [1.25, 0.75]


@pytest.mark.parametrize(
    ("cells", "mixed"),
    [(["$10", "¥1500"], True), (["9 SEK", "9 NOK"], True), (["$10", "12 USD", "US$3"], False)],
)
def test_several_currencies_in_one_number_get_a_warning(tmp_path, cells, mixed):
    assert ("one currency" in warnings(prices(tmp_path, cells)[1])) == mixed


def test_a_bad_cell_leaves_the_rest_of_its_row(sqlite_store, tmp_path):
    options = ReadOptions(Fields(numbers="price,stock", texts="url"))
    header = "sku,title,price,stock,url,hidden\n"
    import_file(sqlite_store, None, options, items=write(tmp_path, header + "cap,Cap,19,5,/cap,no\n"))
    rows = f"cap,{'x' * 5000},on request,0,{'y' * 5000},maybe\nmug,Mug,8,4,/mug,no\n,Nameless,1,1,,\n"
    report = import_file(sqlite_store, None, options, items=write(tmp_path, header + rows), replace=True)
    cap = sqlite_store.catalogue_since(0)[0]
    assert (cap.title, cap.numbers, cap.texts) == ("Cap", {"price": 19, "stock": 0}, {"url": "/cap"})
    assert (report.items, report.rejected, report.bad_cells) == (2, 1, 4)
    assert (
        "  line 2: left out one cell: numbers.price must be a number, not 'on request'"
        in report.files[0].describe()
    )


def test_a_flag_that_names_a_column_of_something_else_is_refused(tmp_path):
    with pytest.raises(InvalidInputError, match="--number-fields names 'colour', none of whose cells"):
        catalogue(write(tmp_path, "id,colour\na,red\nb,red\nc,blue\n"), Fields(numbers="colour"))


def test_zeros_are_no_expiry(tmp_path):
    content = "id,ends\na,0000-00-00\nb,20991231\nc,0\nd,0000-00-00 00:00:00\n"
    events, _ = catalogue(write(tmp_path, content), Fields(expires="ends"))
    assert [each.expires for each in events.values()] == [
        NO_EXPIRY,
        parse_time("2099-12-31"),
        *[NO_EXPIRY] * 2,
    ]


@pytest.mark.parametrize("form", ["json", "parquet"])
def test_an_empty_vector_removes_the_stored_one(sqlite_store, tmp_path, form):
    load(sqlite_store, items=pl.DataFrame({"id": ["a", "b"], "vector": [[1.0, 2.0], [3.0, 4.0]]}))
    rows = [{"id": "a", "vector": []}, {"id": "b", "vector": None}]
    load(sqlite_store, items=write(tmp_path, json.dumps(rows)) if form == "json" else pl.DataFrame(rows))
    with sqlite_store.snapshot() as snapshot:
        assert next(snapshot.vectors_since(0))[1].tolist() == [[0, 0], [3, 4]]


def test_what_the_store_refuses_is_rejected_and_costs_no_other_field(store):
    load(store, items=pl.DataFrame({"id": ["a"], "vector": [[1.0, 2.0]]}))
    longer = pl.DataFrame({"id": ["b"], "vector": [[1.0, 2.0, 3.0]], "stock": [4]})
    with pytest.warns(UserWarning, match="the store refused a field of 1 items"):
        assert load(store, items=longer, number_fields="stock").rejected == 1
    assert store.catalogue_since(0)[1].numbers == {"stock": 4}


@pytest.mark.parametrize("form", ["json", "polars"])
def test_each_variant_of_a_product_is_an_item(tmp_path, form):
    sizes = [{"sku": "hat-s", "price": "9.00"}, {"sku": "hat-m", "price": "11.00"}]
    products = [
        {"id": 1, "title": "Hat", "tags": ["a", "b", "c"], "variants": sizes},
        {"id": 2, "title": "Pan", "tags": [], "variants": [{"sku": "pan", "price": "30.00"}]},
    ]
    source = write(tmp_path, json.dumps({"products": products})) if form == "json" else pl.DataFrame(products)
    events, _ = catalogue(source, Fields(numbers="variants.price", group="id"), items_id_field="variants.sku")
    assert [(e.item, e.title, e.numbers["price"], e.group, e.tags) for e in events.values()] == [
        ("hat-s", "Hat", 9, "1", ("a", "b", "c")),
        ("hat-m", "Hat", 11, "1", ("a", "b", "c")),
        ("pan", "Pan", 30, "2", ()),
    ]


@pytest.mark.parametrize(
    "content",
    [
        "503 Service Unavailable\n",
        "Access denied\nPlease log in\n",
        "The feed is being made, and will be ready soon.\nTry again in a few minutes, or write to us.\n",
        "products:\n  - sku: a\n    price: 3\n  - sku: b\n    price: 4\n",
        "INSERT INTO products VALUES (1, 'Cap');\nINSERT INTO products VALUES (2, 'Mug');\n",
    ],
)
def test_text_that_is_no_table_is_refused(tmp_path, content):
    with pytest.raises(InvalidInputError, match=r"does not look like a table|cannot tell which column"):
        catalogue(write(tmp_path, content))


def test_a_file_of_events_may_delete_an_item(sqlite_store, tmp_path):
    events = [
        {"user": "u", "item": "a"},
        {"op": "item", "item": "a", "title": "A"},
        {"op": "delete_item", "item": "a"},
    ]
    import_file(sqlite_store, write(tmp_path, "\n".join(map(json.dumps, events))))
    assert sqlite_store.catalogue_since(0)[0].deleted
