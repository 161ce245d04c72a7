import json
import math

import pandas as pd
import pytest

from lensq.errors import InvalidInputError
from lensq.events.fields import Fields
from lensq.events.types import TypeMap
from lensq.files import ReadOptions, byte_stream, import_file, read_batches
from lensq.files.layouts import explode
from lensq.store import revenue
from tests.support.files import rated, read, triples, warnings, write
from tests.support.oracle import values

SHOPIFY = """Name,Email,Financial Status,Currency,Created at,\
Lineitem quantity,Lineitem price,Lineitem sku,Cancelled at
#1,ann,paid,EUR,2024-03-01 10:00 -0500,1,19.00,hat,
#1,ann,,,2024-03-01 10:00 -0500,2,8.00,pan,
#2,bob,refunded,EUR,2024-03-02 10:00 -0500,1,30.00,mat,
#2,bob,,,2024-03-02 10:00 -0500,1,8.00,pan,
#2,bob,,,2024-03-02 10:00 -0500,1,19.00,hat,
#3,cat,paid,EUR,2024-03-03 10:00 -0500,50,30.00,mat,2024-03-03 11:00 -0500
#4,bob,partially_refunded,USD,2024-03-04 10:00 -0500,1,30.00,mat,
"""
REFUNDS = TypeMap({"buy": 4, "refund": -4})


def details(path, *names, fields=None, **options):
    reports = []
    (batch,) = read_batches(path, ReadOptions(fields or Fields(), **options), reported=reports.append)
    return list(zip(*(batch.details.get(name, [None] * len(batch)) for name in names), strict=True)), reports[
        0
    ]


def amounts(store):
    with store.snapshot() as snapshot:
        return sorted(revenue.read(snapshot.session).amounts.tolist())


@pytest.mark.parametrize("block", [50, 2**20])
def test_every_row_of_a_refunded_or_cancelled_order_is_left_out(tmp_path, monkeypatch, block):
    monkeypatch.setattr(byte_stream, "BLOCK_BYTES", block)
    rows, report = read(write(tmp_path, SHOPIFY))
    assert [row[:3] for row in rows] == rated("ann hat; ann pan 2; bob mat")
    assert any("left out 4 rows of cancelled" in note for note in report.notes)


def test_shopifys_api_names_staff_and_shops_with_the_usual_names(tmp_path):
    def order(customer, *skus, **more):
        lines = [{"product_id": 1, "sku": sku, "quantity": 2, "price": "4.50"} for sku in skus]
        return {"user_id": 55, "location_id": 7, "customer": {"id": customer}, "line_items": lines} | more

    orders = [order(1, "hat", "pan"), order(2, "mat"), order(3, "mat", cancelled_at="2024-01-31T10:00:00Z")]
    path = write(tmp_path, json.dumps({"orders": orders}))
    assert triples(path) == rated("1 hat; 1 pan; 2 mat")
    assert details(path, "revenue", price_field="line_items.price")[0] == [(9,)] * 3


@pytest.mark.parametrize("options", [{}, {"layout": "lists"}, {"item": "line_item_1"}, {"item": "products"}])
def test_products_packed_into_cells_are_refused_with_no_flag_to_try(tmp_path, options):
    names = "products,notes" if options.get("item") == "products" else "line_item_1,line_item_2"
    content = f"order_id,customer_id,{names}\n5,7,name:Hat|product_id:11|sku:H,name:Pan|product_id:12|sku:P\n"
    with pytest.raises(InvalidInputError, match="export the") as refusal:
        read(write(tmp_path, content), **options)
    assert "--" not in str(refusal.value)


@pytest.mark.parametrize("returned", [-2, 2])
def test_a_refund_subtracts_whatever_the_sign_of_its_quantity(sqlite_store, tmp_path, returned):
    path = write(tmp_path, f"user,sku,event,quantity\nann,pan,buy,3\nann,pan,refund,{returned}\n")
    import_file(sqlite_store, path, ReadOptions(Fields(value="quantity"), types=REFUNDS))
    assert values(sqlite_store) == {("ann", "pan"): 4}


def test_a_row_with_no_type_or_value_adds_to_a_weighed_rating(sqlite_store, tmp_path):
    import_file(sqlite_store, write(tmp_path, "user,sku,event\nann,pan,buy\n"), ReadOptions(types=REFUNDS))
    report = import_file(sqlite_store, write(tmp_path, "user,sku\nann,pan\n"))
    assert values(sqlite_store) == {("ann", "pan"): 5} and "no type" in warnings(report.files[0])


