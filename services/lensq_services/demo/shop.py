"""Writes the catalogue, the events, the orders and the pages of an invented shop, for the tutorial."""

import csv
from bisect import bisect
from collections.abc import Iterator, Sequence
from itertools import product
from pathlib import Path
from urllib.parse import quote
from xml.etree.ElementTree import Element, ElementTree, SubElement, indent

import numpy as np

from lensq.errors import InvalidInputError
from lensq.events.times import format_time, now_micros
from lensq_services.cli.output import say
from lensq_services.demo.pages import placement_texts

# Each department's kinds of product with their usual prices, in pairs that are often bought together.
DEPARTMENTS = {
    "camping": {"tent": 180, "mat": 40, "stove": 60, "kettle": 25, "lantern": 30, "battery": 12},
    "clothing": {"jacket": 120, "fleece": 45, "shirt": 25, "shorts": 30, "gloves": 20, "hat": 15},
    "kitchen": {"pan": 50, "spatula": 10, "knife": 70, "board": 25, "grinder": 90, "mug": 12},
    "garden": {"spade": 35, "rake": 25, "hose": 45, "nozzle": 12, "planter": 30, "compost": 10},
    "cycling": {"helmet": 70, "bell": 10, "tyre": 35, "pump": 25, "rack": 45, "pannier": 60},
}
BRANDS = "fjell", "nova", "orbit", "acme", "birch", "tern"
# A picture has its brand's colour, and its department's outline as an SVG path.
_COLOURS = "#2f6f8f", "#b5533c", "#5b4b8a", "#8a6d1f", "#3f7d4e", "#9c3f68"
_OUTLINES = {
    "camping": "M20 68 50 20 80 68zM50 44 40 68h20z",
    "clothing": "M40 22 20 34l7 12 8-4v28h30V42l8 4 7-12-20-12q-10 10-20 0z",
    "kitchen": "M26 38h48v22q0 8-8 8H34q-8 0-8-8zM18 44h8m48 0h8M30 31h40M50 31v-7",
    "garden": "M50 70V44M50 52Q28 52 26 32q22 0 24 20M50 44q2-22 24-22Q72 44 50 44M36 70h28",
    "cycling": "M16 56a13 13 0 1 0 0-1zM58 56a13 13 0 1 0 0-1zM29 56l13-22h20l9 22M42 34l10 22 12-28h7",
}
_SIZES = "S", "M", "L"
_CUSTOMERS, _VISITS, _DAYS = 2000, 6000, 60
_ADA = (
    ("jacket-nova-M", "view"),
    ("jacket-nova-M", "buy"),
    ("stove-fjell", "view"),
    ("tent-nova", "view"),
    ("tent-fjell", "view"),
)
_MINUTE, _HOUR = 60 * 10**6, 3600 * 10**6

Row = tuple[object, ...]
PRODUCT_COLUMNS = "item,title,tags,price,stock,group"
_EVENT_COLUMNS = "timestamp,user,item,event"
_ORDER_COLUMNS = "order_id,created_at,customer_id,sku,quantity,price,currency"


def write_shop(folder: str) -> None:
    """The log ends at the last full hour, and its last day is in a file of its own.

    The feed, the views and the orders are products.csv and events.csv as a shop would export them.
    """
    rng, end = np.random.default_rng(0), now_micros() // _HOUR * _HOUR
    products, events = list(shop_products(rng)), sorted(shop_events(rng, end))
    today = bisect(events, (format_time(end - 24 * _HOUR),))
    ada = [(format_time(end - 25 * _HOUR + at * _MINUTE), "ada", *step) for at, step in enumerate(_ADA)]
    past = sorted(events[:today] + ada)
    tables: dict[Path, tuple[str, Sequence[Row]]] = {
        Path(folder, "products.csv"): (PRODUCT_COLUMNS, list(_with_plain_tags(products))),
        Path(folder, "events.csv"): (_EVENT_COLUMNS, past),
        Path(folder, "today.csv"): (_EVENT_COLUMNS, events[today:]),
        Path(folder, "views.csv"): (_EVENT_COLUMNS, [each for each in past if each[-1] != "buy"]),
        Path(folder, "orders.csv"): (_ORDER_COLUMNS, list(_order_lines(past, products))),
    }
    feed, placements = Path(folder, "feed.xml"), Path(folder, "placements")
    texts = {placements / f"{name}.toml": text for name, text in placement_texts().items()}
    for path in (*tables, feed, *texts):
        if path.exists():
            raise InvalidInputError(f"{path} exists already. Remove it, or name another folder")
    placements.mkdir(parents=True, exist_ok=True)
    for path, (header, rows) in tables.items():
        with path.open("x", newline="") as file:
            csv.writer(file, lineterminator="\n").writerows([header.split(","), *rows])
        say(f"Wrote {len(rows):,} generated rows to {path}")
    _feed(products).write(feed, encoding="utf-8", xml_declaration=True)
    for path, text in texts.items():
        path.write_text(text, encoding="utf-8")
    say(f"Wrote {feed}, and {len(texts)} files to {placements}")


