"""Writes the catalogue and the event log of an invented shop, for the tutorial."""

import csv
from bisect import bisect
from collections.abc import Iterator, Sequence
from itertools import product
from pathlib import Path

import numpy as np

from lensq.errors import InvalidInputError
from lensq.events.times import format_time, now_micros
from lensq_services.cli.output import say

# Each department's kinds of product with their usual prices, in pairs that are often bought together.
DEPARTMENTS = {
    "camping": {"tent": 180, "mat": 40, "stove": 60, "kettle": 25, "lantern": 30, "battery": 12},
    "clothing": {"jacket": 120, "fleece": 45, "shirt": 25, "shorts": 30, "gloves": 20, "hat": 15},
    "kitchen": {"pan": 50, "spatula": 10, "knife": 70, "board": 25, "grinder": 90, "mug": 12},
    "garden": {"spade": 35, "rake": 25, "hose": 45, "nozzle": 12, "planter": 30, "compost": 10},
    "cycling": {"helmet": 70, "bell": 10, "tyre": 35, "pump": 25, "rack": 45, "pannier": 60},
}
BRANDS = "fjell", "nova", "orbit", "acme", "birch", "tern"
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


def write_shop(folder: str) -> None:
    """The log ends at the last full hour, and its last day is in a file of its own."""
    rng, end = np.random.default_rng(0), now_micros() // _HOUR * _HOUR
    products, events = list(shop_products(rng)), sorted(shop_events(rng, end))
    today = bisect(events, (format_time(end - 24 * _HOUR),))
    ada = [(format_time(end - 25 * _HOUR + at * _MINUTE), "ada", *step) for at, step in enumerate(_ADA)]
    files: dict[Path, tuple[str, Sequence[Row]]] = {
        Path(folder, "products.csv"): (PRODUCT_COLUMNS, products),
        Path(folder, "events.csv"): (_EVENT_COLUMNS, sorted(events[:today] + ada)),
        Path(folder, "today.csv"): (_EVENT_COLUMNS, events[today:]),
    }
    for path in files:
        if path.exists():
            raise InvalidInputError(f"{path} exists already. Remove it, or name another folder")
    Path(folder).mkdir(parents=True, exist_ok=True)
    for path, (header, rows) in files.items():
        with path.open("x", newline="") as file:
            csv.writer(file, lineterminator="\n").writerows([header.split(","), *rows])
        say(f"Wrote {len(rows):,} generated rows to {path}")


def shop_products(rng: np.random.Generator) -> Iterator[Row]:
    for department, kinds in DEPARTMENTS.items():
        for kind, brand in product(kinds, BRANDS):
            group, price = f"{kind}-{brand}", round(kinds[kind] * rng.uniform(0.6, 1.6))
            for size in _SIZES if department == "clothing" else ("",):
                title = f"{brand.title()} {kind} {size}".strip()
                stock = 0 if rng.random() < 0.15 else rng.integers(1, 40)
                yield f"{group}-{size}".strip("-"), title, f"{department}|brand:{brand}", price, stock, group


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
