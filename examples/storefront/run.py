"""Starts lensq on the demo's shop, and the example storefront beside it: `make storefront`."""

import json
import os
import secrets
import signal
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path

import lensq
from lensq_services.demo.fortnight import fill_store

HERE = Path(__file__).resolve().parent
SHOP, HTTP, PUBLIC = "127.0.0.1:3000", "127.0.0.1:8080", "127.0.0.1:8090"


def write_products(store: lensq.Store, file: Path) -> None:
    """A real shop has its products already, and lensq learns of them from its feed."""
    products = [
        {"id": item.item, "title": item.title, "price": item.numbers["price"], "aisle": aisle, **item.texts}
        for item in lensq.Sampler(store).items(count=1000).items
        for prefix, _, aisle in (tag.partition(":") for tag in item.tags)
        if prefix == "category" and item.numbers["stock"]
    ]
    file.write_text(json.dumps(products), encoding="utf-8")


@contextmanager
def running(command: list[str], **environment: str) -> Iterator[subprocess.Popen[bytes]]:
    with subprocess.Popen(command, env=os.environ | environment) as process:
        try:
            yield process
        finally:
            process.terminate()


def storefront(
    address: str, products: Path, http: str, public: str, write_token: str, key: str
) -> AbstractContextManager[subprocess.Popen[bytes]]:
    return running(
        ["node", str(HERE / "server.js")],
        PORT=address.rpartition(":")[2],
        PRODUCTS=str(products),
        HTTP_URL=f"http://{http}",
        PUBLIC_URL=f"http://{public}",
        WRITE_TOKEN=write_token,
        SIGNING_KEY=key,
    )


def main() -> None:
    write_token, admin_token, key = (secrets.token_hex(16) for _ in range(3))
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    print("Generating the shop and two weeks of its visits.", flush=True)
    with suppress(KeyboardInterrupt), tempfile.TemporaryDirectory(prefix="lensq-storefront-") as folder:
        db, products = Path(folder, "shop.db"), Path(folder, "products.json")
        with lensq.Store(db) as store:
            fill_store(store)
            write_products(store, products)
        serve = [sys.executable, "-m", "lensq_services", "serve", "--db", str(db), "--http", HTTP]
        serve += ["--public", PUBLIC, "--public-types", "view,cart", "--cors-origin", f"http://{SHOP}"]
        with (
            running(
                serve, LENSQ_WRITE_TOKEN=write_token, LENSQ_ADMIN_TOKEN=admin_token, LENSQ_SIGNING_KEY=key
            ),
            storefront(SHOP, products, HTTP, PUBLIC, write_token, key) as shop,
        ):
            print(f"The shop:    http://{SHOP}")
            print(f"Its console: http://{HTTP}, with any name and the password {admin_token}", flush=True)
            shop.wait()


if __name__ == "__main__":
    main()
