"""One side of benchmarks.release, on what every release has. Each line of input starts one timed turn."""

import gzip
import inspect
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from itertools import pairwise
from pathlib import Path

import numpy as np

import lensq

REFITS = 5
_AT_ONCE = 50_000


def read(path: Path) -> list[dict[str, object]]:
    """Oldest first. Ratings with no times are shuffled, and all get the same one."""
    text = (gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes()).decode()
    rows = [[*line.replace("::", ",").split(","), 1, 1] for line in text.splitlines() if line[0].isdigit()]
    events = [{"user": r[0], "item": r[1], "value": float(r[2]), "timestamp": int(r[3])} for r in rows]
    np.random.default_rng(0).shuffle(events)
    return sorted(events, key=lambda event: event["timestamp"])


def seconds(work: Callable[[], object]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def main() -> None:
    events, rng = read(Path(sys.argv[1])), np.random.default_rng(0)
    ends = [0, *(int(len(events) * (1 - 0.05 * left)) for left in range(REFITS - 1, -1, -1))]
    with tempfile.TemporaryDirectory() as folder, lensq.Store(Path(folder) / "lensq.db") as store:
        as_the_refitter = {"warm": True} if "warm" in inspect.signature(lensq.refit).parameters else {}
        for (first, last), _ in zip(pairwise(ends), sys.stdin, strict=False):
            for start in range(first, last, _AT_ONCE):
                store.record(events[start : min(start + _AT_ONCE, last)])
            print(seconds(partial(lensq.refit, store, rng=rng, **as_the_refitter)), flush=True)
        sampler = lensq.Sampler(store)
        users = rng.choice(list(sampler.users()), 500).tolist()
        for _ in sys.stdin:
            print(np.median([seconds(partial(sampler.recommend, user)) for user in users]), flush=True)


if __name__ == "__main__":
    main()
