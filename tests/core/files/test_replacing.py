import pytest

import lensq
from lensq.errors import InvalidInputError
from lensq.events.event import NO_EXPIRY
from lensq.events.fields import Fields
from lensq.files import ReadOptions, import_file
from tests.support.files import write

FULL = "sku,title,tags,price,offer,ends\nhat,Hat,sale,20,12,2999-01-31\npan,Pan,home,8,,\nmat,Mat,home,30,,\n"
NUMBERS = Fields(numbers="price,offer", expires="ends")
FEED = "id,availability,price,brand,product_type\n"


@pytest.fixture
def run(tmp_path):
    def load(store, content, fields=None, timezone=None, **modes):
        options = ReadOptions(fields or Fields(), timezone=timezone)
        return import_file(store, None, options, items=write(tmp_path, content), **modes)

    return load


def items(store):
    return {item.item: item for item in store.catalogue_since(0)}


def available(store):
    return {name for name, item in items(store).items() if item.available}


def describe(store, item, **fields):
    store.record([{"op": "item", "item": item, **fields}])


def test_a_whole_catalogue_clears_empty_cells_and_withdraws_what_it_lacks(store, run):
    run(store, FULL, NUMBERS)
    describe(store, "hat", numbers={"stock": 4}, group="hats")
    shorter = "sku,title,tags,price,offer,ends\nhat,Hat,,20,,\npan,Pan,home,8,,\n"
    assert run(store, shorter, NUMBERS).changed == 0
    report = run(store, shorter, NUMBERS, replace=True)
    hat = items(store)["hat"]
    assert (hat.tags, hat.numbers, hat.expires, hat.group) == (
        (),
        {"price": 20, "stock": 4},
        NO_EXPIRY,
        "hats",
    )
    assert (report.changed, report.absent, available(store)) == (1, 1, {"hat", "pan"})
    run(store, "sku,title\nmat,Old mat\n")
    assert available(store) == {"hat", "pan"}
    run(store, FULL, NUMBERS, replace=True)
    assert available(store) == {"hat", "pan", "mat"}


def test_no_file_brings_back_what_someone_withdrew_or_sold(sqlite_store, run):
    run(sqlite_store, FULL, replace=True)
    describe(sqlite_store, "hat", hidden=True)
    describe(sqlite_store, "pan", available=False)
    run(sqlite_store, FULL, replace=True)
    assert items(sqlite_store)["hat"].hidden and available(sqlite_store) == {"hat", "mat"}
    run(sqlite_store, f"{FEED}hat,in stock,1,,\npan,in stock,1,,\nmat,out of stock,1,,\n", replace=True)
    assert items(sqlite_store)["hat"].hidden and available(sqlite_store) == {"hat", "pan"}


def test_an_unchanged_feed_changes_no_row(store, run):
    feed = FEED + "".join(
        f"i{at},{'in' if at % 3 else 'out of'} stock,{at}.50 EUR,Fjell,A > B\n" for at in range(50)
    )
    store.record([{"user": "u", "item": "gone"}])
    run(store, "id,price\ngone,1\n")
    assert run(store, feed, replace=True, hide_most=True).changed == 50
    revision = store.state().catalogue
    report = run(store, feed, replace=True)
    assert (report.changed, report.absent, store.state().catalogue) == (0, 0, revision)
    run(store, feed.replace(",7.50", ",6.00"), replace=True)
    assert [(item.item, item.numbers) for item in store.catalogue_since(revision)] == [("i7", {"price": 6})]


def test_a_file_that_lacks_most_items_needs_a_further_flag(sqlite_store, run):
    run(sqlite_store, FULL)
    before = sqlite_store.state()
    with pytest.raises(InvalidInputError, match=r"lacks 2 of the 3 available items.* pass --hide-most"):
        run(sqlite_store, "sku,title\nhat,Cap\n", replace=True)
    assert run(sqlite_store, "sku,title\nhat,Cap\n", replace=True, hide_most=True, dry_run=True).absent == 2
    assert sqlite_store.state() == before
    run(sqlite_store, "sku,title\nhat,Cap\n", replace=True, hide_most=True)
    assert available(sqlite_store) == {"hat"}


