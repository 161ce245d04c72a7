"""The console's searches and previews among 500,000 generated items, and what they cost the answers."""

import argparse
import itertools
import tempfile
import threading
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from urllib.parse import urlencode
from urllib.request import Request, urlopen

import numpy as np
import tomlkit

from benchmarks.answering import SETTINGS, fitted, generate
from benchmarks.pages import fifty_rules, generated_item
from benchmarks.rpc import row, sampler
from benchmarks.spread import spread
from lensq import Client, Store
from lensq.events.builder import batch_of
from lensq.events.event import ItemEvent

_ITEMS, _ROUNDS, _CALLS = 500_000, 7, 1000
_WORDS = [
    a + b + c for a in "bdfgklmnprst" for b in ("al", "en", "or", "ui") for c in ("da", "ne", "ro", "ty")
]


def _fill(store: Store) -> None:
    generate(_ITEMS, False, store)
    rng = np.random.default_rng(0)
    titles = rng.choice(_WORDS, (_ITEMS, 5)).tolist()
    items = [ItemEvent(**generated_item(at, rng), title=" ".join(words)) for at, words in enumerate(titles)]
    store.apply(replace(batch_of(()), catalogue=items))


def _millis(work: Callable[[], object]) -> float:
    started = time.perf_counter()
    work()
    return 1000 * (time.perf_counter() - started)


def _pages(address: str) -> dict[str, Callable[[], object]]:
    drafts = itertools.count(1)

    def load(path: str, **form: object) -> bytes:
        body = urlencode(form).encode() if form else None
        with urlopen(Request(address + path, body, {"Origin": address})) as response:
            return response.read()

    def preview(rules: int) -> None:
        # Each draft differs from the last, as it does while someone types.
        ours = {"never": {"ranges": {"price": {"max": next(drafts)}}}}
        text = tomlkit.dumps({"rules": [ours, *fifty_rules()[: rules - 1]]})
        page = load("/placements/edit", revision=0, text=text, as_toml="", **{"try/user": "u1"})
        assert page.count(b'class="product"') == 10

    return {
        "a search for a common word": lambda: load(f"/catalogue?q={_WORDS[0]}"),
        "a search that finds nothing": lambda: load("/catalogue?q=nothing"),
        "a search for a tag": lambda: load("/catalogue/suggestions?of=tags&q=brand:1"),
        "a preview with 5 rules": lambda: preview(5),
        "a preview with 50 rules": lambda: preview(50),
    }


def _answers(client: Client) -> list[float]:
    times = [_millis(lambda at=at: client.recommend(f"u{at}")) for at in range(_CALLS)]
    return np.percentile(times, [50, 99]).tolist()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--keep", type=Path, help="a folder in which the store stays for the next run")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        db = (arguments.keep or Path(folder)) / "console.db"
        with (
            fitted(db, _fill, SETTINGS),
            sampler(db, Path(folder)) as served,
            Client(served.address) as client,
        ):
            pages = _pages(f"http://{served.http}")
            row("page", "the first time, ms", "later, ms")
            for name, load in pages.items():
                first, *later = (_millis(load) for _ in range(1 + _ROUNDS))
                row(name, f"{first:.0f}", spread(np.array(later), ".0f"))

            def browse() -> None:
                for load in itertools.takewhile(lambda _: not done.is_set(), itertools.cycle(pages.values())):
                    load()

            row("an answer over gRPC", "p50, ms", "p99, ms")
            row("alone", *(f"{each:.1f}" for each in _answers(client)))
            done, browsing = threading.Event(), threading.Thread(target=browse)
            browsing.start()
            row("while those pages load without a pause", *(f"{each:.1f}" for each in _answers(client)))
            done.set()
            browsing.join()


if __name__ == "__main__":
    main()
