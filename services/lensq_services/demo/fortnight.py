"""Fills a store with the invented shop, its pages, a fit, and two weeks of visits under an experiment."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from lensq import Sampler, Store, refit, save_placement
from lensq.answers import Page
from lensq.events.times import DAY, format_time, now_micros
from lensq_services.demo.pages import PAGES, save_pages
from lensq_services.demo.shop import PRODUCT_COLUMNS, shop_events, shop_products, shop_texts

PLACEMENTS = {
    "home": """\
count = 4

[experiment]
name = "low-prices"
outcome = ["buy"]
metric = "revenue"
currency = "EUR"

[experiment.variants.personal]    # the first variant is the control
share = 0.5

[experiment.variants.cheap]
share = 0.5
ranges.price.max = 20
""",
    "email": """\
count = 4
goal = "taste"
""",
}
_MINUTE = 60 * 10**6
_DAYS = 14
# Each page's placements, its visits in a day, and whether it is about a product. Half the visitors are new.
_VISITS = (
    (["home"], 400, False),
    (["email"], 60, False),
    (PAGES["home"], 60, False),
    (PAGES["product"], 60, True),
    (PAGES["basket"], 20, True),
)
# The chance that a visitor looks at a product. One at this price is then bought as often as not.
_LOOKS, _EVEN_PRICE = 0.6, 40

Event = dict[str, Any]


def fill_store(store: Store) -> None:
    """The visits end now. Cheap products sell more often, so `cheap` converts more and earns less."""
    rng, start = np.random.default_rng(0), now_micros() - _DAYS * DAY
    products: list[Event] = [
        dict(zip(PRODUCT_COLUMNS.split(","), row, strict=True)) for row in shop_products(rng)
    ]
    prices = {each["item"]: float(each["price"]) for each in products}
    history = sorted(shop_events(rng, start))
    store.set_types({"view": 1, "cart": 2, "buy": 4}, ["buy"])
    store.record(map(_item_event, products))
    store.record(_event(*row, prices) for row in history)
    refit(store, rng=rng)

    save_pages(store)
    for name, source in PLACEMENTS.items():
        save_placement(store, name, source)
    sampler, customers = Sampler(store), sorted({user for _, user, _, _ in history})
    for day in range(_DAYS):
        events: list[Event] = []
        for placements, usual, on_product in _VISITS:
            count = int(usual * rng.uniform(0.8, 1.2)) // 2
            guests = [f"guest-{rng.bytes(4).hex()}" for _ in range(count)]
            for user in rng.choice(customers, count, replace=False).tolist() + guests:
                about = [products[rng.integers(len(products))]["item"]] if on_product else []
                time = start + day * DAY + int(rng.integers(DAY - 5 * _MINUTE))
                events += _visit(rng, user, sampler.page(user, placements, about=about), time, prices)
        store.record(events)


def _item_event(product: Event) -> Event:
    numbers = {name: float(product[name]) for name in ("price", "stock")}
    return product | {
        "op": "item",
        "tags": product["tags"].split("|"),
        "numbers": numbers,
        "texts": shop_texts(product["item"]),
    }


def _event(time: str, user: str, item: str, kind: str, prices: Mapping[str, float]) -> Event:
    event: Event = {"timestamp": time, "user": user, "item": item, "type": kind}
    return event | {"revenue": prices[item], "currency": "EUR"} if kind == "buy" else event


def _visit(
    rng: np.random.Generator, user: str, page: Page, time: int, prices: Mapping[str, float]
) -> Iterator[Event]:
    yield from (shown | {"timestamp": format_time(time)} for shown in page.shown())
    items = [each.item for row in page.rows for each in row.items]
    if items and rng.random() < _LOOKS:
        item = items[rng.integers(len(items))]
        bought = rng.random() < 1 / (1 + (prices[item] / _EVEN_PRICE) ** 0.75)
        for step, kind in enumerate(("view", "cart", "buy") if bought else ("view",), 1):
            yield _event(format_time(time + step * _MINUTE), user, item, kind, prices)