def _tagged(tags: object) -> dict[str, str]:
    return dict(tag.split(":") for tag in str(tags).split("|"))


def _with_plain_tags(products: Sequence[Row]) -> Iterator[Row]:
    """Programs that read products.csv filter by a department's bare name."""
    for item, title, tags, *rest in products:
        yield item, title, "{category}|brand:{brand}".format_map(_tagged(tags)), *rest


def _order_lines(events: Sequence[tuple[str, str, str, str]], products: Sequence[Row]) -> Iterator[Row]:
    """What one customer bought at one time is one order."""
    prices = {item: price for item, _, _, price, *_ in products}
    orders: dict[tuple[str, str], int] = {}
    for time, customer, item, event in events:
        if event == "buy":
            number = orders.setdefault((time, customer), 1001 + len(orders))
            yield f"order-{number}", time, customer, item, 1, f"{prices[item]}.00", "EUR"


def _feed(products: Sequence[Row]) -> ElementTree:
    """An RSS feed with the fields of Google's specification, and the shop's own field `kind`."""
    root = Element("rss", {"version": "2.0", "xmlns:g": "http://base.google.com/ns/1.0"})
    channel = SubElement(root, "channel")
    for item, title, tags, price, stock, group in products:
        tagged, texts = _tagged(tags), shop_texts(str(item))
        fields = {
            "g:id": item,
            "title": title,
            "g:price": f"{price}.00 EUR",
            "g:availability": "in_stock" if stock else "out_of_stock",
            "g:item_group_id": group,
            "g:brand": tagged["brand"],
            "g:product_type": tagged["category"],
            "kind": tagged["kind"],
            "link": texts["url"],
            "g:image_link": texts["image"],
        }
        entry = SubElement(channel, "item")
        for name, value in fields.items():
            SubElement(entry, name).text = str(value)
    indent(root)
    return ElementTree(root)


def shop_texts(item: str) -> dict[str, str]:
    """A product's link, and a picture that needs no network."""
    kind, brand, *_ = item.split("-")
    outline = next(_OUTLINES[name] for name, kinds in DEPARTMENTS.items() if kind in kinds)
    picture = (
        "<svg xmlns='http://www.w3.org/2000/svg' viewBox='0 0 100 100'>"
        f"<rect width='100' height='100' fill='{_COLOURS[BRANDS.index(brand)]}'/>"
        f"<path d='{outline}' fill='none' stroke='white' stroke-width='3' stroke-linejoin='round'/>"
        "<text x='50' y='88' fill='white' font-family='sans-serif' font-size='11' text-anchor='middle'>"
        f"{kind}</text></svg>"
    )
    return {"url": f"/products/{item}", "image": f"data:image/svg+xml,{quote(picture, safe='/:=')}"}


def shop_products(rng: np.random.Generator) -> Iterator[Row]:
    for department, kinds in DEPARTMENTS.items():
        for kind, brand in product(kinds, BRANDS):
            group, price = f"{kind}-{brand}", round(kinds[kind] * rng.uniform(0.6, 1.6))
            for size in _SIZES if department == "clothing" else ("",):
                title = f"{brand.title()} {kind} {size}".strip()
                stock = 0 if rng.random() < 0.15 else rng.integers(1, 40)
                tags = f"category:{department}|kind:{kind}|brand:{brand}"
                yield f"{group}-{size}".strip("-"), title, tags, price, stock, group


def shop_events(rng: np.random.Generator, end: int) -> Iterator[tuple[str, str, str, str]]:
    """A visitor compares a few brands of one kind, mostly in their own department, and may buy the last."""
    names = list(DEPARTMENTS)
    favourites = rng.integers(len(names), size=_CUSTOMERS)
    appeal = 1 / np.arange(2, len(BRANDS) + 2)
    for customer in rng.integers(_CUSTOMERS, size=_VISITS):
        department = names[favourites[customer] if rng.random() < 0.9 else rng.integers(len(names))]
        kinds, at = list(DEPARTMENTS[department]), int(rng.integers(6))
        size = f"-{_SIZES[customer % 3]}" * (department == "clothing")
        brands = rng.choice(BRANDS, rng.integers(1, 4), replace=False, p=appeal / appeal.sum())
        steps = [("view", [f"{kinds[at]}-{brand}{size}"]) for brand in brands]
        if (interest := rng.random()) < 0.5:
            steps.append(("cart", steps[-1][1]))
        if interest < 0.35:
            companion = [f"{kinds[at ^ 1]}-{brands[-1]}{size}"] * (interest < 0.2)
            steps.append(("buy", steps[-1][1] + companion))
        start = end - int(rng.integers(10, _DAYS * 24 * 60)) * _MINUTE
        for step, (event, items) in enumerate(steps):
            yield from ((format_time(start + step * _MINUTE), f"c{customer}", item, event) for item in items)