def test_a_value_may_be_a_price(tmp_path):
    assert triples(write(tmp_path, "user,item,spent\nu,a,$1223.50\n"), value="spent") == rated("u a 1223.5")


def test_revenue_is_the_price_times_the_quantity(tmp_path):
    fields = Fields(event_id="Name")
    found, _ = details(
        write(tmp_path, SHOPIFY),
        "revenue",
        "currency",
        "event_id",
        fields=fields,
        price_field="Lineitem price",
    )
    assert found == [(19, "EUR", "#1"), (16, "EUR", "#1"), (30, "USD", "#4")]


def test_bad_money_never_costs_the_rating(tmp_path):
    rows = ["a,€12.50,", "b,-3,usd", "c,free,EUR", "d,,EUR", "e,$4,", "f,5,points"]
    path = write(tmp_path, "user,item,total,currency\n" + "".join(f"u,{row}\n" for row in rows))
    found, report = details(path, "revenue", "currency", fields=Fields(revenue="total"))
    assert math.isnan(found.pop(2)[0])
    assert found == [(12.5, "EUR"), (-3, "USD"), (None, None), (4, None), (5, "XXX")]
    assert (report.rows, report.bad_cells) == (6, 2)


def test_orders_whose_id_stands_for_none_are_no_repeats(sqlite_store, tmp_path):
    import_file(
        sqlite_store, write(tmp_path, "user,item,revenue,event_id\nu,a,2,(not set)\nu,a,3,(not set)\n")
    )
    assert amounts(sqlite_store) == [2, 3]


def test_revenue_counts_once_however_often_its_file_is_imported(store, tmp_path):
    path, options = (
        write(tmp_path, "user,item,total\nann,a,7\nbob,a,5\n"),
        ReadOptions(Fields(revenue="total")),
    )
    import_file(store, path)
    for _ in range(2):
        import_file(store, path, options)
        assert amounts(store) == [5, 7]


def test_revenue_that_comes_too_late_for_its_adds_is_warned_of(sqlite_store, tmp_path):
    path = write(tmp_path, "user,item,total\nann,a,7\n")
    import_file(sqlite_store, path, ReadOptions(op="add"))
    report = import_file(sqlite_store, path, ReadOptions(Fields(revenue="total"), op="add"))
    assert "revenue was not loaded" in warnings(report.files[0])
    assert (amounts(sqlite_store), values(sqlite_store)) == ([], {("ann", "a"): 1})


def test_a_file_of_events_has_the_details_that_it_would_on_kafka(tmp_path):
    paid = {"revenue": 9.5, "currency": "EUR", "event_id": "o1", "context": ["country:DE", "sale"]}
    events = [{"user": "u", "item": "a"}] * 1100 + [{"user": "u", "item": ["a", "b"]} | paid]
    found, _ = details(write(tmp_path, "\n".join(map(json.dumps, events[-3:]))), "currency", "context")
    assert found == [(None, None)] * 2 + [("EUR", ("country:DE", "sale")), (None, ("country:DE", "sale"))]
    events[-1]["item"] = "b"
    found, _ = details(write(tmp_path, "\n".join(map(json.dumps, events))), *paid)
    assert found[-2:] == [(None,) * 4, (9.5, "EUR", "o1", ("country:DE", "sale"))]


def test_columns_become_the_context(tmp_path):
    path = write(tmp_path, "user,item,country,device\nu,a,DE,phone\nu,b,,kind:tablet\nu,c,,\n")
    found, _ = details(path, "context", fields=Fields(context="country,device"))
    assert found == [(("country:DE", "device:phone"),), (("kind:tablet",),), (None,)]
    segment = write(tmp_path, json.dumps([{"userId": "u", "item": "a", "context": {"ip": "::1"}}]))
    found, report = details(segment, "context")
    assert (found, report.bad_cells) == ([(None,)], 0)


