"""Reading the catalogue."""

import pytest

from lensq.answers import Item, Names
from lensq.engine import Sampler
from lensq.errors import InvalidInputError
from tests.support.commands import run

TENT = {
    "title": "Großes Zelt",
    "tags": ["brand:Fjell", "camping"],
    "numbers": {"price": 223.0},
    "texts": {"url": "/tent"},
    "group": "tent",
    "hidden": True,
    "available": False,
    "expires": "2099-01-01T00:00:00Z",
}


def stock(sampler):
    sampler.record([{"user": "ada", "item": "112"}, {"op": "item", "item": "tent-2", **TENT}])
    sampler.record([{"op": "item", "item": "12", "title": "100% ÖL_lampe", "tags": ["camping"]}])
    sampler.record([{"op": "item", "item": "old", "tags": ["camping"]}, {"op": "delete_item", "item": "old"}])
    return sampler


def test_items_are_read_by_id_in_the_order_asked(store):
    assert stock(Sampler(store)).items(["112", "old", "unknown", "tent-2", 112]).items == [
        Item("112", "", [], {}, {}, "", False, True, None, listed=False),
        Item("tent-2", **TENT, listed=True),
    ]


def test_a_search_finds_every_word_in_any_case_and_pages_have_each_item_once(store):
    sampler = stock(Sampler(store))
    searches = {
        "": ["tent-2", "112", "12"],
        "12": ["12", "112"],
        "fjell GROSSES": ["tent-2"],
        "öl_ camp": ["12"],
        "%": ["12"],
        "z_lt": [],
        "! \\": [],
        "old": [],
    }
    for search, expected in searches.items():
        for count in (1, 2, 100):
            pages = [sampler.items(count=count, search=search)]
            while token := pages[-1].next_page_token:
                pages.append(sampler.items(count=count, search=search, page_token=token))
            assert [item.item for page in pages for item in page.items] == expected
            assert all(len(page.items) == count for page in pages[:-1])
    sampler.record([{"op": "item", "item": "12", "title": "Torch"}])
    assert [len(sampler.items(search=text).items) for text in ("torch", "lampe")] == [1, 0]


def test_names_are_counted_as_the_catalogue_changes(sampler):
    assert list(stock(sampler).names().tags.items()) == [("camping", 2), ("brand:Fjell", 1)]
    assert sampler.names("R") == Names({"brand:Fjell": 1}, {"price": 1}, {"url": 1})
    sampler.recommend("ada", ranges={"price": (1, None)})
    assert sampler.names(count=1) == Names({"camping": 2}, {"price": 1}, {"url": 1})
    sampler.record([{"op": "delete_item", "item": "tent-2"}])
    assert sampler.names() == Names({"camping": 1}, {}, {})


@pytest.mark.parametrize(
    "wrong",
    [{"ids": "tent"}, {"ids": ["a"], "search": "a"}, {"page_token": "-1"}, {"search": "a\0"}, {"count": 0}],
)
def test_a_wrong_argument_is_named(sampler, wrong):
    with pytest.raises(InvalidInputError, match=next(iter(wrong))):
        sampler.items(**wrong)


def test_the_commands_list_items_and_names(sqlite_store, sampler):
    stock(sampler).record({"op": "item", "item": f"n{n}"} for n in range(1200))
    db = "--db", sqlite_store.location
    assert run("items", "tent-2", "--json", *db).json == {"item": "tent-2", **TENT, "listed": True}
    assert len(run("items", "--all", "--json", *db).lines) == 1203
    first = run("items", "-n", 1, *db)
    assert "price=223" in first.out and "hidden, unavailable" in first.out and "--all" in first.err
    assert run("items", "old", *db).err == "lensq: the catalogue has no item 'old'\n"
    assert "brand:Fjell" in run("names", "brand:", *db).out