def test_a_feed_replaces_only_the_tags_of_its_prefixes(sqlite_store, run):
    describe(sqlite_store, "a", tags=["gift", "brand:Old", "category:Hats"])
    run(sqlite_store, f"{FEED}a,in stock,1,New,\n")
    assert set(items(sqlite_store)["a"].tags) == {"gift", "brand:New", "category:Hats"}
    run(sqlite_store, f"{FEED}a,in stock,1,New,\n", replace=True)
    assert set(items(sqlite_store)["a"].tags) == {"gift", "brand:New"}


def test_an_older_row_never_overwrites_a_newer_event(store, run):
    fields = Fields(numbers="stock", time="updated_at")
    describe(store, "pan", numbers={"stock": 0}, timestamp="2024-05-01T05:00:00Z")
    row = "sku,title,stock,updated_at\npan,Pan,3,2024-05-01 02:00\n"
    assert run(store, row, fields).late == 1
    assert (items(store)["pan"].title, items(store)["pan"].numbers) == ("Pan", {"stock": 0})
    assert run(store, row, fields, timezone="America/New_York").late == 0
    assert items(store)["pan"].numbers == {"stock": 3}


def test_dated_rows_give_the_same_in_any_order(sqlite_store, run):
    for stock, day in ((3, 1), (3, 9), (7, 5)):
        run(sqlite_store, f"sku,stock,at\npan,{stock},2024-05-0{day}\n", Fields(numbers="stock", time="at"))
    assert items(sqlite_store)["pan"].numbers == {"stock": 3}


def test_an_item_returns_though_its_row_is_old(sqlite_store, run):
    both = "id,availability,at\na,in stock,2024-01-01\nb,in stock,2024-01-01\n"
    for content, expected in ((both, "ab"), (both[: both.index("b,in")], "a"), (both, "ab")):
        run(sqlite_store, content, Fields(time="at"), replace=True)
        assert available(sqlite_store) == set(expected)


def test_a_feed_of_last_night_keeps_what_happened_since(sqlite_store, run):
    feed = f"{FEED}a,in stock,1,,\nb,in stock,1,,\nc,in stock,1,,\n"
    run(sqlite_store, feed + "old,in stock,1,,\n", as_of="2024-05-01T02:00Z")
    describe(sqlite_store, "a", available=False, timestamp="2024-05-02T02:30Z")
    describe(sqlite_store, "new", title="New", timestamp="2024-05-02T02:30Z")
    run(sqlite_store, feed, replace=True, as_of="2024-05-02 04:00", timezone="+02:00")
    assert available(sqlite_store) == {"b", "c", "new"}
    with pytest.raises(InvalidInputError, match="--as-of must be a past time"):
        run(sqlite_store, feed, as_of="2999-01-01")


def test_an_event_during_the_import_is_newer_than_its_rows(sqlite_store, run):
    def sell_out(*_):
        if "a" not in items(sqlite_store):
            describe(sqlite_store, "a", available=False)

    run(sqlite_store, f"{FEED}a,in stock,1,,\n", progress=sell_out)
    assert (available(sqlite_store), items(sqlite_store)["a"].numbers) == (set(), {"price": 1})


def test_the_last_of_two_rows_counts_though_it_is_what_is_stored(sqlite_store, run):
    run(sqlite_store, "id,title\na,Old\n")
    run(sqlite_store, "id,title\na,New\na,Old\n")
    assert items(sqlite_store)["a"].title == "Old"


def test_items_of_ratings_that_come_with_a_whole_catalogue_must_be_in_it(sqlite_store, tmp_path):
    orders = write(tmp_path, "user,item,op,into\nu,hat,,\nu,old,,\nu,,merge_user,ann\n", "orders.csv")
    import_file(sqlite_store, orders, items=write(tmp_path, FULL), replace=True)
    assert available(sqlite_store) == {"hat", "pan", "mat"} == items(sqlite_store).keys() - {"old"}


def test_answers_follow_the_feed(sqlite_store, run):
    names = ("hat-s", "hat-m", "hat", "pan", "mat")
    sqlite_store.record([{"user": f"u{at}", "item": item} for at in range(5) for item in names])
    feed = "id,availability,item_group_id\nhat-s,out of stock,hat\nhat-m,in stock,hat\npan,in stock,\n"
    assert run(sqlite_store, feed, replace=True).absent == 1
    lensq.refit(sqlite_store)
    assert {each.item for each in lensq.Sampler(sqlite_store).recommend("new", 9).items} == {"hat-m", "pan"}