@pytest.mark.parametrize(
    ("content", "warned"),
    [
        ("user,item\n0,a\n0,b\n0,c\n1,a\n", "the user '0' has 3 of 4 rows"),
        ("user,item\nann,a\n(not set),b\n", "the user '(not set)'"),
        ("user,item\nann,a\nAnonymous,b\n", "the user 'Anonymous'"),
        ("user,item\n0,0\n0,1\n1,0\n1,1\n", ""),
    ],
)
def test_an_id_that_may_stand_for_none_gets_a_warning(tmp_path, content, warned):
    found = warnings(read(write(tmp_path, content))[1])
    assert warned in found and bool(found) == bool(warned)


def test_a_missing_id_falls_back_or_leaves_its_row_out(tmp_path):
    path = write(
        tmp_path, "customer_id,email,sku,rating\n0,ann,a,0\n0,,b,1\n0,,c,1\n7,bob,undefined,1\n7,bob,a,2\n"
    )
    rows, report = read(path, user="customer_id,email", missing_ids="0,undefined")
    assert ([row[:3] for row in rows], report.rejected) == (rated("ann a 0; 7 a 2"), 0)
    assert "left out 3 rows whose user or item is missing" in report.notes


@pytest.mark.parametrize(
    ("cell", "utc"),
    [
        ("2024-01-31 10:00:00", "2024-01-31T15:00:00Z"),
        ("7/31/2024 10:00 AM", "2024-07-31T14:00:00Z"),
        ("2024-11-03 01:30", "2024-11-03T05:30:00Z"),
        ("20240131100000", "2024-01-31T15:00:00Z"),
        ("20240131T100000", "2024-01-31T15:00:00Z"),
        ("45322.5", "2024-01-31T17:00:00Z"),
        ("2024-01-31T10:00:00Z", "2024-01-31T10:00:00Z"),
        ("31 Jan 2024 10:00 +0100", "2024-01-31T09:00:00Z"),
        ("1706695200", "2024-01-31T10:00:00Z"),
    ],
)
def test_the_zone_is_for_times_that_name_none(tmp_path, cell, utc):
    assert read(write(tmp_path, f"user,item,date\nu,a,{cell}\n"), timezone="America/New_York")[0][0][3] == utc


def test_a_frames_times_keep_their_own_zone():
    frame = pd.DataFrame({"user": ["u"], "item": ["a"], "date": pd.to_datetime(["2024-01-31 10:00"])})
    aware = frame.assign(date=frame["date"].dt.tz_localize("Europe/Berlin"))
    times = [read(each, timezone="+05:30")[0][0][3] for each in (frame, aware)]
    assert times == ["2024-01-31T04:30:00Z", "2024-01-31T09:00:00Z"]
    with pytest.raises(InvalidInputError, match="--timezone must be a name"):
        ReadOptions(timezone="New York")


@pytest.mark.parametrize(
    "other", [{"quantity_field": "n"}, {"fields": Fields(event_id="order")}, {"price_field": "n"}]
)
def test_revenue_that_is_read_in_another_way_cannot_undo_the_first(sqlite_store, tmp_path, other):
    path = write(tmp_path, "user,item,price,n,order\nann,a,7,2,o1\n")
    import_file(sqlite_store, path, ReadOptions(price_field="price"))
    with pytest.raises(InvalidInputError, match="imported before with other flags"):
        import_file(sqlite_store, path, ReadOptions(**{"price_field": "price"} | other))
    assert amounts(sqlite_store) == [7]


@pytest.mark.parametrize("rows", [2, 100])
@pytest.mark.parametrize("suffix", ["jsonl", "parquet"])
def test_an_orders_total_counts_once_with_its_first_product(
    tmp_path, monkeypatch, sqlite_store, suffix, rows
):
    monkeypatch.setattr(explode, "CHUNK_ROWS", rows)
    orders = pd.DataFrame(
        {"user": user, "total": total, "lines": [{"sku": sku} for sku in skus]}
        for user, total, skus in (("ann", 30, ["hat", "pan", "mat"]), ("bob", 7, ["0", None, "hat", "pan"]))
    )
    path = tmp_path / f"orders.{suffix}"
    orders.to_parquet(path) if suffix == "parquet" else orders.to_json(path, orient="records", lines=True)
    options = ReadOptions(Fields(item="lines.sku", revenue="total"), missing_ids="0")
    report = import_file(sqlite_store, path, options)
    assert (report.ratings, report.rejected, amounts(sqlite_store)) == (5, 1, [7, 30])
    assert [b"revenue" in letter.payload for _, letter in sqlite_store.dead_letters(9)] == [False]
