from urllib.parse import unquote
from xml.etree import ElementTree

import numpy as np

import lensq
from lensq_services.demo.pages import PAGES, save_pages
from lensq_services.demo.shop import shop_products, shop_texts


def test_each_page_of_the_shop_takes_one_call(sqlite_store, caplog):
    products = {row[0]: row for row in shop_products(np.random.default_rng(0))}
    sqlite_store.record(
        {"op": "item", "item": item, "tags": tags.split("|"), "group": group, "texts": shop_texts(item)}
        | {"numbers": {"price": price, "stock": stock}}
        for item, _, tags, price, stock, group in products.values()
    )
    sqlite_store.record([{"user": "ada", "item": "jacket-nova-M"}])
    save_pages(sqlite_store)
    assert not caplog.text

    sampler = lensq.Sampler(sqlite_store)
    for name, about in (("home", []), ("product", ["shirt-nova"]), ("basket", ["tent-nova", "pan-acme"])):
        page = sampler.page("ada", PAGES[name], about=about)
        assert list(dict.fromkeys(row.placement for row in page.rows)) == PAGES[name]
        assert all(map(sampler.is_public, PAGES[name]))
        items = [item for row in page.rows for item in row.items]
        groups = [products[each.item][5] for each in items]
        assert len(set(groups) - set(about)) == len(groups) >= 8
        for each in items:
            assert products[each.item][4] > 0 and each.fields["price"] == products[each.item][3]
            assert ElementTree.fromstring(unquote(each.fields["image"].partition(",")[2])).tag.endswith("svg")
