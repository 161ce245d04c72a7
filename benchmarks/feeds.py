"""A nightly product feed of generated products, imported with --replace into SQLite.

It is imported into a new store, then unchanged, and then with one price in a hundred changed. Each import
runs in a process of its own. A sampler answers after each, and its first answer takes in what changed.
"""

import argparse
import resource
import tempfile
import time
from pathlib import Path

from benchmarks.importing import in_own_process

_PRODUCT = (
    "<item><g:id>p{0}</g:id><title>Product {0}</title><description>{2}</description>"
    "<link>https://shop.example/p/{0}</link><g:image_link>https://shop.example/i/{0}.jpg</g:image_link>"
    "<g:price>{1:.2f} EUR</g:price><g:availability>in_stock</g:availability><g:brand>Brand {3}</g:brand>"
    "<g:item_group_id>g{4}</g:item_group_id><g:product_type>Aisle {5} &gt; Shelf {3}</g:product_type>"
    "</item>\n"
)


def write_feed(path: Path, products: int, dearer: bool) -> None:
    with path.open("w") as out:
        out.write('<rss xmlns:g="http://base.google.com/ns/1.0"><channel>\n')
        for at in range(products):
            price = 5 + at % 20_000 / 100 + (dearer and at % 100 == 0)
            out.write(_PRODUCT.format(at, price, "A fine thing. " * 10, at % 500, at // 4, at % 20))
        out.write("</channel></rss>\n")


def import_feed(path: Path, db: Path) -> str:
    from lensq.files import import_file
    from lensq.store import Store

    locked: list[float] = []

    def note(stage: str, *_: int) -> None:
        if stage == "Writing" and not locked:
            locked.append(time.process_time())

    with Store(db) as store:
        start, before = time.process_time(), _written()
        report = import_file(store, None, items=path, replace=True, progress=note)
        end, written = time.process_time(), _written() - before
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    return (
        f"{report.changed:,} items changed | {end - start:.1f} s of CPU, "
        f"{end - locked[0]:.2f} s of it writing | {written / 1e6:,.2f} MB written | {memory:.1f} GB"
    )


def _written() -> int:
    import psutil

    return int(psutil.Process().io_counters().write_chars)


def main() -> None:
    import lensq

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--products", type=int, default=500_000)
    products = parser.parse_args().products
    with tempfile.TemporaryDirectory() as folder, lensq.Store(db := Path(folder, "shop.db")) as store:
        store.record([{"user": f"u{at % 200}", "item": f"p{at * 7 % 300}"} for at in range(3000)])
        lensq.refit(store)
        sampler, path = lensq.Sampler(store), Path(folder, "feed.xml")
        sampler.recommend("u1", 10)
        for name, dearer in (("new", False), ("unchanged", False), ("1% changed", True)):
            write_feed(path, products, dearer)
            figures = in_own_process(import_feed, path, db)
            start = time.process_time()
            sampler.recommend("u1", 10)
            answer = f"the next answer: {(time.process_time() - start) * 1000:,.1f} ms"
            print(f"| a feed of {products:,} products, {name} | {figures} | {answer} |", flush=True)


if __name__ == "__main__":
    main()
