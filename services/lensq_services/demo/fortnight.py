"""Fills a store with the invented shop, a fit, and two weeks of visits with an experiment under way."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from lensq import Sampler, Store, refit, save_placement
from lensq.answers import Recommendation
from lensq.events.times import format_time, now_micros
from lensq_services.demo.shop import PRODUCT_COLUMNS, shop_events, shop_products

PLACEMENTS = {
    "home": """\
ranges.stock.min = 1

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
ranges.stock.min = 1
goal = "taste"
""",
}
_MINUTE, _DAY = 60 * 10**6, 86_400 * 10**6
_DAYS, _SHOWN = 14, 4
# A day's visits to each placement. Half of them are by new guests.
_VISITS = {"home": 400, "email": 100}
# The chance that a visitor looks at a product. One at this price is then bought as often as not.
_LOOKS, _EVEN_PRICE = 0.6, 40

Event = dict[str, Any]


def fill_store(store: Store) -> None:
    """The visits end now. Cheap products sell more often, so `cheap` converts more and earns less."""
    rng, start = np.random.default_rng(0), now_micros() - _DAYS * _DAY
    products: list[Event] = [
        dict(zip(PRODUCT_COLUMNS.split(","), row, strict=True)) for row in shop_products(rng)
    ]
    prices = {each["item"]: float(each["price"]) for each in products}
    history = sorted(shop_events(rng, start))
    store.set_types({"view": 1, "cart": 2, "buy": 4}, ["buy"])
    store.record(map(_item_event, products))
    store.record(_event(*row, prices) for row in history)
    refit(store, rng=rng)

    for name, source in PLACEMENTS.items():
        save_placement(store, name, source)
    sampler, customers = Sampler(store), sorted({user for _, user, _, _ in history})
    for day in range(_DAYS):
        events: list[Event] = []
        for placement, usual in _VISITS.items():
            count = int(usual * rng.uniform(0.8, 1.2)) // 2
            guests = [f"guest-{placement}-{day}-{number}" for number in range(count)]
            visitors = rng.choice(customers, count, replace=False).tolist() + guests
            for answer in sampler.recommend_many(visitors, _SHOWN, placement=placement):
                time = start + day * _DAY + int(rng.integers(_DAY - 5 * _MINUTE))
                events += _visit(rng, answer, time, prices)
        store.record(events)


def _item_event(product: Event) -> Event:
    numbers = {name: float(product[name]) for name in ("price", "stock")}
    return product | {"op": "item", "tags": product["tags"].split("|"), "numbers": numbers}


def _event(time: str, user: str, item: str, kind: str, prices: Mapping[str, float]) -> Event:
    event: Event = {"timestamp": time, "user": user, "item": item, "type": kind}
    return event | {"revenue": prices[item], "currency": "EUR"} if kind == "buy" else event


def _visit(
    rng: np.random.Generator, answer: Recommendation, time: int, prices: Mapping[str, float]
) -> Iterator[Event]:
    yield answer.shown() | {"timestamp": format_time(time)}
    if answer.items and rng.random() < _LOOKS:
        item = answer.items[rng.integers(len(answer.items))].item
        bought = rng.random() < 1 / (1 + (prices[item] / _EVEN_PRICE) ** 0.5)
        for step, kind in enumerate(("view", "cart", "buy") if bought else ("view",), 1):
            yield _event(format_time(time + step * _MINUTE), str(answer.user), item, kind, prices)
