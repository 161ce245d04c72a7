"""The example storefront, in headless Chromium, with a real sampler behind it."""

import shutil
from contextlib import ExitStack, suppress
from types import SimpleNamespace

import numpy as np
import pytest
from playwright.sync_api import expect

from examples.storefront.run import storefront, write_products
from harness.processes import free_port, wait_until
from lensq import Sampler, Store
from lensq_services.access import Access
from tests.support.browser import MARKUP, chromium, serious_faults
from tests.support.node import build
from tests.support.serving import fetch, running_sampler

KEY = "k" * 32


@pytest.fixture
def shop(fortnight, tmp_path):
    build()
    address, http, public = (f"127.0.0.1:{free_port()}" for _ in range(3))
    settings = {"public_types": ("view", "cart"), "cors_origins": (f"http://{address}",)}
    settings |= {"http": http, "public": public, "access": Access(write_token="w", signing_key=KEY)}

    def is_up():
        with suppress(ConnectionError):
            return fetch(address, "/")[0] == 200

    with ExitStack() as stack:
        store = stack.enter_context(Store(db := shutil.copy(fortnight, tmp_path / "shop.db")))
        write_products(store, products := tmp_path / "products.json")
        stack.enter_context(storefront(address, products, http, public, "w", KEY))
        wait_until(is_up, "the storefront")
        # So low that only a page's first row is on screen.
        screen = {"width": 1100, "height": 640}
        page = stack.enter_context(chromium()).new_page(base_url=f"http://{address}", viewport=screen)
        page.set_default_timeout(60_000)
        yield SimpleNamespace(
            page=page, sampler=Sampler(store), lensq=lambda: running_sampler(db, **settings)
        )


def totals(sampler, placement):
    days = sampler.report(placement).days
    return np.array([sum(getattr(day, key) for day in days) for key in ("showings", "clicks", "revenue")])


def buy(page, name):
    page.get_by_role("button", name="Add to basket").click()
    page.get_by_role("link", name="Log in").click()
    page.get_by_label("Name").fill(name)
    page.get_by_role("button", name="Log in").click()
    expect(page.locator("nav")).to_contain_text(name)
    page.get_by_role("button", name="Buy for").click()
    expect(page.get_by_role("heading")).to_have_text("Thank you for your order")


def ratings(sampler, user):
    return {each.item: each.value for each in sampler.ratings(user)}


def test_a_guest_who_clicks_logs_in_and_buys_is_counted_once(shop):
    page, sampler = shop.page, shop.sampler
    before = {name: totals(sampler, name) for name in ("for-you", "aisles")}
    with shop.lensq():
        page.goto("/")
        link = page.locator("#rows section", has_text="For you").get_by_role("link").first
        item = link.get_attribute("href").rpartition("/")[2]
        # The click comes before the batch is due, so the showing goes out as the page closes.
        link.click()
        expect(page.locator("#rows h2").first).to_have_text("Alternatives")
        buy(page, "ada")
        wait_until(
            lambda: ratings(sampler, "ada") == {item: 1 + 2 + 4}, "the view, the cart and the purchase"
        )

        price = sampler.items([item]).items[0].numbers["price"]
        assert totals(sampler, "for-you") - before["for-you"] == pytest.approx([1, 1, price])
        assert (totals(sampler, "aisles") == before["aisles"]).all()

        page.goto("/")
        expect(page.locator("#rows h2").first).to_have_text("Buy it again")
        assert serious_faults(page) == []
        page.locator("#rows section", has_text="your aisles").last.scroll_into_view_if_needed()
        wait_until(lambda: totals(sampler, "aisles")[0] > before["aisles"][0], "the row that came on screen")


def test_the_shop_sells_while_lensq_is_down_and_tells_it_later(shop):
    page = shop.page
    page.goto("/")
    expect(page.locator("#rows[data-done]")).to_be_empty()
    link = page.locator("#aisle a").first
    item = link.get_attribute("href").rpartition("/")[2]
    link.click()
    buy(page, MARKUP[:60])
    with shop.lensq():
        wait_until(lambda: ratings(shop.sampler, MARKUP[:60]) == {item: 4}, "the purchase")
