"""Runs docs/tutorials/shop.md on a generated shop, in which each customer keeps to one department."""

import re
import shlex
from collections import Counter
from pathlib import Path

import numpy as np

from tests.support.commands import run
from tests.support.serving import running_sampler

PAGE = (Path(__file__).parents[2] / "docs/tutorials/shop.md").read_text()
DEPARTMENTS = {"tent": "camping", "pan": "kitchen", "lamp": "lighting"}
BRANDS = ("fjell", "acme", "nova", "orbit")


def blocks(language):
    return re.findall(f"```{language}\n(.*?)```", PAGE, re.DOTALL)


def write_files():
    (events, products), rng = blocks("csv"), np.random.default_rng(0)
    for kind, department in DEPARTMENTS.items():
        for number in range(20):
            if (kind, number) != ("tent", 2):
                stock = "" if number == 5 else "|in-stock"
                products += (
                    f"{kind}-{number},{kind} {number},{department}|brand:{BRANDS[number % 4]}{stock}\n"
                )
    for user in range(300):
        kind, start = list(DEPARTMENTS)[user % 3], 1_760_000_000 + user * 3600
        for step, number in enumerate(rng.choice(20, 6, replace=False)):
            for later, event in enumerate(("view", "cart", "buy")[: rng.integers(1, 4)]):
                time = np.datetime64(start + 60 * step + later, "s")
                events += f"c{user},{kind}-{number},{event},{time}Z\n"
    Path("events.csv").write_text(events)
    Path("products.csv").write_text(products)


def test_the_shops_page_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_files()
    *commands, serve = (shlex.split(line)[1:] for line in blocks("sh")[0].splitlines())
    for command in commands:
        assert (done := run(*command)).code == 0, done.err
    assert serve[0] == "serve"

    pages, later = blocks("python")
    with running_sampler("lensq.db") as server:
        names = {}
        exec(pages.replace(serve[-1], server.address), names)

        def shown(page, argument):
            return [each.item for each in names[page](argument)]

        home = shown("home_page", "ada")
        assert len(home) == 6 and all(item.startswith("tent") for item in home[:5])
        assert not {"tent-2", "tent-5"} & set(home)
        assert max(Counter(int(item.split("-")[1]) % 4 for item in home).values()) == 2
        assert [item[:3] for item in shown("product_page", "pan-3")] == ["pan"] * 4
        assert [item[:4] for item in shown("basket", ["lamp-1", "lamp-7"])] == ["lamp"] * 3

        exec(later, names)
        # bo has only looked at the tent, so it is still on offer.
        assert "tent-2" in shown("home_page", "bo")
        assert all(item.startswith("tent") for item in shown("product_page", "stove-9"))
        campers = names["shop"].recommend("bo", 20, all_tags=["in-stock"]).items
        assert "stove-9" in [each.item for each in campers] and "tent-1" not in [
            each.item for each in campers
        ]
        names["shop"].close()
